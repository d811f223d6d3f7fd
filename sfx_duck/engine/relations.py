"""Find the connection that a DuckDB relation belongs to, which the relation does not tell."""

from __future__ import annotations

import gc
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import duckdb


def connection_of(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyConnection | None:
    """None if the program has kept no reference to it."""
    tried: set[int] = set()
    for candidate in _nearest_first():
        if type(candidate) is duckdb.DuckDBPyConnection and id(candidate) not in tried:
            tried.add(id(candidate))
            # DuckDB refuses to combine relations of two connections. Nothing is executed.
            with suppress(duckdb.Error):
                relation.project("1").union(candidate.values([1]))
                return candidate
    return None


def _nearest_first() -> Iterator[Any]:
    frame = inspect.currentframe()
    while frame is not None:
        yield from [*frame.f_locals.values(), *frame.f_globals.values()]
        frame = frame.f_back
    yield duckdb.default_connection()
    for holder in gc.get_objects():
        yield from gc.get_referents(holder)
