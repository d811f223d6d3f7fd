import shlex

import duckdb
import pytest

from sfx_duck.cli import main
from tests.support import people


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with people.parquet and the table `people` in data.duckdb."""
    monkeypatch.chdir(tmp_path)
    frame = people().assign(village=lambda f: f.id // 10, rw1=lambda f: f.z, rw2=lambda f: f.w)
    frame.to_parquet("people.parquet")
    with duckdb.connect("data.duckdb") as con:
        con.from_df(frame).create("people")
    return tmp_path


@pytest.fixture
def command(folder, capsys):
    """Run a command line, check its exit status, and give all that it printed."""

    def run(line, status=0):
        try:
            actual_status = main(shlex.split(line))
        except SystemExit as exit:
            actual_status = exit.code
        printed = "".join(capsys.readouterr())
        assert actual_status == status, printed
        return printed

    return run
