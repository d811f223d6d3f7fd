"""What `open_file` does for every format: paths, options, errors and cleaning up."""

import random
import subprocess
import sys
import tempfile

import pandas as pd
import pytest

from sfx_duck.errors import DataError, OptionError
from sfx_duck.readers import open_file
from sfx_duck.readers.formats import FORMATS


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_existing_name_is_not_a_glob(tmp_path, load, suffix):
    for name, value in [("it's [1]", 1), ("it's 1", 2)]:
        frame = pd.DataFrame({"x": [value]})
        getattr(frame, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)
    assert load(tmp_path / f"it's [1].{suffix}").columns == {"x": [1]}


def test_the_query_outlives_the_working_folder(tmp_path, con, monkeypatch):
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "a.parquet")
    monkeypatch.chdir(tmp_path)
    query = open_file(con, "a.parquet").query
    monkeypatch.chdir(tmp_path.parent)
    assert con.sql(query).fetchall() == [(1,)]


def test_paths_that_hold_no_data(tmp_path, load):
    with pytest.raises(DataError, match="holds no data files"):
        load(tmp_path)
    (tmp_path / "wages.csv").touch()
    for path, message in [
        (tmp_path / "wages.csv", "is empty"),
        (tmp_path / "wage.csv", "Did you mean 'wages.csv'"),
        (tmp_path / "*.dta", "No file matches"),
        ("s3://bucket/a.parquet", "pass the relation"),
    ]:
        with pytest.raises(DataError, match=message):
            load(path)


@pytest.mark.parametrize("format", FORMATS)
def test_noise_is_refused_in_every_format(load_text, format):
    with pytest.raises(DataError):
        load_text(random.Random(1).randbytes(2000), f"a{FORMATS[format].suffixes[0]}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encodng": "utf-8"}, "Did you mean 'encoding'"),
        ({"encoding": "base64"}, "cannot be 'base64'"),
        ({"skip": "-1"}, "cannot be '-1'"),
        ({"delimiter": "ab"}, "cannot be 'ab'"),
        ({"sheet": "One"}, "does not apply to csv"),
        ({"text": "wag"}, "Did you mean 'wage'"),
    ],
)
def test_bad_options(load_text, options, message):
    with pytest.raises(OptionError, match=message):
        load_text("wage\n1\n", **options)


def test_only_the_result_is_left_behind(tmp_path, con, load, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (tmp_path / "a.csv").write_text("x,y\n1,2\n", encoding="utf-16")
    (tmp_path / "b.csv").write_text("x,y\n1,2\n3,4,5\n", encoding="utf-16")
    with pytest.raises(DataError):
        load(tmp_path / "*.csv")
    assert con.sql("FROM duckdb_tables()").fetchall() == []
    load(tmp_path / "a.csv")
    assert con.sql("SELECT temporary FROM duckdb_tables()").fetchall() == [(True,)]
    assert list(scratch.iterdir()) == []


def test_importing_is_light_and_a_missing_extra_is_named(tmp_path):
    (tmp_path / "a.dta").write_text("<stata_dta>")
    program = """
import sys
from sfx_duck.readers import open_file
assert not {"duckdb", "pyarrow", "numpy"} & set(sys.modules)
import duckdb
sys.modules["pyreadstat"] = None  # Python's way to make an import fail.
open_file(duckdb.connect(), sys.argv[1])
"""
    command = [sys.executable, "-c", program, str(tmp_path / "a.dta")]
    assert "sfx-duck[stats-files]" in subprocess.run(command, capture_output=True, text=True).stderr
