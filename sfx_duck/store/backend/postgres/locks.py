"""Writers wait for each other on an advisory lock, and readers wait for nobody.

Adding a column locks its table against readers until the transaction ends, and even waiting for
that lock makes new readers queue. So columns are added before a write, in short transactions of
their own, which give up their place in the queue at once and try again.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import psycopg

from sfx_duck.errors import StoreError
from sfx_duck.store.backend.postgres.statements import fetch
from sfx_duck.store.destination import WRITE_ELSEWHERE, say_waiting

# An advisory lock is named by any number of eight bytes that its users agree on.
_WRITE_LOCK_ID = int.from_bytes(b"sfx-duck")
# How long readers may queue behind one try to lock a table, and the pause before the next.
_LOCK_TIMEOUT = "50ms"
_RETRY_SECONDS = 0.2
# How many seconds we try to make a change that a write needs.
_PATIENCE = 300.0


@dataclass(frozen=True)
class Locks:
    """Those of one psycopg connection."""

    connection: Any
    label: str  # how a message names the database
    # Called when another writer may have changed the tables, or when our own change was undone.
    refresh_catalog: Callable[[], None] = lambda: None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A transaction that holds the writers' lock. Within a user's, it is a savepoint."""
        with self.connection.transaction():
            [(is_locked,)] = fetch(
                self.connection, f"SELECT pg_try_advisory_xact_lock({_WRITE_LOCK_ID})"
            )
            if not is_locked:
                say_waiting(f"another write to {self.label} to end")
                self.connection.execute(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK_ID})")
            yield

    def alter(self, change: Callable[[], None], what: str) -> None:
        """Make a change that the write needs. `what` names the altered tables, for messages."""
        if not self.try_to_alter(change, what, _PATIENCE):
            raise StoreError(
                f"Cannot alter {what} in {self.label}: a reader has kept a transaction open for "
                f"{_PATIENCE:g} seconds. End that and write again, or {WRITE_ELSEWHERE}."
            )

    def try_to_alter(self, change: Callable[[], None], what: str, patience: float) -> bool:
        """Make the change in a moment when no reader has its tables. False if none comes."""
        deadline = time.monotonic() + patience
        has_said = False
        while not self._alter_at_once(change):
            if time.monotonic() >= deadline:
                return False
            if not has_said:
                say_waiting(f"the readers of {what} to finish, in order to alter it")
                has_said = True
            time.sleep(_RETRY_SECONDS)
        return True

    def _alter_at_once(self, change: Callable[[], None]) -> bool:
        set_timeout = "SELECT set_config('lock_timeout', %s, true)"
        try:
            with self.transaction():
                self.refresh_catalog()
                [(usual_timeout,)] = fetch(self.connection, "SHOW lock_timeout")
                fetch(self.connection, set_timeout, _LOCK_TIMEOUT)
                change()
                fetch(
                    self.connection, set_timeout, usual_timeout
                )  # for the rest of a longer transaction
        except psycopg.errors.LockNotAvailable:
            self.refresh_catalog()
            return False
        return True
