"""What a refresh keeps, other schemas, and the SQL for backends that have no module."""

import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest
import sqlglot
from sqlglot.optimizer.qualify import qualify

import sfx_duck as sfx
from sfx_duck import store
from sfx_duck.cli import main
from sfx_duck.plugin.macros import add_functions
from sfx_duck.store.format import RUN_KEY, RUN_TABLES
from sfx_duck.store.run_info import run_info_view
from tests.store.helpers import rows
from tests.support import people


def subpop(data):
    return sfx.subpop("y ~ d * x", data, var="d", draws=5, threads=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["duckdb", "sqlite"])
def test_an_index_and_a_view_survive_a_new_column(tmp_path, kind):
    path = tmp_path / "runs.db"
    connect = duckdb.connect if kind == "duckdb" else sqlite3.connect
    units = "sfx.units_r" if kind == "duckdb" else "sfx_units_r"
    subpop(people(50)).write("r", f"{kind}://{path}")
    with closing(connect(path)) as con:
        con.execute(f"CREATE UNIQUE INDEX by_id ON {units} (id)")
        con.execute(f"CREATE VIEW targets AS SELECT id FROM {units}")
    for data in (people(60), people(70).assign(new=1)):
        subpop(data).write("r", f"{kind}://{path}", replace=True)
        with closing(connect(path)) as con:
            assert rows(con, "SELECT count(*) FROM targets") == [(len(data),)]
            assert rows(con, "SELECT name FROM sqlite_master WHERE type = 'index'") == [("by_id",)]


@pytest.mark.slow
def test_a_backend_that_ignores_a_delete_is_refused(results, tmp_path, monkeypatch):
    others = [kind for kind in store.DESTINATIONS if "sqlite" not in kind.opener]
    monkeypatch.setattr(store, "DESTINATIONS", others)
    path = tmp_path / "runs.sqlite"
    results["spe"].write("r", f"sqlite://{path}")
    with closing(sqlite3.connect(path)) as con:
        con.execute("CREATE TRIGGER keep BEFORE DELETE ON sfx_runs BEGIN SELECT RAISE(IGNORE); END")
        with pytest.raises(sfx.StoreError, match="did not delete"):
            results["spe"].write("r", f"sqlite://{path}", replace=True)
        assert rows(con, "SELECT count(*) FROM sfx_spe") == [(9,)]


@pytest.mark.parametrize(
    "dialect",
    ["snowflake", "bigquery", "databricks", "redshift", "trino", "tsql", "oracle", "mysql"],
)
def test_run_info_resolves_against_quoted_columns(dialect):
    def quoted(name):
        return sqlglot.to_identifier(name, quoted=True).sql(dialect)

    tables = {}
    for name in ("runs", "notes"):
        columns = [*RUN_TABLES[name].columns, RUN_KEY]
        tables[quoted(name)] = dict.fromkeys(map(quoted, columns), "text")
    view = run_info_view('"sfx"."runs"', '"sfx"."notes"', RUN_KEY)
    query = sqlglot.parse_one(view.sql_in(dialect), read=dialect)
    resolved = qualify(query, schema={quoted("sfx"): tables}, dialect=dialect)
    assert resolved.named_selects == list(view.column_comments)


def test_a_folder_has_no_nanoseconds(tmp_path):
    moment = pd.Timestamp("2020-01-01 00:00:00.000001999")
    subpop(people(50).assign(joined=moment)).write("r", tmp_path)
    stored = pq.read_table(tmp_path / "units_r")["joined"]
    assert (stored.type.unit, stored[0].as_py()) == ("us", moment.floor("us"))


@pytest.mark.slow
def test_macros_use_their_plugins_schema_unless_they_name_one():
    con = duckdb.connect()
    con.from_df(people(50)).create("people")
    con.execute(add_functions(con, schema="dev_sfx"))
    call = "FROM sfx_ape('people', 'y ~ d', var := 'd', draws := 5{})"
    for options in ("", ", run := 'a'", ", run := 'b', schema := 'my-own'"):
        rows(con, call.format(options))
    assert rows(con, "SELECT run FROM dev_sfx.latest_run") == [("a",)]
    assert rows(con, "SELECT count(*) FROM \"my-own\".score_b('people')") == [(50,)]
    assert sfx.runs(con).count().execute() == 0


@pytest.mark.parametrize("schema", ["", "a.b", "../up", "x" * 64, 3])
def test_a_schema_is_one_plain_name(results, tmp_path, schema):
    with pytest.raises(sfx.OptionError, match="schema is one name"):
        results["spe"].write("r", tmp_path, schema=schema)


def test_the_command_takes_a_query_and_explains_what_sql_runs_on(tmp_path, capsys):
    path = str(tmp_path / "shop.duckdb")
    with duckdb.connect(path) as con:
        con.from_df(people(100)).create("people")
    line = ["spe", path, "y ~ d", "--var", "d", "--draws", "5", "--query"]
    assert main([*line, "FROM people WHERE id < 77;"]) == 0
    assert "77 rows" in capsys.readouterr().out
    assert main([*line, "DROP TABLE people"]) == 1
    assert "one SELECT" in capsys.readouterr().err
    for database in (f"sqlite://{path}", str(tmp_path)):
        assert main(["sql", database, "-c", "SELECT 1"]) == 1
        assert "sql runs on a DuckDB file" in capsys.readouterr().err
    assert main(["sql", f"duckdb://{path}", "-c", "FROM people LIMIT 1"]) == 0
