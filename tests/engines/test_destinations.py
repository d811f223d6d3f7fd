"""What every destination does alike. Each is read back by a client that is not ours."""

import datetime
import decimal
import json
import sqlite3
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass

import duckdb
import ibis
import pandas as pd
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck import store
from sfx_duck.cli import main
from tests.engines.servers import postgres_server
from tests.store.helpers import interrupt
from tests.support import people, table

RUN = 'Año\'s "x" 100%s */ ${y}\\'
POSTGRES = pytest.mark.postgres
SPARK = pytest.mark.spark


@dataclass
class Place:
    """A destination under test."""

    into: str
    sql: Callable[[str, str], list]  # takes a query with {} in it, and the table to put there
    is_atomic: bool = True  # whether a failed write leaves the old run, and not just no run


@pytest.fixture(scope="module")
def server():
    with postgres_server() as (address, _):
        yield address


def folder_place(path):
    def sql(query, name):
        return duckdb.connect().sql(query.format(f"'{path}/{name}/*.parquet'")).fetchall()

    return Place(f"{path}/", sql)


def duckdb_place(path):
    def sql(query, name):
        with duckdb.connect(path) as con:
            return con.execute(query.format(f"sfx.{name}")).fetchall()

    return Place(str(path), sql)


def sqlite_place(path, is_atomic):
    def sql(query, name):
        with closing(sqlite3.connect(path)) as con:
            return con.execute(query.format(f"sfx_{name}")).fetchall()

    return Place(f"sqlite://{path}", sql, is_atomic)


@contextmanager
def postgres_place(address, is_atomic):
    with closing(ibis.postgres.connect(**address).con) as con:

        def sql(query, name):
            return con.execute(query.format(f"sfx.{name}")).fetchall()

        url = "postgresql://{user}@{host}:{port}/{database}".format(**address)
        yield Place(url, sql, is_atomic)
        con.execute("DROP SCHEMA IF EXISTS sfx, dev_1 CASCADE")


@contextmanager
def spark_place(spark):
    def sql(query, name):
        return [tuple(row) for row in spark.sql(query.format(f"sfx.{name}")).collect()]

    time_zone = spark.conf.get("spark.sql.session.timeZone")
    yield Place("pyspark://", sql, is_atomic=False)
    for schema in ("sfx", "dev_1"):
        spark.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE")
    # Ibis changes these two settings when it connects.
    spark.conf.set("spark.sql.session.timeZone", time_zone)
    spark.conf.unset("spark.sql.mapKeyDedupPolicy")


@pytest.fixture(
    params=[
        "folder",
        "sqlite",
        pytest.param("duckdb", marks=pytest.mark.slow),
        pytest.param("any-sqlite", marks=pytest.mark.slow),
        pytest.param("postgres", marks=POSTGRES),
        pytest.param("any-postgres", marks=POSTGRES),
        pytest.param("spark", marks=SPARK),
    ]
)
def place(request, tmp_path, monkeypatch):
    """Each destination. With "any-", a real database is treated as an unknown Ibis backend."""
    name = request.param.removeprefix("any-")
    is_known = name == request.param
    if not is_known:
        others = [kind for kind in store.DESTINATIONS if name not in kind.opener]
        monkeypatch.setattr(store, "DESTINATIONS", others)
    path = tmp_path / "runs"
    if name == "folder":
        yield folder_place(path)
    elif name == "duckdb":
        yield duckdb_place(path)
    elif name == "sqlite":
        yield sqlite_place(path, is_atomic=is_known)
    elif name == "postgres":
        with postgres_place(request.getfixturevalue("server"), is_atomic=is_known) as postgres:
            yield postgres
    else:
        with spark_place(request.getfixturevalue("spark")) as spark:
            yield spark


@pytest.fixture(scope="module")
def fit():
    return sfx.fit("y ~ d * x + g", people(300), var="d", draws=8)


@pytest.fixture(scope="module")
def other():
    return sfx.subpop("y ~ d * x", people(200), var="d", draws=8)


def by_id(frame):
    return frame.sort_values("id", ignore_index=True)


