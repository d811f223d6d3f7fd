"""The command `score`."""

import argparse
import sqlite3
from contextlib import closing, contextmanager

import ibis
import pytest

import sfx_duck as sfx
from sfx_duck.cli.score import score
from sfx_duck.errors import StoreError
from tests.engines.servers import postgres_server
from tests.support import people, table

ROWS = people(60)[["id", "d", "x", "y"]]


def run_score(runs, source, **flags):
    unset = {"dialect": None, "create_table": None, "create_view": None, "replace": False}
    given = {"database": runs, "schema": None, "run": "r", "source": source, "table": "leads"}
    score(argparse.Namespace(**unset | given | flags))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("runs") / "runs.duckdb")
    sfx.subpop("y ~ d * x", ROWS, var="d", draws=10).write("r", path)
    return path


@pytest.fixture(params=["sqlite", "duckdb", pytest.param("postgres", marks=pytest.mark.postgres)])
def url(request, tmp_path):
    if request.param != "postgres":
        yield f"{request.param}://{tmp_path}/warehouse.db"
        return
    with postgres_server() as (address, _):
        yield "postgres://{user}@{host}:{port}/{database}".format(**address)


@contextmanager
def connection(url):
    backend = ibis.connect(url)
    yield backend
    backend.disconnect()


def execute(backend, sql):
    backend.con.execute(sql)
    backend.con.commit()


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["create_table", "create_view"])
def test_a_refresh_keeps_what_depends_on_the_scores(runs, url, flag, capsys):
    with connection(url) as backend:
        backend.create_table("leads", ROWS)
    run_score(runs, url, **{flag: "scores"})
    with connection(url) as backend:
        execute(backend, "CREATE VIEW targets AS SELECT id FROM scores WHERE sfx_group = 'most'")
        execute(backend, "INSERT INTO leads VALUES (1000, 0, 0, 0)")
        execute(backend, "ALTER TABLE leads ADD COLUMN phone TEXT")
    with pytest.raises(StoreError, match="--replace"):
        run_score(runs, url, **{flag: "scores"})
    with pytest.raises(StoreError, match="holds no scored rows"):
        run_score(runs, url, replace=True, **{flag: "leads"})
    with pytest.raises(StoreError, match="the table that is scored"):
        run_score(runs, url, replace=True, table="scores", **{flag: "scores"})
    run_score(runs, url, replace=True, **{flag: "scores"})
    assert "lacks 'phone'" in capsys.readouterr().out

    units = table(sfx.load(runs, "r"), "units")
    with connection(url) as backend:
        assert backend.table("scores").count().to_pyarrow().as_py() == len(ROWS) + 1
        targets = backend.table("targets").id.to_pyarrow().to_pylist()
    assert sorted(targets) == sorted(units.id[units.sfx_most])


@pytest.mark.slow
def test_printed_sql_runs_without_ibis(runs, tmp_path, capsys):
    ROWS.to_parquet(tmp_path / "sample.parquet")
    run_score(runs, str(tmp_path / "sample.parquet"), dialect="sqlite")
    with closing(sqlite3.connect(":memory:")) as con:
        ROWS.to_sql("leads", con, index=False)
        scored = con.execute(f"SELECT sfx_effect FROM ({capsys.readouterr().out}) ORDER BY id")
        effects = [effect for (effect,) in scored]
    units = table(sfx.load(runs, "r"), "units").sort_values("id")
    assert effects == pytest.approx(list(units.sfx_effect))
