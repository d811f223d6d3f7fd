"""What PostgreSQL and SQLite add as destinations: transactions, comments, rights and passwords."""

import re
import shlex
import sqlite3
import subprocess
import sys
import time
import traceback
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import duckdb
import ibis
import pytest

import sfx_duck as sfx
from sfx_duck import store
from sfx_duck.cli import main
from sfx_duck.store.format import OWNERSHIP_TAG, RUN_TABLES
from tests.engines.servers import postgres_server
from tests.support import ROOT, people, table

postgres = pytest.mark.postgres
SECRET = "hunter2xyz"


class Server(NamedTuple):
    address: dict  # the arguments to connect with
    log: Path  # has every statement


@pytest.fixture(scope="module")
def server():
    with postgres_server() as (address, log):
        # A schema with the user's own name would come first.
        with closing(ibis.postgres.connect(**address).con) as con:
            con.execute("ALTER ROLE sfx SET search_path = public")
        yield Server(address, log)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=postgres)])
def backend(request, tmp_path):
    if request.param == "sqlite":
        connection = ibis.sqlite.connect(tmp_path / "shop.sqlite")
    else:
        connection = ibis.postgres.connect(**request.getfixturevalue("server").address)
        connection.con.execute("DROP SCHEMA IF EXISTS sfx, public CASCADE; CREATE SCHEMA public")
    connection.create_table("people", people(200))
    yield connection
    connection.disconnect()


only_postgres = pytest.mark.parametrize(
    "backend", [pytest.param("postgres", marks=postgres)], indirect=True
)


def ask(backend, sql):
    """Run a statement through the driver, and return its rows if it has any."""
    if backend.name == "sqlite":
        sql = sql.replace("sfx.", "sfx_")
    cursor = backend.con.execute(sql)
    return cursor.fetchall() if cursor.description else None


def drop_with_views(backend, statement):
    """PostgreSQL drops nothing that a view uses, unless it is told to drop the view too."""
    ask(backend, statement + (" CASCADE" if backend.name == "postgres" else ""))


def url_of(server, login="sfx"):
    return "postgres://{login}@{host}:{port}/{database}".format(login=login, **server.address)


@pytest.fixture(scope="module")
def subpop():
    return sfx.subpop("y ~ d * x", people(100), var="d", draws=5)


def test_a_run_goes_to_its_source_and_a_refresh_keeps_views_on_it(backend):
    def refresh():
        result = sfx.subpop("y ~ d * x", backend.table("people"), var="d", draws=5)
        result.write("r", replace=True, weights=True)
        return int(table(result, "units").query("sfx_most").id.sum())

    first = refresh()
    ask(backend, "CREATE VIEW board AS SELECT sum(id) FROM sfx.units_r WHERE sfx_most")
    assert ask(backend, "SELECT * FROM board") == [(first,)]
    backend.insert("people", people(50, seed=1))
    second = refresh()
    assert second != first
    assert ask(backend, "SELECT * FROM board") == [(second,)]
    sfx.load(backend, "r").write("copy", weights=True)
    assert ask(backend, "SELECT count(*), sum(sfx_w2) FROM sfx.weights_copy") == [(250, 250)]


def test_data_in_memory_still_has_no_default():
    result = sfx.spe(
        "y ~ d * x", ibis.polars.connect().create_table("p", people()), var="d", draws=5
    )
    with pytest.raises(sfx.StoreError, match="no database of its own"):
        result.write("r")
    with pytest.raises(sfx.StoreError, match="cannot add rows to a table of polars"):
        result.write("r", ibis.polars.connect())


def test_tables_and_columns_have_their_comments(backend, subpop):
    subpop.write("r", backend)
    if backend.name == "sqlite":
        comments = str(ask(backend, "SELECT sql FROM sqlite_master"))
        views = ask(backend, "SELECT name FROM sqlite_master WHERE type = 'view'")
    else:
        comments = str(ask(backend, "SELECT description FROM pg_description WHERE objoid > 16383"))
        views = ask(backend, "SELECT viewname FROM pg_views WHERE schemaname = 'sfx'")
    assert comments.count(OWNERSHIP_TAG) == len([*RUN_TABLES, "meta", "units_r", *views])
    for comment in (
        "Third quartile.",
        "Whether it is among the most affected.",
        "Rows in the fit.",
    ):
        assert comment in comments


@pytest.mark.parametrize("is_known", [True, False])
def test_a_users_tables_are_never_touched(backend, subpop, monkeypatch, is_known):
    if not is_known:
        others = [kind for kind in store.DESTINATIONS if backend.name not in kind.opener]
        monkeypatch.setattr(store, "DESTINATIONS", others)
    subpop.write("r", backend)
    ask(backend, "DROP TABLE sfx.units_r")
    ask(backend, "CREATE TABLE sfx.units_r AS SELECT 7 AS mine")
    subpop.write("r", backend, replace=True)
    assert ask(backend, "SELECT units_table FROM sfx.run_info") == [("units_r_2",)]
    sfx.drop(backend, "r")
    drop_with_views(backend, "DROP TABLE sfx.spe")
    ask(backend, "CREATE TABLE sfx.spe AS SELECT 7 AS mine")
    with pytest.raises(sfx.StoreError, match="spe', which sfx-duck did not make"):
        subpop.write("r", backend, replace=True)
    assert ask(backend, "SELECT * FROM sfx.spe, sfx.units_r") == [(7, 7)]


def test_a_write_joins_the_users_transaction(backend, subpop):
    ask(backend, "BEGIN")
    ask(backend, "DELETE FROM people")
    subpop.write("r", backend)
    with pytest.raises(sfx.StoreError, match="already holds"):
        subpop.write("r", backend)
    assert ask(backend, "SELECT count(*) FROM sfx.units_r") == [(100,)]
    ask(backend, "ROLLBACK")
    assert ask(backend, "SELECT count(*) FROM people") == [(200,)]
    assert sfx.runs(backend).count().execute() == 0


