"""Locks, full disks, threads and pickles."""

import os
import pickle
import resource
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import duckdb
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import sfx_duck as sfx
from tests.store.helpers import rows
from tests.support import ROOT, people, table


def is_locked(path):
    code = f"import duckdb; duckdb.connect({str(path)!r})"
    return b"lock" in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr


@pytest.mark.extended
@pytest.mark.parametrize("is_attached", [True, False])
def test_no_call_releases_the_lock(results, path, is_attached):
    con = duckdb.connect(":memory:" if is_attached else path)
    if is_attached:
        con.execute(f"ATTACH '{path}' AS runs")
    link = path.with_name("link.duckdb")
    os.link(path, link)
    for data in (path, link, f"{path.parent}/*"):
        with pytest.raises(sfx.DataError, match="a database that this program has open"):
            sfx.fit("y ~ d", data, var="d")
    results["subpop"].write("second", into=path)
    results["spe"].write("third", into=link)
    assert len(table(sfx.load(path, "second"), "units")) == 600
    assert is_locked(path)
    assert rows(con, "SELECT count(DISTINCT run) FROM runs.sfx.runs") == [(3,)]
    assert rows(con, "SELECT current_database()") == [("memory" if is_attached else "runs",)]


@pytest.mark.extended
@pytest.mark.parametrize("room", [0, 5_000, 13_000, 100_000])
def test_a_full_disk_does_not_block_the_retry(results, tmp_path, room):
    """A limit of `room` bytes on the size of a file stands in for a full disk."""
    path = tmp_path / "new.duckdb"
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, hard_limit))
    try:
        with pytest.raises(sfx.StoreError):
            results["subpop"].write("r", into=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft_limit, hard_limit))
        signal.signal(signal.SIGXFSZ, handler)
    results["subpop"].write("r", into=path)
    assert len(table(sfx.load(path, "r"), "units")) == 600


def test_an_empty_file_becomes_the_database(results, tmp_path):
    path = tmp_path / "left.duckdb"
    path.touch()
    results["spe"].write("r", into=path)
    assert table(sfx.load(path, "r"), "spe").equals(table(results["spe"], "spe"))


@pytest.mark.extended
@pytest.mark.parametrize("shared", ["connection", "fit"])
def test_threads_take_turns(shared):
    con = duckdb.connect()
    con.from_df(people()).create("t")
    shared_fit = sfx.fit("y ~ d * x", con.table("t"), var="d", draws=5)
    blas = threadpool_info()
    relation = con.table("t")

    def analyse_and_write(number):
        fit = shared_fit if shared == "fit" else sfx.fit("y ~ d * x", relation, var="d", draws=5)
        with suppress(sfx.DataError):
            fit.ca(variables=["ln(x - x)"])
        result = fit.subpop(variables=["w" if number % 2 else "z"])
        result.write(f"r{number}", weights=True)
        return table(result, "units").sort_values("id").sfx_effect.tolist()

    with ThreadPoolExecutor(4) as pool:
        effects = list(pool.map(analyse_and_write, range(8)))
    expected = table(shared_fit.subpop(), "units").sort_values("id").sfx_effect.tolist()
    assert effects == [expected] * 8
    assert rows(con, "SELECT count(*) FROM sfx.runs") == [(8,)]
    assert threadpool_info() == blas


BUSY_NEIGHBOUR = """
import duckdb, time, sfx_duck as sfx
from concurrent.futures import ThreadPoolExecutor
from tests.support import people
con = duckdb.connect()
con.from_df(people()).create("t")
work = lambda: sfx.subpop("y ~ d * x", con.table("t"), var="d", draws=5).write("r", weights=True)
writing = ThreadPoolExecutor().submit(work)
while not writing.done():
    con.table("t")
    time.sleep(0.001)
writing.result()
"""


@pytest.mark.skipif(duckdb.__version__ >= "2", reason="DuckDB 2 refuses a second thread's call")
def test_a_thread_that_makes_relations_does_not_hang_a_write():
    subprocess.run([sys.executable, "-c", BUSY_NEIGHBOUR], cwd=ROOT, check=True, timeout=300)


@pytest.mark.extended
@pytest.mark.parametrize("row_id", [None, "id"])
def test_a_result_pickles_without_its_source(tmp_path, row_id):
    con = duckdb.connect()
    con.from_df(people().astype({"g": "category"})).create("t")
    fit = sfx.fit("y ~ d * x + g", con.table("t"), var="d", draws=5, row_id=row_id)
    result = fit.subpop()
    expected = {name: table(result, name) for name in result.tables}
    pickled = pickle.dumps(result)
    chart = result.chart().to_dict()
    with pytest.raises(sfx.SfxError, match="Pickle its results"):
        pickle.dumps(fit)
    con.close()
    copy = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    assert str(copy) == str(result) and copy.chart().to_dict() == chart
    for name, frame in expected.items():
        pd.testing.assert_frame_equal(table(copy, name), frame)
    copy.write("r", into=tmp_path / "r.duckdb", draws=True)
    assert len(table(sfx.load(tmp_path / "r.duckdb", "r"), "units")) == 600


# Prints by how many megabytes a write raises the peak of memory.
MANY_DRAWS = """
import duckdb, resource, sfx_duck as sfx
from tests.support import people
fit = sfx.fit("y ~ d * x", people(100), var="d", draws=2000)
result = fit.spe()
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
result.write("r", into=duckdb.connect(), weights=True)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024)
"""


@pytest.mark.extended
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss is in other units")
def test_many_weight_columns_take_little_memory():
    assert int(subprocess.check_output([sys.executable, "-c", MANY_DRAWS], cwd=ROOT)) < 300
