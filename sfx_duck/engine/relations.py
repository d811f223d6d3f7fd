"""Find the DuckDB connections that the user's program holds.

DuckDB tells neither which connection a relation belongs to, nor which connections are open. So we
look for them: first in the variables of the calling functions, which is quick, and then among all
objects that the garbage collector knows.
"""

from __future__ import annotations

import gc
import inspect
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress

import duckdb

from sfx_duck.engine.turns import turn_of


def connections() -> Iterator[duckdb.DuckDBPyConnection]:
    """Every connection that the program refers to, those of the callers first."""
    return _connections_among(itertools.chain(_callers_variables(), _all_objects()))


def connection_of(relation: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyConnection | None:
    """The connection that made a relation. None if the program has kept no reference to it."""
    for objects in (_callers_variables(), _all_objects()):
        owner = _find_owner(relation, _connections_among(objects))
        if owner is not None:
            return owner
    return None


def _find_owner(
    relation: duckdb.DuckDBPyRelation, candidates: Iterable[duckdb.DuckDBPyConnection]
) -> duckdb.DuckDBPyConnection | None:
    # Asking a connection in the middle of another thread's statement can hang both. So ask only
    # under its lock, and wait for a busy connection only if no idle one is the owner.
    busy = []
    for candidate in candidates:
        lock = turn_of(candidate).lock
        if not lock.acquire(blocking=False):
            busy.append(candidate)
            continue
        try:
            if _owns(candidate, relation):
                return candidate
        finally:
            lock.release()
    for candidate in busy:
        with turn_of(candidate).lock:
            if _owns(candidate, relation):
                return candidate
    return None


def _owns(connection: duckdb.DuckDBPyConnection, relation: duckdb.DuckDBPyRelation) -> bool:
    # DuckDB refuses to combine relations of two connections before it looks at their columns. So
    # an error about the columns (a BinderException) shows that the connection is the same.
    try:
        one_row = connection.values([1])
        with suppress(duckdb.BinderException):
            relation.union(one_row)
    except duckdb.Error:
        return False
    return True


def _connections_among(objects: Iterable[object]) -> Iterator[duckdb.DuckDBPyConnection]:
    """Each connection once."""
    seen_ids: set[int] = set()
    for candidate in objects:
        if type(candidate) is duckdb.DuckDBPyConnection and id(candidate) not in seen_ids:
            seen_ids.add(id(candidate))
            yield candidate


def _callers_variables() -> Iterator[object]:
    """The locals and globals of each function on the stack, and DuckDB's default connection."""
    frame = inspect.currentframe()
    while frame is not None:
        yield from [*frame.f_locals.values(), *frame.f_globals.values()]
        frame = frame.f_back
    yield duckdb.default_connection()


def _all_objects() -> Iterator[object]:
    """Whatever any object that the garbage collector tracks refers to."""
    for holder in gc.get_objects():
        yield from gc.get_referents(holder)