def assert_same_tables(loaded, expected, *names):
    for name in names:
        loaded_rows, expected_rows = table(loaded, name), table(expected, name)
        if name == "units":
            loaded_rows, expected_rows = by_id(loaded_rows), by_id(expected_rows)
        pd.testing.assert_frame_equal(loaded_rows, expected_rows, check_exact=True, obj=name)


def assert_same_exports(folder, expected_folder):
    for file in expected_folder.iterdir():
        exported, expected = pd.read_parquet(folder / file.name), pd.read_parquet(file)
        if "id" in expected:
            exported, expected = by_id(exported), by_id(expected)
        # `runs` differs in when it was written, and in whether it names a macro.
        if file.stem != "runs":
            pd.testing.assert_frame_equal(exported, expected, check_dtype=False, obj=file.name)


@pytest.mark.slow
def test_a_run_from_its_writing_to_its_dropping(place, fit, tmp_path, capsys):
    def command(verb, *arguments):
        assert main([verb, place.into, *map(str, arguments)]) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    plain = tmp_path / "plain.duckdb"
    for result in (fit.spe(), fit.ca(), fit.ca(interest="dist", grid=[0.5]), fit.subpop()):
        for into in (place.into, plain):
            result.write(RUN, into, weights=True, draws=True)
    fit.spe(us=[0.5]).write(RUN.upper(), place.into)

    loaded, expected = sfx.load(place.into, RUN), sfx.load(plain, RUN)
    assert_same_tables(loaded, expected, *(set(expected.tables) - {"runs"}))
    differing = ["written_at", "score_macro"]
    pd.testing.assert_frame_equal(
        table(loaded, "runs").drop(columns=differing),
        table(expected, "runs").drop(columns=differing),
    )
    assert place.sql("SELECT run, analyses, rows_used FROM {} ORDER BY written_at", "run_info") == [
        (RUN, "spe, ca, ca (dist), subpop", 300),
        (RUN.upper(), "spe", 300),
    ]
    assert place.sql("SELECT count(*) FROM {}", "spe") == [(10,)]
    assert sfx.runs(place.into).run.to_list() == [RUN.upper(), RUN]
    assert "spe, ca, ca (dist), subpop" in command("runs")
    assert str(expected) in command("show", RUN)
    command("report", RUN, "-o", tmp_path / "page.html")
    assert "y ~ d * x + g" in (tmp_path / "page.html").read_text(encoding="utf-8")

    assert "real values" in command("export", RUN, "-o", tmp_path / "exported")
    assert main(["export", str(plain), "-o", str(tmp_path / "expected")]) == 0
    assert_same_exports(tmp_path / "exported", tmp_path / "expected")
    assert "Left out" in command("export", "-o", tmp_path / "safe", "--aggregates-only")
    assert not list((tmp_path / "safe").glob("units*"))

    command("drop", RUN)
    for name in ("run_info", "runs", "spe", "charts"):
        assert place.sql("SELECT DISTINCT run FROM {}", name) == [(RUN.upper(),)]
    with store.open_destination(place.into, "read") as destination:
        assert not [name for name in destination.names if name.startswith(("units", "wei", "sfx"))]


def test_a_replaced_run_is_whole_or_absent(place, fit, other):
    first = fit.subpop()
    first.write("r", place.into)
    with pytest.raises(sfx.StoreError, match="already holds subpop"):
        other.write("r", place.into)
    interrupt(lambda: other.write("r", place.into, replace=True), after="_next_write_time")
    if place.is_atomic:
        assert_same_tables(sfx.load(place.into, "r"), first, "subpop_stats", "units")
    else:
        assert place.sql("SELECT * FROM {}", "run_info") == []
        with pytest.raises(sfx.StoreError, match="no run 'r'"):
            sfx.load(place.into, "r")
    other.write("r", place.into, replace=True)
    loaded = sfx.load(place.into, "r")
    assert_same_tables(loaded, other, "subpop_stats", "units", "coefficients")
    assert place.sql("SELECT count(*) FROM {}", "units_r") == [(200,)]
    sfx.load(place.into, "r").write("copy", place.into)
    assert place.sql("SELECT count(*) FROM {}", "units_copy") == [(200,)]
    with store.open_destination(place.into, "read") as destination:
        assert not [name for name in destination.names if name.startswith("sfx")]


