"""A folder of Parquet: what a reader sees during a write, and after a killed one."""

import datetime
import itertools
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple

import duckdb
import pytest
from pyarrow import parquet

import sfx_duck as sfx
from sfx_duck.store.folder.journal import FolderJournal
from sfx_duck.store.format import OWNERSHIP_TAG
from tests.support import ROOT, people, table

# Scripts for other processes. Each takes the folder and a number as its arguments.
IMPORTS = """
import os, signal, sys, sfx_duck as sfx
from tests.store.test_folder import version
"""
REFRESHER = f"""{IMPORTS}
results = [version(0), version(1)]
for number in range(int(sys.argv[2])):
    results[number % 2].write("r", sys.argv[1], replace=True)
    results[number % 2].write(f"added_{{number}}", sys.argv[1])
"""
# Dies in place of its n-th rename.
DYING = f"""{IMPORTS}
result = version(1)
renames_left = int(sys.argv[2])

def watch(event, arguments):
    global renames_left
    if event == "os.rename":
        if renames_left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        renames_left -= 1

sys.addaudithook(watch)
result.write("r", sys.argv[1], replace=True)
"""


def version(number):
    """The same analysis on different data for each number."""
    return sfx.subpop("y ~ d * x", people(300, seed=number), var="d", draws=5, row_id="id")


@pytest.fixture(scope="module")
def versions():
    return [version(0), version(1)]


def means(rows):
    return tuple(rows["mean"].to_pylist())


def by_arrow(folder, name):
    return parquet.read_table(folder / name, filters=[("run", "=", "r")])


def by_duckdb(folder, name):
    query = f"FROM '{folder}/{name}/*.parquet' WHERE run = 'r'"
    return duckdb.connect().sql(query).to_arrow_table()


class Fingerprint(NamedTuple):
    """Values from the first, the last and the row-level table of a write."""

    means: tuple
    errors: tuple
    effects: tuple


def fingerprint(result):
    return Fingerprint(
        means=means(result.tables["subpop_stats"].to_pyarrow()),
        errors=tuple(table(result, "coefficients").se),
        effects=tuple(table(result, "units").sort_values("id").sfx_effect),
    )


