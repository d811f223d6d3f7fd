"""Spark's answer is the same when a task fails, and when an executor process is lost."""

import os

import pytest
import statsmodels.api as sm

import sfx_duck as sfx
from tests.engines.comparing import assert_same, eventually, parquet_files, survey

pytestmark = pytest.mark.spark


def failing_once(marker):
    """A function that fails the first time that an executor calls it, and then creates `marker`."""

    def fail():
        from pyspark import TaskContext

        if TaskContext.get() is not None and not marker.exists():
            marker.touch()
            raise OSError("The first attempt fails.")

    return fail


def test_a_task_that_fails_once_changes_nothing(spark, tmp_path):
    from pyspark.sql import functions

    fail_in_reading = failing_once(tmp_path / "_read")
    fail_in_fitting = failing_once(tmp_path / "_fit")

    class Fragile(sm.families.links.Log):
        def inverse(self, eta):
            fail_in_fitting()
            return super().inverse(eta)

    def keep_every_row(row_number):
        # Midway through a partition, and without a row_id to know the rows by.
        if row_number == 4000:
            fail_in_reading()
        return True

    frame = spark.read.parquet(str(parquet_files(survey(6000), tmp_path, 2)))
    frame = frame.where(functions.udf(keep_every_row, "boolean")("id"))
    options = {"var": "d", "draws": 20, "refit": "linear", "method": sm.families.Gamma(Fragile())}
    disturbed = sfx.spe("cost ~ d * x", frame, **options)
    assert (tmp_path / "_read").exists() and (tmp_path / "_fit").exists()
    assert_same(disturbed, sfx.spe("cost ~ d * x", frame, **options))


def test_two_executor_processes_and_the_loss_of_one(spark_on, tmp_path):
    spark = spark_on("local-cluster[2,1,1024]")
    context = spark.sparkContext._jsc.sc()
    assert eventually(lambda: context.getExecutorIds().size() == 2)
    rows = survey(140_000)
    options = {"var": "d", "method": "logit", "draws": 30}
    frame = spark.read.parquet(str(parquet_files(rows, tmp_path, 2)))
    actual = sfx.fit("hit ~ d * x + z", frame, **options)
    expected = sfx.fit("hit ~ d * x + z", rows, **options)
    staged = actual._fitted.sample.rows
    # Each executor starts its Python processes from a daemon of its own.
    assert len(staged.sum(lambda batch: {os.getppid(): 1})) == 2
    assert context.killExecutor(context.getExecutorIds().head())
    assert eventually(lambda: context.getExecutorIds().size() == 1)
    assert_same(actual.spe(), expected.spe())
