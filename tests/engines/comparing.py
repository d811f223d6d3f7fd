"""Test data for the engines, and comparisons of the results that two engines give."""

import math
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import KEY
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from tests.support import people, table

# Engines give rows in any order, so tables are sorted by whichever of these they have.
_SORT_COLUMNS = [
    "population", "affected", "variable", "level", "sfx_population", "sfx_tau", "id", "name",
]  # fmt: skip
# They record where and when a result was made.
_TABLES_THAT_DIFFER = {"runs", "charts"}


def survey(n=600):
    """`people`, with a text key, clusters, text that is awkward in SQL, and missing values."""
    rng = np.random.default_rng(n)
    rows = people(n)
    rows["name"] = [f"person {number}" for number in rng.permutation(n)]
    rows["school"] = rng.integers(0, n // 10, n)
    rows["town"] = rng.choice(["Ås", "O'Fallon", "a\\b", "${x}"], n)
    rows["gappy"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    return rows


def shuffled(rows):
    return rows.sample(frac=1, random_state=1)


def parquet_files(rows, folder, files=1):
    """Write the rows, in their order, to so many files in a folder. Returns the folder."""
    if not isinstance(rows, pa.Table):
        rows = pa.Table.from_pandas(rows, preserve_index=False)
    rows_per_file = math.ceil(len(rows) / files)
    for index in range(files):
        file_rows = rows.slice(index * rows_per_file, rows_per_file)
        pq.write_table(file_rows, folder / f"{index:02}.parquet", row_group_size=5000)
    return folder


def assert_same(actual, expected):
    """Two results have the same tables, but for the note that columns were copied."""
    assert list(actual.tables) == list(expected.tables)
    for name in set(expected.tables) - _TABLES_THAT_DIFFER:
        rows = table(actual, name)
        if name == "notes":
            rows = rows[~rows.note.str.contains("were copied from")]
        assert_same_rows(rows, table(expected, name), name)


def assert_same_rows(actual, expected, name="rows"):
    """Two data frames have the same rows, in any order and up to rounding."""
    assert len(expected) or name == "notes"
    sort_columns = [column for column in _SORT_COLUMNS if column in expected]
    actual = actual.sort_values(sort_columns, kind="stable").reset_index(drop=True)
    expected = expected.sort_values(sort_columns, kind="stable").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        actual, expected, check_dtype=False, rtol=1e-6, atol=1e-9, obj=name
    )


def count_copies(connection):
    """A source that had to be copied is a temporary table."""
    return len(connection.sql("FROM duckdb_tables() WHERE temporary"))


def eventually(condition):
    """Whether something in the background makes `condition` true. It gives up after a minute."""
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.1)
    return False


def staged_rows(data, count, batch_rows):
    """An engine, and its staged rows whose key is the column `id`."""
    engine = open_source(data, Workers(2, False), None)
    sql = f"SELECT id AS {KEY} FROM ({engine.source.sql}) AS source"
    return engine, engine.stage(Staging(sql, None, count, batch_rows))