def test_columns_and_formats_of_other_releases(backend, subpop):
    subpop.write("old", backend)
    drop_with_views(backend, "ALTER TABLE sfx.subpop_stats DROP COLUMN q1")
    subpop.write("new", backend)
    assert table(sfx.load(backend, "old"), "subpop_stats").q1.isna().all()
    assert table(sfx.load(backend, "new"), "subpop_stats").equals(table(subpop, "subpop_stats"))
    ask(backend, "UPDATE sfx.meta SET format_version = 2")
    with pytest.raises(sfx.StoreError, match="format version 2"):
        sfx.load(backend, "new")


@pytest.mark.slow
def test_a_locked_sqlite_file_costs_no_result(tmp_path, subpop):
    url = f"sqlite://{tmp_path}/runs.sqlite"
    with closing(sqlite3.connect(tmp_path / "runs.sqlite")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(sfx.StoreError, match=r"locked.*not lost") as raised:
            subpop.write("r", url)
    assert main(shlex.split(str(raised.value).partition("run: sfx-duck ")[2])) == 0
    assert len(table(sfx.load(url, "r"), "units")) == 100


@only_postgres
def test_a_reader_never_misses_a_run_that_programs_replace_at_once(backend, server, tmp_path):
    line = f"spe {url_of(server)} y~d*x --table people --var d --draws 5 --run r --replace"
    assert main(line.split()) == 0

    code = f"import sfx_duck as sfx; r = sfx.load({url_of(server)!r}, 'r')\n"
    code += f"for _ in range(3): r.write('r', {url_of(server)!r}, replace=True)"
    writers = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(2)]
    query = "SELECT count(*), max(written_at) FROM sfx.spe JOIN sfx.run_info USING (run)"
    seen = set()
    while any(writer.poll() is None for writer in writers):
        seen.update(ask(backend, query))
        time.sleep(0.005)
    assert [writer.returncode for writer in writers] == [0, 0]
    assert len(seen) > 2 and {count for count, _ in seen} == {9}


@only_postgres
def test_rights_are_checked_before_the_analysis_and_a_schema_is_enough(backend, server, capsys):
    ask(backend, "CREATE ROLE analyst LOGIN; GRANT USAGE ON SCHEMA public TO analyst")
    ask(backend, "GRANT SELECT ON people TO analyst")
    line = f"spe {url_of(server, 'analyst')} --table public.people --var d --draws 5 --run r"
    assert main([*line.split(), "y ~ absent"]) == 1
    assert re.search("permission denied.*option into", capsys.readouterr().err)
    ask(backend, "CREATE SCHEMA sfx AUTHORIZATION analyst")
    assert main([*line.split(), "y ~ d * x"]) == 0


@only_postgres
def test_a_password_is_never_stored_or_printed(backend, server, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    good = url_of(server, f"sfx:{SECRET}")
    model = "y~d*x --var d --draws 5 --run r"
    as_option = f"{url_of(server)}?password={SECRET}"
    bad = [
        url_of(server, f"nobody:{SECRET}"),
        url_of(server, f"sfx:{SECRET}/{SECRET}"),
        url_of(server, f"sfx:{SECRET}#@1"),
        url_of(server, f"sfx:[{SECRET}"),
        good.replace("postgres:", "postgresql+psycopg:"),
        f"{good}?sslmode={SECRET}",
    ]
    exit_codes = {
        f"spe {good} {model} --table people": 0,
        f"subpop {as_option} {model} --table people --into {good}": 0,
        f"spe {as_option} {model} --table people": 1,
        f"ca {good} {model}": 1,
        f"ca {good} {model} --table peeple": 1,
        f"ca {good} {model} --table people --intoo {good}": 2,
        f"show {as_option} absent": 1,
        f"report {good} r": 0,
        f"export {good} -o files --format csv": 0,
        f"copy {good} r --into {as_option}": 1,
        f"""sql :memory: -c "FROM '{good}' oops oops" """: 1,
        **{f"runs {url}": 1 for url in bad},
        **{f"spe {url} {model}": 1 for url in bad},
        f"drop {good} r": 0,
        f"runs {as_option}": 0,
    }
    for line, expected_code in exit_codes.items():
        try:
            code = main(shlex.split(line))
        except SystemExit as exit:
            code = exit.code
        printed = "".join(capsys.readouterr())
        assert code == expected_code and SECRET not in printed, (line, printed)
    for url in bad:
        with pytest.raises(sfx.StoreError) as raised:
            sfx.load(url, "r")
        assert SECRET not in "".join(traceback.format_exception(raised.value))
    assert "people in postgres://sfx@127.0.0.1" in (tmp_path / "files/runs.csv").read_text()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    for file in [*files, server.log]:
        assert SECRET.encode() not in file.read_bytes(), file


@only_postgres
def test_the_storage_manual(backend, server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = people(300).rename(columns={"hit": "stayed", "d": "offer", "x": "tenure", "g": "plan"})
    backend.create_table("customers", rows.assign(region=["EU", "EU", "US"] * 100))
    page = (ROOT / "docs/storage.md").read_text(encoding="utf-8")
    page = page.replace("postgres://analyst@localhost/shop", url_of(server))
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language == "sql":
            ask(backend, block)
        else:
            for line in block.splitlines():
                assert main(shlex.split(line)[1:]) == 0, capsys.readouterr().err
    assert ask(backend, "SELECT count(*), min(rows_used) FROM offer_curve") == [(9, 200)]
    assert duckdb.sql("SELECT count(*) FROM 'results/spe/*.parquet'").fetchall() == [(9,)]