@pytest.mark.parametrize(
    "place",
    [
        "folder",
        "sqlite",
        pytest.param("postgres", marks=POSTGRES),
        pytest.param("any-postgres", marks=POSTGRES),
    ],
    indirect=True,
)
def test_the_sources_columns_arrive_in_types_that_the_destination_has(place):
    con = duckdb.connect()
    con.register("p", people(60))
    rich = con.sql("""
        SELECT id, y, d, x, g::ENUM('c', 'b', 'a') AS "it's 5%", md5(g)::UUID AS uuid,
            CASE id % 3 WHEN 0 THEN '' WHEN 1 THEN 'a,"b"\\.' || chr(10) END AS "Text",
            [id, 2] AS list, {k: g} AS record, DATE '2020-01-01' + id::INT AS day,
            TIMESTAMP '2020-01-01 01:02:03.456789' AS moment, TIME '01:02:03' AS clock,
            TIMESTAMPTZ '2020-01-01 01:00:00+01' AS instant, INTERVAL 2 DAY AS span,
            1.25::DECIMAL(9, 2) AS price, 12345678901234567890.5::DECIMAL(30, 1) AS huge,
            'a\\x00'::BLOB AS bytes, NULL::DOUBLE AS nothing, 'inf'::DOUBLE AS endless
        FROM p
    """)
    for run, data in (("rich", rich), ("flat", rich.select("* EXCLUDE (list, bytes)"))):
        sfx.subpop("y ~ d * x", data, var="d", draws=5).write(run, place.into)
        units = sfx.load(place.into, run).tables["units"].order_by("id").to_pyarrow()
        assert units["Text"].to_pylist()[:3] == ["", 'a,"b"\\.\n', None]
        assert units["x"].to_pylist() == people(60).x.tolist()
        row = units.to_pylist()[1]
        level = people(60).g[1]
        assert (row["it's 5%"], row["day"]) == (level, datetime.date(2020, 1, 2))
        assert row["moment"] == datetime.datetime(2020, 1, 1, 1, 2, 3, 456789)
        assert row["instant"] == datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
        assert row["record"] in ({"k": level}, json.dumps({"k": level}))
        assert (row["price"], row["nothing"], row["endless"]) == (1.25, None, float("inf"))
        assert decimal.Decimal(row["huge"]) == decimal.Decimal("12345678901234567890.5")
        assert str(row["clock"]).startswith("01:02:03") and row["span"].startswith("P0M2D")
        assert units["sfx_most"].type == pa.bool_()
        if run == "rich":
            assert row["list"] in ([1, 2], "[1, 2]") and row["bytes"] == b"a\0"


@pytest.mark.slow
def test_a_schema_keeps_its_runs_apart(place, fit, other, capsys):
    fit.subpop().write("r", place.into)
    for _ in range(2):
        other.write("r", place.into, replace=True, schema="dev_1")
    loaded = sfx.load(place.into, "r", schema="dev_1")
    assert_same_tables(loaded, other, "subpop_stats", "units")
    assert set(table(loaded, "runs").score_macro.dropna()) <= {"score_r"}
    assert main(["drop", place.into, "r", "--schema", "dev_1"]) == 0
    assert main(["show", place.into, "r", "--schema", "dev_1"]) == 1
    assert "(schema 'dev_1')" in capsys.readouterr().err
    assert sfx.runs(place.into).rows_used.to_list() == [300]
    assert place.sql("SELECT count(*) FROM {}", "units_r") == [(300,)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Run 'r' held", "error:.*made anew")
def test_the_row_level_table_outlives_a_refresh(place, fit, other):
    other.write("r", place.into)
    wider = sfx.fit("y ~ d * x", people(150).assign(new=7), var="d", draws=8)
    wider.spe().write("r", place.into, replace=True)
    assert place.sql("SELECT count(*) FROM {}", "units_r") == [(0,)]
    assert "units" not in sfx.load(place.into, "r").tables
    wider.subpop().write("r", place.into)
    assert place.sql("SELECT count(*), max(new) FROM {}", "units_r") == [(150, 7)]
    fit.spe().write("r", place.into, replace=True)
    sfx.drop(place.into, "r")
    with store.open_destination(place.into, "read") as destination:
        assert not [name for name in destination.names if name.startswith(("units", "sfx"))]
