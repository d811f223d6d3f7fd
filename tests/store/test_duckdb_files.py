"""A DuckDB file that another program holds, or that a newer DuckDB made."""

import shlex
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack

import duckdb
import pytest

import sfx_duck as sfx
from sfx_duck.api import invocation
from sfx_duck.cli import main
from tests.store.helpers import PATIENCE, held_by_another_process
from tests.support import people, table


def test_a_lock_that_goes_is_waited_for(path, results, monkeypatch):
    monkeypatch.setattr(PATIENCE, 300)
    with ExitStack() as holding:
        holding.enter_context(held_by_another_process(path, read_only=True))
        threading.Timer(0.5, holding.close).start()
        results["spe"].write("r", path)
    assert table(sfx.load(path, "r"), "spe").equals(table(results["spe"], "spe"))


def run_advised_command(message):
    """Run the command that an error's message ends with."""
    assert main(shlex.split(message.partition("run: sfx-duck ")[2])) == 0


@pytest.mark.extended
def test_a_lock_that_stays_costs_no_result(path, results, monkeypatch):
    monkeypatch.setattr(PATIENCE, 0)
    with held_by_another_process(path):
        for _ in range(2):
            with pytest.raises(sfx.StoreError, match=r"locked.*into.*not lost") as raised:
                results["subpop"].write("it's", path, draws=True)
    assert len(list(path.parent.glob("runs.unsaved-*"))) == 1
    run_advised_command(str(raised.value))
    assert len(table(sfx.load(path, "it's"), "units")) == 600


@pytest.mark.extended
@pytest.mark.parametrize("into", ["", "--into other.duckdb"])
def test_a_dashboard_may_open_the_file_during_an_analysis(tmp_path, monkeypatch, capsys, into):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(PATIENCE, 0)
    for name in ("data.duckdb", "other.duckdb"):
        with duckdb.connect(name) as con:
            con.from_df(people()).create("people")
    target = "other.duckdb" if into else "data.duckdb"
    compute = invocation.Invocation.compute
    with ExitStack() as dashboard:

        def opening_meanwhile(self, data):
            dashboard.enter_context(held_by_another_process(target, read_only=True))
            return compute(self, data)

        monkeypatch.setattr(invocation.Invocation, "compute", opening_meanwhile)
        line = f"subpop data.duckdb y~d*x --table people --var d --draws 5 --run r {into}"
        assert main([*line.split(), "--write-weights"]) == 1
    run_advised_command(capsys.readouterr().err)
    with duckdb.connect(target) as con:
        joined = "SELECT count(*) FROM sfx.units_r JOIN sfx.weights_r USING (id)"
        assert con.sql(joined).fetchall() == [(600,)]


@pytest.mark.slow
def test_commands_at_once_share_a_new_file(tmp_path):
    people().to_parquet(tmp_path / "p.parquet")
    module = PATIENCE.rpartition(".")[0]
    code = f"import sys, sfx_duck.cli, {module}; {PATIENCE} = 300; sys.exit(sfx_duck.cli.main())"
    line = f"spe {tmp_path}/p.parquet y~d*x --var d --draws 5 --into {tmp_path}/o.duckdb --run"
    command = [sys.executable, "-c", code, *line.split()]
    writers = [subprocess.Popen([*command, run], stdout=subprocess.DEVNULL) for run in "abc"]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert sorted(sfx.runs(tmp_path / "o.duckdb").run.to_list()) == ["a", "b", "c"]


def test_a_new_file_is_in_a_format_of_duckdb_1(tmp_path, results):
    path = tmp_path / "new.duckdb"
    for run in "ab":
        results["subpop"].write(run, path)
    with duckdb.connect(path) as con:
        formats = "SELECT tags['storage_version'] FROM duckdb_databases() WHERE path IS NOT NULL"
        assert con.sql(formats).fetchall()[0][0].startswith("v1.")
    assert list(tmp_path.iterdir()) == [path]


def write_file_of_newer_duckdb(path):
    """An empty file with DuckDB 2's headers, but a storage version that no release has yet."""

    def block(content):
        """4,096 bytes: DuckDB's checksum, and then the padded content."""
        content = content.ljust(4088, b"\0")
        checksum = 5381
        for (word,) in struct.iter_unpack("<Q", content):
            checksum ^= word * 0xBF58476D1CE4E5B9 % 2**64
        return struct.pack("<Q", checksum) + content

    header = block(struct.pack("<QqqQQQQ", 0, -1, -1, 0, 262144, 2048, 200))
    path.write_bytes(block(b"DUCK" + struct.pack("<Q", 999)) + header + header)


def test_a_file_of_a_newer_duckdb_says_so(tmp_path, results, capsys):
    path = tmp_path / "new.duckdb"
    write_file_of_newer_duckdb(path)
    before = path.read_bytes()
    too_old = f"DuckDB {duckdb.__version__} here is too old"
    for attempt in (lambda: sfx.load(path, "r"), lambda: results["spe"].write("r", path)):
        with pytest.raises(sfx.StoreError, match=too_old):
            attempt()
    for line in (f"spe {path} y~d --var d --table t", f"sql {path} -c FROM(t)", f"runs {path}"):
        assert main(line.split()) == 1
        message = capsys.readouterr().err
        assert too_old in message and "rights" not in message
    assert path.read_bytes() == before
