"""Runs written from each engine: to a DuckDB file, and to Spark's catalog."""

import duckdb
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.store.format import OWNERSHIP_TAG, RUN_TABLES
from tests.engines.comparing import assert_same_rows, parquet_files, survey
from tests.support import table

FORMULA = "y ~ d * x + town"
OPTIONS = {"var": "d", "draws": 12}
RUN = "Año's ${x}/1"


@pytest.fixture
def catalog(spark):
    yield spark
    spark.sql("DROP SCHEMA IF EXISTS sfx CASCADE")


def stored(session, name, run=RUN):
    """A table of Spark's catalog as a frame: only one run's rows, if it holds several."""
    rows = session.table(f"sfx.{name}").toArrow().to_pandas()
    return rows[rows.run == run] if "run" in rows else rows


def test_a_duckdb_file_gets_the_units_and_the_weights(place, tmp_path):
    rows = survey(300)
    path = tmp_path / "runs.duckdb"
    expected = sfx.fit(FORMULA, rows, **OPTIONS)
    sfx.subpop(FORMULA, place(rows, files=2), **OPTIONS).write("r", into=path, weights=True)
    with duckdb.connect(path) as connection:
        units = connection.sql("FROM sfx.units_r").df()
        weights = connection.sql("FROM sfx.weights_r").df()
    assert_same_rows(units, table(expected.subpop(), "units"))
    assert_same_rows(weights, expected.weight_columns().to_pandas())


def test_the_sets_are_binned_for_a_chart_where_the_rows_are(place):
    rows = survey(20_000)
    chart, expected = (
        sfx.subpop(FORMULA, data, row_id="id", variables=["x"], u=0.2, **OPTIONS)
        .chart("gappy", "town")
        .to_dict()
        for data in (place(rows, files=2), rows)
    )
    assert "merged into one mark" in str(chart)
    assert chart == expected


@pytest.mark.spark
def test_sparks_catalog_gets_the_same_tables_as_duckdb(catalog, tmp_path):
    rows = survey(300)
    connection = duckdb.connect()
    frame = catalog.read.parquet(str(parquet_files(rows, tmp_path)))
    for data, into in ((frame, None), (rows, connection)):
        fit = sfx.fit(FORMULA, data, **OPTIONS)
        fit.spe().write(RUN, into, draws=True)
        fit.subpop().write(RUN, into, weights=True)
    runs = stored(catalog, "runs").set_index("analysis")
    assert sorted(runs.index) == ["spe", "subpop"]
    assert set(runs.engine) == {"spark"} and runs.weights_table.nunique(dropna=False) == 1
    row_level = [runs.units_table["subpop"], runs.weights_table["spe"]]
    for name in ["spe", "ape", "subpop_stats", "coefficients", "draws", *row_level]:
        expected = connection.sql(f"FROM sfx.{name}").to_arrow_table().to_pandas()
        assert_same_rows(stored(catalog, name)[list(expected)], expected, name)
    loaded, expected = sfx.load(catalog, RUN), sfx.load(connection, RUN)
    for name in ("spe", "subpop_stats", "units"):
        assert_same_rows(table(loaded, name), table(expected, name), name)
    assert set(stored(catalog, "charts").analysis) == {"spe", "subpop"}
    assert list(stored(catalog, "meta").format_version) == [1]
    for name in [*RUN_TABLES, *row_level]:
        assert catalog.catalog.getTable(f"sfx.{name}").description.endswith(OWNERSHIP_TAG)
        schema = catalog.table(f"sfx.{name}").schema
        comments = {field.name: field.metadata["comment"] for field in schema}
        if name in RUN_TABLES:
            expected = {column: note for column, (_, note) in RUN_TABLES[name].columns.items()}
            assert comments.items() >= expected.items()


@pytest.mark.spark
def test_only_replace_overwrites_and_only_its_own_run(catalog):
    rows = survey(200).assign(g=lambda rows: pd.Categorical(rows.g))
    first, second = (sfx.fit(FORMULA, rows, seed=seed, **OPTIONS) for seed in (1, 2))
    catalog.sql("CREATE SCHEMA sfx")
    catalog.sql("CREATE TABLE sfx.units_a AS SELECT 7 AS mine")
    first.subpop().write("a", into=catalog)
    first.spe().write("b", into=catalog)
    assert_same_rows(
        stored(catalog, "units_a_2"), table(first.subpop(), "units").astype({"g": "str"})
    )
    with pytest.raises(sfx.StoreError, match="already holds spe"):
        second.spe().write("b", into=catalog)
    with pytest.warns(UserWarning, match="'subpop' of another fit"):
        second.spe().write("a", into=catalog, replace=True)
    for run, fit in (("a", second), ("b", first)):
        assert list(stored(catalog, "runs", run).analysis) == ["spe"]
        assert list(stored(catalog, "ape", run).se) == list(table(fit.spe(), "ape").se)
    assert stored(catalog, "subpop_stats", "a").empty
    assert stored(catalog, "units_a_2").empty  # it stays, for the views that use it
    assert list(stored(catalog, "units_a").mine) == [7]


@pytest.mark.spark
def test_a_failed_write_leaves_the_run_as_it_was(catalog):
    rows = survey(200)
    sfx.spe(FORMULA, rows, **OPTIONS).write("a", into=catalog)
    records_before = stored(catalog, "runs", "a")
    tables_before = catalog.sql("SHOW TABLES IN sfx").collect()
    # Spark has no type for a time of day.
    odd = sfx.subpop(FORMULA, rows.assign(at=pd.Timestamp(0).time()), seed=2, **OPTIONS)
    with pytest.raises(sfx.StoreError, match="Spark cannot write the run"):
        odd.write("a", into=catalog, replace=True)
    assert stored(catalog, "runs", "a").created_at.equals(records_before.created_at)
    assert catalog.sql("SHOW TABLES IN sfx").collect() == tables_before


@pytest.mark.spark
def test_a_table_of_the_users_is_never_touched(catalog):
    catalog.sql("CREATE SCHEMA sfx")
    catalog.sql("CREATE TABLE sfx.spe AS SELECT 7 AS mine")
    with pytest.raises(sfx.StoreError, match="'spe', which sfx-duck did not make"):
        sfx.spe(FORMULA, survey(200), **OPTIONS).write("a", into=catalog, replace=True)
    assert list(stored(catalog, "spe").mine) == [7]
