"""A row never gets another row's effect: the source repeats itself, is frozen, or is refused."""

import gc
import pickle
import random

import duckdb
import ibis
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sfx_duck as sfx
from tests.engines.comparing import count_copies
from tests.support import people, table

FORMULA = "y ~ d * x + z"
NOISY = "SELECT * REPLACE (x + {} AS x) FROM t"
GROUPED = "SELECT id, min(x) x, min(z) z, min(d) d, min(y) y FROM t GROUP BY id"


@pytest.fixture
def con():
    connection = duckdb.connect()
    connection.from_df(people(400)).create("t")
    return connection


def fitted(data, **options):
    return sfx.fit(FORMULA, data, var="d", draws=4, **options)


def assert_each_row_has_its_effect(fit, units, row_count):
    """Under FORMULA, a row's effect follows from its x."""
    beta = table(fit, "coefficients").set_index("term").estimate
    assert len(units) == row_count
    np.testing.assert_allclose(units.sfx_effect, beta["d"] + beta["d:x"] * units.x, atol=1e-10)


def count_temporary_tables_and_views(con):
    ((count,),) = con.execute(
        "SELECT count(*) FROM information_schema.tables WHERE table_catalog = 'temp'"
    ).fetchall()
    return count


# Everything that reads the user's table again after the fit.
LATER_READS = {
    "write": lambda fit, result: result.write("r"),
    "units": lambda fit, result: result.tables["units"],
    "chart": lambda fit, result: result.chart("x", "z"),
    "weight columns": lambda fit, result: fit.weight_columns(),
    "stored weights": lambda fit, result: fit.spe().write("r", weights=True),
    "more variables": lambda fit, result: fit.ca(variables=["w"]),
    "pickle": lambda fit, result: pickle.dumps(result),
}


@pytest.mark.parametrize(
    ("change", "row_id"),
    [
        ("CREATE OR REPLACE TABLE t AS FROM t ORDER BY z", None),
        ("UPDATE t SET x = -x WHERE id = 7", None),
        ("UPDATE t SET x = -x", "id"),
        ("UPDATE t SET id = 3 - id WHERE id IN (1, 2)", "id"),
    ],
)
def test_every_way_out_refuses_a_changed_table(con, change, row_id):
    fit = fitted(con.table("t"), row_id=row_id)
    result = fit.subpop()
    lazy_tables = [fit.subpop().tables["units"], fit.weight_columns()]
    con.execute(change)
    for read in LATER_READS.values():
        with pytest.raises(sfx.DataError, match="changed since the fit"):
            read(fit, result)
    for lazy_table in lazy_tables:
        with pytest.raises(sfx.DataError, match="changed since the fit"):
            lazy_table.head(3).to_pandas()


@pytest.mark.parametrize(
    ("change", "row_id"),
    [("UPDATE t SET w = 0", None), ("CREATE OR REPLACE TABLE t AS FROM t ORDER BY z", "id")],
)
def test_a_change_that_mixes_no_rows_is_allowed(con, change, row_id):
    fit = fitted(con.table("t"), row_id=row_id)
    con.execute(change)
    fit.subpop().write("r")
    units = con.sql("SELECT t.x, sfx_effect FROM sfx.units_r JOIN t USING (id)").df()
    assert_each_row_has_its_effect(fit, units, 400)


def test_a_file_that_is_written_anew_is_refused(tmp_path):
    path = tmp_path / "people.parquet"
    people().to_parquet(path)
    result = fitted(path).subpop()
    people()[::-1].to_parquet(path, index=False)
    with pytest.raises(sfx.DataError, match="changed since the fit"):
        result.tables["units"]


def test_rows_that_are_staged_as_one_are_checked_too(con):
    con.execute(
        "CREATE TABLE few AS SELECT i % 2 AS d, i % 3 AS x, i % 5 % 2 AS z, i % 7 % 2 AS y "
        "FROM range(150000) AS r(i)"
    )
    fit = fitted(con.table("few"))
    assert fit._fitted.sample.is_aggregated
    assert fit.weight_columns().count().execute() == 150_000
    con.execute("UPDATE few SET d = 1 - d WHERE rowid < 2")
    with pytest.raises(sfx.DataError, match="changed since the fit"):
        fit.weight_columns()


