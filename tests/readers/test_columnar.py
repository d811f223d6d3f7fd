"""Parquet, Arrow and Feather."""

import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from sfx_duck.errors import DataError

LEVELS = "ENUM('low', 'mid', 'high')"
FRAME = pd.DataFrame(
    {
        "size": pd.Categorical(["high", None, "low"], ["low", "mid", "high"], ordered=True),
        "x": [1.5, 2.5, 3.5],
    }
)
COLUMNS = {"size": ["high", None, "low"], "x": [1.5, 2.5, 3.5]}


def write_parquet(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream])
def test_arrow_keeps_the_order_of_levels(tmp_path, load, writer):
    table = pa.Table.from_pandas(FRAME)
    with writer(str(tmp_path / "a.arrow"), table.schema) as out:
        out.write_table(table, max_chunksize=2)
    data = load(tmp_path / "a.arrow")
    assert (data.columns, data.types["size"], data.notes) == (COLUMNS, LEVELS, "")


def test_arrow_files_are_stacked_only_if_their_types_agree(tmp_path, load):
    pd.DataFrame({"x": np.array([1.5], "float16")}).to_feather(tmp_path / "a.feather")
    pd.DataFrame({"x": np.array([2], "float16")}).to_feather(tmp_path / "b.feather")
    assert load(tmp_path / "*.feather").columns == {"x": [1.5, 2]}
    pd.DataFrame({"x": [1]}).to_feather(tmp_path / "c.feather")
    with pytest.raises(DataError, match="cannot be stacked"):
        load(tmp_path / "*.feather")


def test_parquet_is_read_in_place_with_its_levels(tmp_path, con, load):
    FRAME.to_parquet(tmp_path / "a.parquet")
    data = load(tmp_path / "a.parquet")
    assert (data.columns, data.types["size"], data.notes) == (COLUMNS, LEVELS, "")
    assert con.sql("FROM duckdb_tables()").fetchall() == []


def test_later_parquet_files_may_add_levels(tmp_path, load):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.assign(size=pd.Categorical(["huge"] * 3)).to_parquet(tmp_path / "b.parquet")
    assert load(tmp_path).types["size"] == "ENUM('low', 'mid', 'high', 'huge')"


def test_a_partitioned_folder(tmp_path, load):
    write_parquet(tmp_path / "year=2020/zip=01/part.parquet", x=[1])
    write_parquet(tmp_path / "year=2021/zip=1/part.parquet", x=[2.5], extra=["u"])
    write_parquet(tmp_path / "year=__HIVE_DEFAULT_PARTITION__/zip=a%20b/part.parquet", x=[3])
    write_parquet(tmp_path / "_temporary/part.parquet", x=[99])
    (tmp_path / "_SUCCESS").touch()
    data = load(tmp_path)
    assert data.columns == {
        "x": [1, 2.5, 3],
        "extra": [None, "u", None],
        "year": [2020, 2021, None],
        "zip": ["01", "1", "a b"],
    }
    assert "lack 'extra'" in data.notes


def test_folders_above_the_data_do_not_overwrite_its_columns(tmp_path, load):
    write_parquet(tmp_path / "x=9/data/a.parquet", x=[1])
    assert load(tmp_path / "x=9/data/a.parquet").columns == {"x": [1]}
    assert load(tmp_path / "x=9/data").columns == {"x": [1]}


def test_gzipped_parquet(tmp_path, load, load_text):
    write_parquet(tmp_path / "a.parquet", x=[1])
    packed = gzip.compress((tmp_path / "a.parquet").read_bytes())
    assert load_text(packed, "b.parquet.gz").columns == {"x": [1]}


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_only_a_named_index_is_a_column(tmp_path, load, suffix):
    frame = pd.DataFrame({"x": [1, 2, 3]}, index=[7, 2, 9])
    path = tmp_path / f"a.{suffix}"
    getattr(frame, f"to_{suffix}")(path)
    data = load(path)
    assert data.columns == {"x": [1, 2, 3]}
    assert "pandas' index" in data.notes
    getattr(frame.rename_axis("id"), f"to_{suffix}")(path)
    assert load(path).columns == {"x": [1, 2, 3], "id": [7, 2, 9]}


@pytest.mark.parametrize("writer", [pq.write_table, feather.write_feather])
def test_repeated_names(tmp_path, load, writer):
    writer(pa.table([[1], [2]], names=["x", "x"]), tmp_path / "a")
    assert load(tmp_path / "a").columns == {"x_1": [1], "x_2": [2]}
