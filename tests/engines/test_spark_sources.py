"""Spark's kinds of source, and what a fit leaves behind in the session."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time

import ibis
import numpy as np
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.engine.batch import KEY, PSU, Batch
from tests.engines.comparing import (
    assert_same,
    assert_same_rows,
    eventually,
    parquet_files,
    staged_rows,
    survey,
)
from tests.engines.servers import session_settings
from tests.support import table

FORMULA = "y ~ d * x"
OPTIONS = {"var": "d", "draws": 12}


def held(session):
    """What the session holds: the ids of persisted RDDs, and the names of temporary views."""
    persisted = set(session.sparkContext._jsc.getPersistentRDDs().keys())
    return persisted | {row.viewName for row in session.sql("SHOW VIEWS").collect()}


@pytest.mark.extended
def test_nothing_imports_spark_for_other_data():
    program = (
        "import sys, pyarrow as pa, sfx_duck as sfx\n"
        "rows = pa.table({'d': [0, 1] * 10, 'y': [k % 7 for k in range(20)]})\n"
        "sfx.spe('y ~ d', rows, var='d', draws=10)\n"
        "assert not {'pyspark', 'py4j'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.spark
def test_an_ibis_table_with_a_join_and_its_own_expressions(spark, tmp_path):
    rows = survey(300)
    bonuses = pa.table({"g": ["a", "b"], "bonus": [1.0, 2.5]})
    # Connecting Ibis changes these settings, and the block puts them back for later tests.
    set_by_ibis = {"spark.sql.session.timeZone": "UTC", "spark.sql.mapKeyDedupPolicy": "LAST_WIN"}
    with session_settings(spark, set_by_ibis):
        people = ibis.pyspark.connect(spark).read_parquet(parquet_files(rows, tmp_path))
        joined = people.join(ibis.memtable(bonuses), "g").mutate(share=ibis._.bonus / 2)
        result = sfx.subpop(FORMULA, joined, weights=joined.share, row_id="id", **OPTIONS)
        rows = rows.merge(bonuses.to_pandas())
        assert_same(result, sfx.subpop(FORMULA, rows, weights="bonus", row_id="id", **OPTIONS))
        # On the user's own backend, so that it joins with their tables.
        assert result.tables["units"].join(people, "id").count().execute() == len(rows)


@pytest.mark.spark
@pytest.mark.parametrize("source", ["parquet", "shuffled", "reliably checkpointed"])
def test_without_a_row_id_rows_keep_their_bucket(spark, tmp_path, source):
    from pyspark.sql import functions

    frame = spark.read.parquet(str(parquet_files(survey(12_000), tmp_path)))
    if source != "parquet":
        chance = functions.udf(lambda: np.random.default_rng().random(), "double")
        frame = frame.withColumn("luck", chance.asNondeterministic()()).repartition(3, "luck")
    if source == "reliably checkpointed":
        spark.sparkContext.setCheckpointDir(str(tmp_path / "_checkpoints"))
    try:
        fit = sfx.fit(FORMULA, frame, refit="linear", **OPTIONS)
    finally:
        spark.sparkContext._jsc.sc().setCheckpointDir(None)
    staged = Batch.join(fit._fitted.sample.rows.sum(lambda batch: [batch]))
    outcome = fit._fitted.sample.layout.outcome
    # Other columns, and other splits of the file.
    with session_settings(spark, {"spark.sql.files.maxPartitionBytes": "200000"}):
        psu_by_outcome = fit.weight_columns().select("y", PSU).to_pandas().set_index("y")[PSU]
    assert len(set(staged.columns[KEY])) == 12_000
    assert list(psu_by_outcome[staged.columns[outcome]]) == list(staged.columns[PSU])
    assert any(tmp_path.glob("_checkpoints/*/rdd-*")) == (source == "reliably checkpointed")
    del fit
    gc.collect()
    assert eventually(lambda: not any(tmp_path.glob("_checkpoints/*/rdd-*")))


@pytest.mark.spark
def test_a_fit_leaves_the_session_as_it_was(spark):
    frame = spark.createDataFrame(pa.Table.from_pandas(survey(200))).cache()
    frame.count()
    with session_settings(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        held_before = held(spark)
        settings_before = spark.conf.getAll
        sets = sfx.subpop(FORMULA, frame, **OPTIONS)
        assert_same_rows(table(sets, "units")[["id", "x"]], survey(200)[["id", "x"]])
        assert held(spark) - held_before
        del sets
        gc.collect()
        assert eventually(lambda: held(spark) <= held_before)
        assert spark.conf.getAll == settings_before
    assert frame.storageLevel.useMemory
    frame.unpersist()


@pytest.mark.spark
def test_ctrl_c_cancels_the_job_and_frees_the_rows(spark, tmp_path):
    import statsmodels.api as sm

    started = tmp_path / "started"

    class Stuck(sm.families.links.Log):
        def inverse(self, eta):
            from pyspark import TaskContext

            if TaskContext.get() is not None:
                started.touch()
                time.sleep(300)
            return super().inverse(eta)

    def interrupt():
        if eventually(started.exists):
            os.kill(os.getpid(), signal.SIGINT)

    frame = spark.createDataFrame(pa.Table.from_pandas(survey(200)))
    before = held(spark)
    # PySpark's own handler would cancel all jobs for us. Notebooks replace it with this one.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sfx.fit("cost ~ d * x", frame, method=sm.families.Gamma(Stuck()), **OPTIONS)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert held(spark) <= before
    assert eventually(lambda: not spark.sparkContext.statusTracker().getActiveJobsIds())


@pytest.mark.spark
def test_batches_freed_after_a_failure_are_stored_again_when_needed(spark):
    before = held(spark)
    engine, rows = staged_rows(spark.range(100), 100, batch_rows=100)
    (rdd_id,) = [id_or_name for id_or_name in held(spark) - before if isinstance(id_or_name, int)]
    engine.drop(engine.temporaries[-1])
    assert rdd_id not in held(spark)
    assert rows.sum(lambda batch: batch.size) == 100
    assert rdd_id in held(spark)


@pytest.mark.spark
def test_summaries_of_many_partitions_are_added_in_a_tree(spark):
    engine, rows = staged_rows(spark.range(0, 4800, 1, 30), 4800, batch_rows=1)
    assert rows.single_batch is None and rows.partitions > 64  # so the tree has two levels
    key_counts = rows.sum(lambda batch: np.bincount(batch.columns[KEY], minlength=10_000))
    assert list(key_counts[:4801]) == [1] * 4800 + [0]
    assert engine.traffic.bytes_to_driver < 3 * key_counts.nbytes


@pytest.mark.spark
def test_sources_that_cannot_be_used_say_why(spark):
    with pytest.raises(sfx.DataError, match="A stream has no fixed rows"):
        sfx.fit(FORMULA, spark.readStream.format("rate").load(), **OPTIONS)
    with pytest.raises(sfx.DataError, match="Several columns are named 'x'"):
        sfx.fit(FORMULA, spark.sql("SELECT 1 y, 1 d, 1 x, 2 X"), **OPTIONS)
    with pytest.raises(sfx.DataError, match="no rows"):
        sfx.fit(FORMULA, spark.sql("SELECT 1 y, 1 d, 1 x WHERE false"), **OPTIONS)
    failing = spark.sql("SELECT id y, id % 2 d, double(raise_error('torn page')) x FROM range(9)")
    with pytest.raises(sfx.DataError, match=r"Spark cannot read the data: .*torn page"):
        sfx.fit(FORMULA, failing, **OPTIONS)
