"""Folders of parts, archives, compression, and formats that are not read."""

import bz2
import gzip
import io
import json
import pickle
import sqlite3
import tarfile
import zipfile

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sfx_duck.errors import DataError, OptionError

FIRST, SECOND = b"x,g\n1,a\n2,b\n", b"x,g\n3,c\n"
BOTH = {"x": [1, 2, 3], "g": ["a", "b", "c"]}
FRAME = pd.DataFrame(BOTH)


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def zipped(files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def manifest(*names):
    return json.dumps({"entries": [{"url": f"s3://bucket/out/{name}"} for name in names]}).encode()


@pytest.fixture
def folder(tmp_path):
    def folder(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content)
        return tmp_path

    return folder


# Folders as warehouses export them. Each holds the rows of BOTH.
UNLOADS = {
    "redshift": {
        "0000_part_00.gz": gzip.compress(b""),
        "0001_part_00.gz": gzip.compress(FIRST),
        "0002_part_00.gz": gzip.compress(SECOND),
        "manifest": manifest("0000_part_00.gz", "0001_part_00.gz", "0002_part_00.gz"),
    },
    "spark": {
        "part-0.csv.zst": zstd(b"x,g\n"),
        "part-1.csv.zst": zstd(FIRST),
        "part-2.csv.lz4": pa.compress(SECOND, "lz4", asbytes=True),
        "part-3.csv.bz2": bz2.compress(b""),
        "_SUCCESS": b"",
    },
    "numbered": {"out.000": FIRST, "out.001": b"\n", "out.002": SECOND, "manifest.json": b"{}"},
    "athena": {"a.csv": FIRST, "b.csv": SECOND, "q-manifest.csv": b"s3://bucket/a.csv\n"},
    "parquet": {"0_0": b"", "0_1": FRAME.to_parquet(), "out_manifest": manifest("0_1")},
    "archives": {"1.zip": zipped({"a.csv": FIRST}), "2.zip": zipped({"a.csv": SECOND})},
}


@pytest.mark.parametrize("pattern", ["", "*"])
@pytest.mark.parametrize("name", UNLOADS)
def test_unloads(folder, load, name, pattern):
    data = load(folder(UNLOADS[name]) / pattern)
    assert data.columns == BOTH
    assert "absent" not in data.notes
    assert ("empty file" in data.notes) == (name not in ("athena", "archives"))


@pytest.mark.parametrize(
    "other",
    ["b.csv.zip", "b.dat", "b", "_b.csv", ".b.csv", "_old/b.csv", "a.csv.zst", "README.txt"],
)
def test_a_file_that_is_left_out_is_named(folder, load, other):
    data = load(folder({"a.csv": FIRST, other: SECOND}))
    assert data.columns["x"] == [1, 2]
    assert f"not read: {other.split('/')[0]!r}" in data.notes


def test_only_markers_are_left_out_in_silence(folder, load):
    files = {"a.parquet": FRAME.to_parquet(), "_SUCCESS": b"", ".a.parquet.crc": b"1"}
    assert not load(folder(files)).notes
    assert "'b.csv'" in load(folder({"b.csv": SECOND})).notes


def test_a_part_that_the_manifest_lists_and_the_folder_lacks(folder, load):
    assert "absent: 'p1'" in load(folder({"p0": FIRST, "manifest": manifest("p0", "p1")})).notes


def test_zstd_is_read_whole_or_refused(load_text):
    assert load_text(zstd(FIRST) + zstd(b"3,c\n"), "a.csv.zst").columns == BOTH
    with pytest.raises(DataError, match="Truncated"):
        load_text(zstd(b"x\n" + b"".join(b"%d\n" % i for i in range(99_999)))[:-9], "a.csv.zst")


def test_an_archive_is_read_as_a_folder(load_text):
    files = {"d/b.csv": SECOND, "d/a.csv": FIRST, "x_codebook.txt": b"About", "__MACOSX/._a": b"1"}
    data = load_text(zipped(files), "acs.zip")
    assert data.columns == BOTH
    assert "not read: 'x_codebook.txt'." in data.notes and "'a.csv', 'b.csv'" in data.notes
    assert load_text(zipped({"a.parquet": FRAME.to_parquet()}), "a.zip").columns == BOTH


def test_choosing_from_an_archive(load_text):
    archive = zipped({"d/pa.csv": FIRST, "d/pb.csv": SECOND, "d/h.csv": b"rooms\n4\n"})
    with pytest.raises(DataError, match=r"cannot be stacked.*member"):
        load_text(archive, "a.zip")
    assert load_text(archive, "a.zip", member="P*.csv").columns == BOTH
    with pytest.raises(OptionError, match=r"Did you mean 'd/h\.csv'"):
        load_text(archive, "a.zip", member="hh.csv")


def test_a_name_that_ends_in_a_space(folder, load):
    path = folder({"A.CSV ": FIRST})
    assert load(path).columns["x"] == [1, 2]
    with pytest.raises(DataError, match=r"Did you mean 'A\.CSV '"):
        load(path / "A.CSV")


def write_sqlite(path):
    database = sqlite3.connect(path)
    FRAME.to_sql("t", database)
    database.close()


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


# A function that writes each format, by a pattern for the message that refuses it.
UNSUPPORTED = {
    "SQLite.*ibis": write_sqlite,
    "tar archive": write_tar,
    "ORC.*read_orc": FRAME.to_orc,
    "Avro.*read_avro": pl.DataFrame(BOTH).write_avro,
    "pickle": lambda path: path.write_bytes(pickle.dumps(FRAME)),
    "HTML": FRAME.to_html,
    "R data.*write.csv": lambda path: path.write_bytes(gzip.compress(b"RDX3\nX\n\0\0\0\3")),
    "fixed-width.*read_fwf": lambda path: path.write_text("H20220000001\nP20220000001045\n"),
}


@pytest.mark.parametrize("message", UNSUPPORTED)
def test_a_format_that_is_not_read_is_named(tmp_path, load, message):
    UNSUPPORTED[message](tmp_path / "data")
    for path in (tmp_path / "data", tmp_path):
        with pytest.raises(DataError, match=message):
            load(path)


@pytest.mark.parametrize("name", ["X", "ORC", "Obj", "RDX2"])
def test_a_column_name_is_no_signature(load_text, name):
    assert load_text(f"{name}\n1\n").columns == {name: [1]}
