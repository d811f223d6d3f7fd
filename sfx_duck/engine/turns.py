"""A lock for each DuckDB connection, so that threads take turns on it.

A second statement on a connection silently ends the result of the first. So whoever runs a
statement holds the connection's lock, called its *turn*, until the result has been read.
"""

from __future__ import annotations

import threading
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import duckdb


class Turn:
    """A connection's lock, which its holder may take again.

    Entering it also makes the connection ready for a statement. Hold `lock` to leave it untouched.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self._connection = weakref.ref(connection)
        self.lock = threading.RLock()
        self._times_entered = 0
        # The temporary tables of engines that were garbage collected. The collector may run in the
        # middle of anyone's result, so it only lists them here, and the next turn drops them.
        self.abandoned_tables: deque[str] = deque()

    def __enter__(self) -> None:
        self.lock.acquire()
        try:
            self._times_entered += 1
            if self._times_entered == 1:
                self._make_ready()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: Any) -> None:
        self._times_entered -= 1
        self.lock.release()

    def _make_ready(self) -> None:
        connection: Any = self._connection()
        # DuckDB 2 does nothing else while a result is half read, as after the user's fetchone().
        # Its `abort` could fail their transaction. DuckDB 1 has no `complete`, and needs none.
        with suppress(duckdb.Error, AttributeError):
            connection.complete()
        while self.abandoned_tables:
            drop_temporary(connection, self.abandoned_tables.pop())


_TURNS: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, Turn] = weakref.WeakKeyDictionary()


def turn_of(connection: duckdb.DuckDBPyConnection) -> Turn:
    """The one lock of this connection."""
    return _TURNS.setdefault(connection, Turn(connection))


def drop_temporary(connection: duckdb.DuckDBPyConnection, name: str) -> None:
    """Drop one of our temporary tables or views. The name's prefix tells which it is."""
    kind = "VIEW" if name.startswith("sfx_view") else "TABLE"
    # An error may have ended the transaction, and the table with it.
    with suppress(duckdb.Error):
        connection.execute(f"DROP {kind} IF EXISTS {name}")