@pytest.mark.spark
def test_spark_refuses_a_changed_table(spark, tmp_path):
    path = tmp_path / "people.parquet"
    rows = people()
    uncompressed = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table(rows), path, **uncompressed)
    fit = fitted(spark.read.parquet(str(path)))
    result = fit.subpop()
    lazy_units = fit.subpop().tables["units"]
    assert_each_row_has_its_effect(fit, lazy_units.to_pandas(), 600)
    # Of the same size, so that Spark notices nothing.
    pq.write_table(pa.table(rows[::-1].reset_index(drop=True)), path, **uncompressed)
    for read in LATER_READS.values():
        with pytest.raises(sfx.DataError, match="changed since the fit"):
            read(fit, result)
    with pytest.raises(Exception, match="changed since the fit"):
        lazy_units.to_pandas()


@pytest.mark.parametrize("row_id", [None, "id"])
@pytest.mark.parametrize(
    ("sql", "row_count"),
    [
        (NOISY.format("random()"), 400),
        (NOISY.format("jitter()"), 400),
        (NOISY.format("in_python(x)"), 400),
        (NOISY.format("microsecond(now()) / 1e6"), 400),
        ("FROM hidden", 400),
        ("FROM t USING SAMPLE 100", 100),
        ("FROM t ORDER BY random() LIMIT 100", 100),
        (f"SELECT * REPLACE (row_number() OVER () AS id) FROM ({GROUPED})", 400),
    ],
)
def test_a_source_that_may_vary_is_frozen(con, sql, row_count, row_id):
    con.execute("CREATE MACRO jitter() AS random()")
    con.create_function("in_python", lambda x: random.random(), ["DOUBLE"], "DOUBLE")
    con.sql(NOISY.format("random()")).create_view("hidden")
    fit = fitted(con.sql(sql), row_id=row_id)
    assert count_copies(con) == 1
    units = fit.subpop()._analyses[0].wide_units().to_ibis().to_pandas()
    assert_each_row_has_its_effect(fit, units, row_count)


@pytest.mark.parametrize(
    ("sql", "row_id"),
    [
        ("FROM t", None),
        ("SELECT *, ln(w) AS random FROM t WHERE g LIKE 'a%' OR year(current_date) > 0", None),
        ("FROM t JOIN (SELECT id, w AS other FROM t) USING (id)", "id"),
    ],
)
def test_a_source_that_repeats_itself_is_not_copied(con, sql, row_id):
    fit = fitted(con.sql(sql), row_id=row_id)
    assert fit.notes == [] and count_copies(con) == 0


def test_an_expression_may_not_hide_a_random_number(con):
    con.execute("CREATE MACRO jitter() AS random()")
    with pytest.raises(sfx.FormulaError, match="calls random"):
        fitted(con.table("t"), subgroup="jitter() < 0.5")


@pytest.mark.extended
def test_a_copy_lasts_as_long_as_something_needs_it(con):
    # The next fit on the connection drops the tables that nothing needs any more.
    uncopied = ibis.duckdb.from_connection(con).table("t")
    units = fitted(con.sql("FROM t USING SAMPLE 100")).subpop().tables["units"].select("x")
    gc.collect()
    fitted(uncopied)
    assert len(units.to_pandas()) == 100 and count_temporary_tables_and_views(con) > 0
    del units
    gc.collect()
    fitted(uncopied)
    assert count_temporary_tables_and_views(con) == 0


def test_weight_columns_keep_the_brackets_of_their_expression(con):
    weights = fitted(con.table("t"), weights="1 + 2 * mod(id, 3)").weight_columns().to_pandas()
    assert (weights.sfx_weight == 1 + 2 * (weights.id % 3)).all()
