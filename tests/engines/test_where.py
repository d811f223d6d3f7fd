"""The option `where` gives what a source that was filtered beforehand gives."""

import datetime
import sqlite3

import duckdb
import ibis
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.engines.comparing import assert_same_rows
from tests.support import numbers, people, table

ROWS = people(240)
ROWS["day"] = [datetime.date(2024, 1, 1) + datetime.timedelta(days) for days in range(240)]
ROWS.loc[::7, "z"] = np.nan
ROWS.loc[ROWS.g == "c", "x"] = np.nan
WHERE = "g <> 'c' AND z > 1"
CHOSEN = ROWS[(ROWS.g != "c") & (ROWS.z > 1)]


def fit(data, formula="y ~ d * x", **options):
    return sfx.fit(formula, data, var="d", draws=5, threads=1, **options)


def chosen_ids(data, where):
    return sorted(fit(data, "y ~ d", where=where, row_id="id").weight_columns().id.to_pandas())


def in_parquet(rows, folder):
    rows.to_parquet(folder / "people.parquet")
    return folder / "people.parquet"


def in_csv(rows, folder):
    rows.to_csv(folder / "people.csv", index=False)
    return folder / "people.csv"


def in_duckdb(rows, folder):
    connection = duckdb.connect()
    connection.from_df(rows).create("people")
    return connection.table("people")


def in_sqlite(rows, folder):
    return ibis.sqlite.connect().create_table("people", pa.Table.from_pandas(rows))


SOURCES = {
    "parquet": in_parquet,
    "csv": in_csv,
    "pandas": lambda rows, folder: rows,
    "stream": lambda rows, folder: pa.Table.from_pandas(rows).to_reader(),
    "relation": in_duckdb,
    "ibis": lambda rows, folder: ibis.memtable(rows),
    "sqlite": in_sqlite,
}


@pytest.mark.parametrize("where", [WHERE, (ibis._.g != "c") & (ibis._.z > 1)], ids=["sql", "ibis"])
@pytest.mark.parametrize("source", SOURCES)
def test_the_rows_and_draws_are_those_of_a_filtered_source(source, where, tmp_path):
    result = fit(SOURCES[source](ROWS, tmp_path), where=where).subpop()
    expected = fit(CHOSEN).subpop()
    for name in ("coefficients", "subpop_stats"):
        assert numbers(result, name) == pytest.approx(numbers(expected, name), nan_ok=True)
    columns = ["id", "sfx_effect"]
    assert_same_rows(table(result, "units")[columns], table(expected, "units")[columns])
    (run,) = table(result, "runs").to_dict("records")
    assert (run["rows_used"], run["rows_dropped"]) == (len(CHOSEN), 0)
    assert "'c'" in run["where"] and f"rows where {run['where']}" in " ".join(result.notes)


@pytest.mark.extended
def test_a_window_sees_all_rows_and_keeps_their_order():
    result = fit(ROWS, "y ~ d", where="w > avg(w) OVER (PARTITION BY g)").spe()
    expected = fit(ROWS[ROWS.w > ROWS.groupby("g").w.transform("mean")], "y ~ d").spe()
    assert numbers(result, "ape") == pytest.approx(numbers(expected, "ape"), nan_ok=True)


@pytest.mark.extended
def test_a_level_that_is_left_out_is_no_term():
    rows = ROWS.assign(g=pd.Categorical(ROWS.g, ["c", "b", "a"], ordered=True))
    coefficients = table(fit(rows, "y ~ d * g", where="g > 'c'").spe(), "coefficients")
    assert len(coefficients) == 4 and coefficients.estimate.notna().all()


@pytest.mark.extended
def test_a_relation_without_a_connection_is_filtered_before_it_is_copied(monkeypatch, tmp_path):
    monkeypatch.setattr("sfx_duck.engine.sources.connection_of", lambda relation: None)
    relation = in_duckdb(ROWS, tmp_path)
    assert chosen_ids(relation, WHERE) == list(CHOSEN.id)
    with pytest.raises(sfx.DataError, match="keeps no row"):
        fit(relation, where="g = 'C'")


@pytest.mark.extended
def test_every_pass_reads_the_same_clock():
    now = pd.Timestamp.now("UTC")
    rows = people(4000).assign(at=now + pd.to_timedelta(np.arange(-100, 3900), "ms"))
    fitted = fit(rows, where="at < now() AND current_date > DATE '2020-01-01' AND id % 2 = 0")
    result = fitted.subpop()
    assert len(table(result, "units")) == table(result, "runs").rows_used[0]


# Each must choose on any backend the rows that it does in DuckDB.
CONDITIONS = [
    "id / 2 = 10.5 OR id // 7 % 3 = 1",
    "g LIKE 'A%' OR upper(g) IN ('B', '${x}')",
    "NOT (z > 1)",
    "z IS NULL OR z BETWEEN 1 AND 2",
    "day >= '2024-03-01' AND day < DATE '2024-09-01' - INTERVAL 36 HOUR",
    "day BETWEEN current_date - 36500 AND '2024-04-01' AND month(day) <> 2",
    "moment > '2024-03-01' AND moment <= TIMESTAMP '2024-06-01 00:00:00'",
    "account > '9007199254741093' AND account <> 9007199254741101",
]
TYPED_ROWS = ROWS.assign(moment=pd.to_datetime(ROWS.day), account=2**53 + ROWS.id)


