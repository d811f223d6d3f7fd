"""Every kind of source gives the same result, and a user's connection is left as it was."""

import sys

import duckdb
import ibis
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import sfx_duck as sfx
from tests.inputs.outcomes import FORMULA, assert_same, curve, small_fit
from tests.support import numbers, people, table

DATA = people(300)
ARROW = pa.Table.from_pandas(DATA)
LEFT, RIGHT = ARROW.select(["id", "y", "d", "x"]), ARROW.select(["id", "g", "z", "w"])


def connect(path=":memory:"):
    con = duckdb.connect(path)
    for name, rows in {"people": ARROW, "a": LEFT, "b": RIGHT}.items():
        con.from_arrow(rows).create(name)
    con.execute("CREATE VIEW joined AS FROM a JOIN b USING (id)")
    return con


def on_connection(query, *setup):
    def make_source(folder, connections):
        con = connect()
        connections.append(con)
        for statement in setup:
            con.execute(statement)
        return con.sql(query)

    return make_source


def read_only(folder, connections):
    connect(folder / "a.duckdb").close()
    con = duckdb.connect(folder / "a.duckdb", read_only=True)
    connections.append(con)
    return con.table("people")


def two_files(folder, suffix):
    """Write the data in two files, and give the pattern that matches them."""
    for number, rows in enumerate((DATA[:170], DATA[170:])):
        getattr(rows, f"to_{suffix}")(folder / f"part{number}.{suffix}", index=False)
    return str(folder / f"*.{suffix}")


def dataset(folder, connections):
    two_files(folder, "parquet")
    return ds.dataset(folder)


def ibis_tables(*names):
    backend = ibis.duckdb.from_connection(connect())
    return [backend.table(name) for name in names]


# Each takes a folder for its files, and a list that keeps its connections open.
SOURCES = {
    "arrow": lambda *_: ARROW,
    "arrow batch": lambda *_: ARROW.to_batches()[0],
    "arrow reader": lambda *_: ARROW.to_reader(max_chunksize=64),
    "arrow dataset": dataset,
    "polars": lambda *_: pl.from_arrow(ARROW),
    "polars lazy": lambda folder, _: pl.scan_parquet(two_files(folder, "parquet")),
    "pandas with an index": lambda *_: DATA.set_index(["id", "g"]),
    "relation": on_connection("FROM people"),
    "temporary table": on_connection("FROM t", "CREATE TEMP TABLE t AS FROM people"),
    "open transaction": on_connection("FROM t", "BEGIN", "CREATE TABLE t AS FROM people"),
    "view with a join": on_connection("FROM joined"),
    "read-only database": read_only,
    "default connection": lambda *_: duckdb.sql("FROM ARROW"),
    "forgotten connection": lambda *_: connect().table("people"),
    "ibis": lambda *_: ibis_tables("people")[0],
    "ibis memtable": lambda *_: ibis.memtable(ARROW),
    "ibis filter": lambda *_: ibis.memtable(pd.concat([DATA, DATA.assign(z=-1)])).filter(
        ibis._.z > 0
    ),
    "ibis join": lambda *_: ibis.join(*ibis_tables("a", "b"), "id"),
    "parquet glob": lambda folder, _: two_files(folder, "parquet"),
    "csv glob": lambda folder, _: two_files(folder, "csv"),
}


def all_analyses(data):
    fit = small_fit(data, weights="w", subgroup="z > 1")
    units = table(fit.subpop(variables=["id"]), "units")
    return [
        numbers(fit.spe(), "spe"),
        numbers(fit.ca(variables=["id", "g"]), "ca_moments"),
        units.sort_values("id")[["id", "sfx_effect"]],
    ]


@pytest.fixture(scope="module")
def expected():
    return all_analyses(DATA)


@pytest.mark.every_case_is_quick
@pytest.mark.parametrize("name", SOURCES)
def test_all_sources_agree(name, expected, tmp_path):
    connections = []
    actual = all_analyses(SOURCES[name](tmp_path, connections))
    for actual_numbers, expected_numbers in zip(actual, expected, strict=True):
        assert_same(actual_numbers, expected_numbers)


def state(con):
    """All of a connection that a call might change."""
    queries = {
        "tables": "SELECT table_name FROM duckdb_tables()",
        "views": "SELECT view_name FROM duckdb_views() WHERE NOT internal",
        "settings": "SELECT name, value FROM duckdb_settings()",
    }
    return {name: sorted(con.execute(sql).fetchall(), key=str) for name, sql in queries.items()}


@pytest.mark.parametrize("through_ibis", [False, True])
@pytest.mark.parametrize(
    "fault",
    [
        {"var": "nobody"},
        {"subgroup": "x > 99"},
        {"method": "logit"},
        {"weights": "CAST(g AS INTEGER)"},
        {"variables": ["nothing"]},
    ],
    ids=str,
)
def test_a_failure_leaves_the_connection_as_it_was(fault, through_ibis):
    con = connect()
    data = ibis.duckdb.from_connection(con).table("joined") if through_ibis else con.view("joined")
    before = state(con)
    with pytest.raises(sfx.SfxError):
        sfx.subpop(FORMULA, data, **{"var": "d", "draws": 4} | fault)
    assert state(con) == before


def test_a_success_changes_no_setting():
    con = connect()
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    settings = state(con)["settings"]
    all_analyses(con.view("joined"))
    assert state(con)["settings"] == settings


def test_no_step_makes_a_pandas_frame_of_the_rows(tmp_path):
    pq.write_table(ARROW, tmp_path / "a.parquet")
    sizes = []

    def watch(frame, event, returned):
        if event == "return" and type(returned) in (pd.DataFrame, pd.Series):
            sizes.append(returned.shape[0])

    con = connect()
    for data in (tmp_path / "a.parquet", con.table("people"), ibis_tables("people")[0]):
        sys.setprofile(watch)
        try:
            fit = small_fit(data)
            fit.spe()
            fit.ca()
            fit.subpop()
        finally:
            sys.setprofile(None)
    assert max(sizes, default=0) < len(DATA)


def test_one_file_as_text_or_as_a_path(tmp_path):
    DATA.to_parquet(tmp_path / "it's [1].parquet")
    assert_same(curve(tmp_path / "it's [1].parquet"), curve(DATA))
    assert_same(curve(str(tmp_path / "it's [1].parquet")), curve(DATA))


def closed():
    con = connect()
    relation = con.table("people")
    con.close()
    return relation


@pytest.mark.parametrize(
    ("make_source", "message"),
    [
        (lambda: DATA.to_dict(), "Cannot read data of type dict. Pass a path"),
        (lambda: DATA.y, "Cannot read data of type Series"),
        (connect, "con.table"),
        (lambda: ibis.table({"y": "float64"}, name="t"), "Cannot run the Ibis table"),
        (lambda: pl.from_arrow(ARROW).lazy().select("nothing"), "Polars cannot give the data"),
        (closed, "closed"),
        (pd.DataFrame, "no columns"),
        (lambda: "nowhere.csv", "There is no file"),
    ],
)
def test_what_is_no_table_is_refused(make_source, message):
    with pytest.raises(sfx.DataError, match=message):
        small_fit(make_source())
