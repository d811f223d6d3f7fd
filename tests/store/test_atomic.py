"""A write is whole or absent, whatever stops it."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import sfx_duck as sfx
from tests.store.helpers import interrupt, rows, snapshot
from tests.support import ROOT, people

# Commits one run, then stops just before the COMMIT of another, so that the kill lands there.
WRITER = """
import sys, duckdb, sfx_duck as sfx
from tests.support import people

def pause():
    print("paused", flush=True)
    input()

def watch(frame, event, argument):
    if event == "return" and frame.f_code.co_name == "write_views":
        pause()

result = sfx.subpop("y ~ d * x", people(900), var="d", draws=10)
con = duckdb.connect(sys.argv[1])
result.write("committed", con, weights=True)
sys.setprofile(watch)
result.write("first", con, replace=True)
"""


@pytest.mark.extended
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_killed_write_leaves_earlier_runs_whole(path):
    with duckdb.connect(path) as con:
        before = repr(sfx.load(con, "first")), snapshot(con)["units_first"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as writer:
        assert writer.stdout.readline() == b"paused\n"
        writer.send_signal(signal.SIGKILL)
    with duckdb.connect(path) as con:
        after = snapshot(con)
        assert (repr(sfx.load(con, "first")), after["units_first"]) == before
        assert not [name for name in after if name.startswith("sfx_")]
        # The committed run had reached only the log, from which it is replayed.
        assert rows(con, "SELECT count(*), sum(sfx_w3) FROM sfx.weights_committed") == [(900, 900)]
        scored = "SELECT count(*) FROM sfx.score_committed('sfx.units_committed')"
        assert rows(con, scored) == [(900,)]
        uncommented = "FROM duckdb_columns() WHERE schema_name = 'sfx' AND comment IS NULL"
        assert not rows(con, uncommented)


@pytest.fixture(scope="module")
def loaded_run(original):
    return sfx.load(original, "first")


@pytest.mark.parametrize("step", ["create_draft", "replace_macro", "write_views"])
def test_ctrl_c_leaves_nothing(con, loaded_run, step):
    before = snapshot(con)
    interrupt(lambda: loaded_run.write("first", con, replace=True), after=step)
    assert snapshot(con) == before
    con.execute("BEGIN")  # This would fail if a transaction were still open.


def test_ctrl_c_leaves_no_new_file(loaded_run, tmp_path):
    interrupt(lambda: loaded_run.write("r", tmp_path / "new.duckdb"), after="create_draft")
    assert not list(tmp_path.iterdir())


def test_a_write_joins_an_open_transaction(con, loaded_run):
    before = snapshot(con)
    con.execute("BEGIN; CREATE TABLE mine AS SELECT 1")
    with pytest.raises(sfx.StoreError, match="already holds"):
        loaded_run.write("first", con)
    loaded_run.write("r", con)
    assert rows(con, "SELECT count(*) FROM sfx.units_r, mine") == [(600,)]
    with pytest.raises(sfx.StoreError, match=r"(?i)conflict"):
        loaded_run.write("r", con.cursor())
    con.execute("ROLLBACK")
    assert snapshot(con) == before


def test_half_a_write_cannot_be_committed_by_the_user(con, loaded_run):
    before = snapshot(con)
    con.execute("BEGIN")
    interrupt(lambda: loaded_run.write("r", con), after="create_draft")
    con.execute("COMMIT")
    assert snapshot(con) == before


def test_a_source_that_has_changed_leaves_nothing(con):
    source = duckdb.connect()
    source.from_df(people()).create("p")
    result = sfx.subpop("y ~ d * x", source.table("p"), var="d", draws=10)
    source.execute("DELETE FROM p WHERE id = 3")
    before = snapshot(con)
    with pytest.raises(sfx.DataError, match="599 complete rows, not 600"):
        result.write("r", con)
    assert snapshot(con) == before


def test_threads_take_turns(con, results):
    start = threading.Barrier(3)

    def is_refused(run):
        start.wait()
        try:
            results["spe"].write(run, con.cursor())
        except sfx.StoreError as error:
            return "already holds" in str(error)
        return False

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(is_refused, ["a", "a", "b"])) == [False, False, True]
    assert rows(con, "SELECT run FROM sfx.ape ORDER BY run") == [("a",), ("b",), ("first",)]