def ids_in_duckdb(where, rows=TYPED_ROWS):
    return sorted(duckdb.connect().from_df(rows).filter(where).df().id)


@pytest.mark.extended
def test_sql_keeps_its_meaning_on_sqlite(tmp_path):
    remote = in_sqlite(TYPED_ROWS, tmp_path)
    for where in CONDITIONS:
        assert chosen_ids(remote, where) == ids_in_duckdb(where), where


@pytest.mark.extended
def test_no_other_row_leaves_the_backend(tmp_path):
    connection = sqlite3.connect(":memory:")
    ROWS.drop(columns="day").to_sql("people", connection, index=False)
    remote = ibis.sqlite.from_connection(connection).table("people")
    statements = []
    connection.set_trace_callback(statements.append)
    fitted = fit(remote, where=WHERE, subgroup=remote.w > 1)
    assert len(table(fitted.subpop(variables=["w"]), "units")) == (CHOSEN.w > 1).sum()
    reads = [sql for sql in statements if 'FROM "people"' in sql]
    assert len(reads) > 2 and all("WHERE" in sql for sql in reads)

    for where, part in [("md5(g) < '8'", r"MD5\("), ("w > avg(w) OVER ()", "a window function")]:
        with pytest.raises(sfx.DataError, match=f"must run on sqlite.*{part}.*--query"):
            fit(remote, where=where)
    assert chosen_ids(remote, remote.w > remote.w.mean()) == list(ROWS.id[ROWS.w > ROWS.w.mean()])
    with pytest.raises(sfx.DataError, match="where keeps no row: none has g = 'C'"):
        fit(remote, where="g = 'C'")
    for where in ("id > 'many'", "day > 'monday'"):
        with pytest.raises(sfx.FormulaError, match="a value of another type"):
            fit(in_sqlite(ROWS, tmp_path), where=where)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("g = 'C'", "where keeps no row: none has g = 'C'"),
        ("id", "where must be true or false"),
        ("regoin = 'EU'", "where names 'regoin', which is no column"),
        ("random() < 0.5", "where calls random"),
        ("x > avg(x)", "where aggregates the table"),
        ("TRUE); DROP TABLE people; --", "one SQL expression"),
    ],
)
def test_a_bad_condition_is_explained(where, message):
    with pytest.raises(sfx.SfxError, match=message):
        fit(ROWS, where=where)


@pytest.mark.extended
def test_under_a_design_and_imputations():
    stacked = pd.concat([ROWS.assign(copy=copy, y=ROWS.y + copy * ROWS.d) for copy in range(3)])
    design = {"imputations": "copy", "strata": "g", "weights": "w"}
    result = fit(stacked, where=f"copy > 0 AND {WHERE}", **design).spe()
    expected = fit(stacked[(stacked["copy"] > 0) & stacked.id.isin(CHOSEN.id)], **design).spe()
    assert numbers(result, "ape") == pytest.approx(numbers(expected, "ape"), nan_ok=True)
    assert "use subgroup" in " ".join(result.notes)
    assert "use subgroup" not in " ".join(fit(ROWS, where=WHERE).notes)
    with pytest.raises(sfx.DataError, match="imputed variable, use subgroup"):
        fit(ROWS, "score ~ d", imputations={"score": ["y", "cost"]}, where="score > 0")


@pytest.mark.extended
@pytest.mark.parametrize("into", ["runs.duckdb", "runs/", "sqlite://runs.sqlite"])
def test_run_info_names_the_table_and_the_filter(into, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("shop.duckdb") as shop:
        shop.from_df(ROWS).create("people")
    line = ["spe", "shop.duckdb", "y ~ d", "--table", "people", "--var", "d", "--draws", "5"]
    assert main([*line, "--where", WHERE, "--run", "r", "--into", into]) == 0
    if into == "runs/":
        info = pd.read_parquet("runs/run_info")
    elif into == "runs.duckdb":
        info = duckdb.connect(into).sql("FROM sfx.run_info").df()
    else:
        info = ibis.connect(into).table("sfx_run_info").to_pandas()
    assert list(info.source) == [f"people in shop.duckdb, where {WHERE}"]


@pytest.mark.extended
def test_a_macro_takes_it():
    connection = duckdb.connect()
    connection.from_df(ROWS).create("people")
    sfx.register(connection)
    call = "sfx_spe('people', 'y ~ d', var := 'd', draws := 5, \"where\" := 'id < 100', run := 'r')"
    connection.execute(f"FROM {call}").fetchall()
    info = connection.sql("SELECT source, rows_used FROM sfx.run_info").fetchall()
    assert info == [("people, where id < 100", 100)]


@pytest.mark.spark
def test_spark_filters_in_the_cluster(spark, tmp_path):
    frame = spark.read.parquet(str(in_parquet(ROWS, tmp_path)))
    result = fit(frame, where=f"{WHERE} AND day < current_date").subpop()
    expected = fit(frame.filter("g <> 'c' AND z > 1")).spe()
    assert table(result, "runs").engine[0] == "spark"
    assert numbers(result, "coefficients") == pytest.approx(
        numbers(expected, "coefficients"), nan_ok=True
    )
    assert sorted(table(result, "units").id) == list(CHOSEN.id)
