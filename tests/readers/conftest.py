"""Fixtures that open a file and return its columns, types and notes as plain Python values."""

import dataclasses

import duckdb
import pytest

from sfx_duck.readers import open_file


@dataclasses.dataclass
class Loaded:
    columns: dict[str, list]
    types: dict[str, str]
    notes: str  # All of them, joined by spaces.


@pytest.fixture
def con():
    # No reader may lean on an extension that has to be downloaded.
    settings = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with duckdb.connect(config=settings) as connection:
        yield connection


@pytest.fixture
def load(con):
    """A function that reads a path, with read options as keyword arguments."""

    def load(path, **options):
        opened = open_file(con, path, options)
        relation = con.sql(opened.query)
        rows = relation.fetchall()
        columns = {}
        for position, name in enumerate(relation.columns):
            columns[name] = [row[position] for row in rows]
        types = dict(zip(relation.columns, map(str, relation.types), strict=True))
        return Loaded(columns, types, " ".join(opened.notes))

    return load


@pytest.fixture
def load_text(tmp_path, load):
    """Like `load`, for text or bytes that it first writes to a file."""

    def load_text(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(path, **options)

    return load_text