def file_contents(folder):
    """The bytes of every file, but for empty ones such as the writers' lock."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path: path.read_bytes() for path in files if path.stat().st_size > 0}


@pytest.mark.slow
def test_readers_loop_while_runs_are_added_and_replaced(tmp_path, versions):
    versions[0].write("r", tmp_path)
    expected = [fingerprint(result) for result in versions]
    seen = set()
    loaded = set()
    with subprocess.Popen([sys.executable, "-c", REFRESHER, tmp_path, "15"], cwd=ROOT) as writer:
        while writer.poll() is None:
            seen |= {means(read(tmp_path, "subpop_stats")) for read in (by_arrow, by_duckdb)}
            assert len(by_arrow(tmp_path, "run_info")) <= 1
            assert len(parquet.read_table(tmp_path / "units_r")) == 300
            result = sfx.load(tmp_path, "r")
            with suppress(sfx.StoreError):  # Its units may have been replaced since.
                loaded.add(fingerprint(result))
    assert writer.returncode == 0
    assert seen == {written.means for written in expected}
    assert loaded and loaded <= set(expected)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_kill_at_any_step_leaves_the_old_run_or_the_new(tmp_path, versions):
    expected = [fingerprint(result) for result in versions]
    outcomes = set()  # which version was loaded, and whether other readers saw a run
    for step in itertools.count(0, 3):
        folder = tmp_path / str(step)
        versions[0].write("r", f"{folder}/")
        status = subprocess.run([sys.executable, "-c", DYING, folder, str(step)], cwd=ROOT)
        if status.returncode == 0:
            break
        assert status.returncode == -signal.SIGKILL
        number = expected.index(fingerprint(sfx.load(folder, "r")))
        stats = means(by_duckdb(folder, "subpop_stats"))
        assert stats in [written.means for written in expected]
        is_listed = len(by_duckdb(folder, "run_info")) > 0
        if is_listed:
            errors = tuple(by_duckdb(folder, "coefficients")["se"].to_pylist())
            assert (stats, errors) in [(written.means, written.errors) for written in expected]
        outcomes.add((number, is_listed))
        # The next write, of any run, completes it.
        versions[0].write("another", folder)
        assert means(by_duckdb(folder, "subpop_stats")) == expected[number].means
        assert len(by_duckdb(folder, "run_info")) == 1
        assert not list((folder / ".sfx").glob("*/*"))
    assert {(0, True), (1, False)} <= outcomes


@pytest.mark.slow
def test_writers_take_turns(tmp_path, versions):
    code = f"{IMPORTS}\nr = version(int(sys.argv[2]))\n"
    code += "for _ in range(8): r.write('r', sys.argv[1], replace=True)"
    writers = [subprocess.Popen([sys.executable, "-c", code, tmp_path, n], cwd=ROOT) for n in "01"]
    assert [writer.wait() for writer in writers] == [0, 0]
    assert fingerprint(sfx.load(tmp_path, "r")) in [fingerprint(result) for result in versions]


def test_the_layout_and_the_comments(tmp_path, versions):
    versions[0].write("r", f"{tmp_path}/new/")
    assert sorted(os.listdir(tmp_path / "new/subpop_stats")) == ["0-table.parquet", "run_r.parquet"]
    assert len(by_duckdb(tmp_path / "new", "spe")) == 0
    for name in ("spe", "run_info", "units_r"):
        schema = parquet.read_table(tmp_path / "new" / name).schema
        assert schema.metadata[b"comment"].decode().endswith(OWNERSHIP_TAG)
        assert all(field.metadata[b"comment"] for field in schema)
    sfx.drop(tmp_path / "new", "r")
    assert {file.name for file in (tmp_path / "new").glob("[!.]*/*")} == {"0-table.parquet"}


@pytest.mark.parametrize("theirs", ["spe/mine.parquet", "ape", "runs/run_r.parquet"])
def test_a_users_files_are_never_touched(tmp_path, versions, theirs):
    if "run_r" in theirs:
        versions[0].write("other", tmp_path)
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    people(3).to_parquet(tmp_path / theirs)
    before = file_contents(tmp_path)
    with pytest.raises(sfx.StoreError, match="did not make"):
        versions[0].write("r", tmp_path, replace=True)
    assert file_contents(tmp_path) == before


def test_a_duckdb_file_named_with_a_slash_stays_one(tmp_path, versions):
    versions[0].write("first", tmp_path / "results")
    versions[0].write("second", f"{tmp_path}/results/")
    assert (tmp_path / "results").is_file()
    assert sfx.runs(tmp_path / "results").count().execute() == 2


def test_a_write_or_a_drop_opens_no_more_files_among_many_runs(tmp_path, versions):
    def opened_by(action):
        files = []

        def watch(frame, event, argument):
            if event == "call" and frame.f_code is FolderJournal.open.__code__:
                files.append(frame.f_locals["file"])

        sys.setprofile(watch)
        try:
            action()
        finally:
            sys.setprofile(None)
        return {file for file in files if file.startswith("run_")}

    versions[0].write("first", tmp_path)
    for number in range(5):
        shutil.copy(tmp_path / "runs/run_first.parquet", tmp_path / f"runs/run_{number}.parquet")
    assert len(opened_by(lambda: versions[0].write("last", tmp_path))) == 2  # with the newest
    assert opened_by(lambda: sfx.drop(tmp_path, "last")) == {"run_last.parquet"}


@pytest.mark.parametrize("note", ["outdated", "absent", "garbled"])
def test_writes_stay_in_order_after_one_whose_clock_was_ahead(tmp_path, versions, note):
    """As by an earlier release, which leaves no note of its time."""
    versions[0].write("ahead", tmp_path)
    ahead = datetime.datetime(2200, 1, 1)
    path = tmp_path / "runs/run_ahead.parquet"
    rows = parquet.read_table(path)
    column = rows.column_names.index("written_at")
    parquet.write_table(rows.set_column(column, rows.field(column), [[ahead]]), path)
    if note == "absent":
        (tmp_path / ".sfx/last-write").unlink()
    elif note == "garbled":
        (tmp_path / ".sfx/last-write").write_bytes(b"\xff")

    versions[0].write("second", tmp_path)
    os.utime(path, (2**32, 2**32))  # now only the note knows of the second
    versions[0].write("third", tmp_path)
    written = parquet.read_table(tmp_path / "runs").sort_by("written_at").to_pydict()
    assert written["run"] == ["ahead", "second", "third"]
    assert len(set(written["written_at"])) == 3
