"""Make or refresh a table or view of scored rows, without holding up its readers."""

from __future__ import annotations

import functools
from typing import Any

from sfx_duck.store.backend.postgres.locks import Locks


def save_in_postgres(connection: Any, target: str, query: str, is_view: bool, exists: bool) -> None:
    """Give the table or view `target`, a quoted name, the rows of `query`."""
    if is_view:
        replace = functools.partial(
            connection.execute, f"CREATE OR REPLACE VIEW {target} AS {query}"
        )
        Locks(connection, "the postgres database").alter(replace, target)
        return
    with connection.transaction():
        if exists:
            # This keeps out only writers. Two refreshes at once would each add all the rows.
            connection.execute(f"LOCK TABLE {target} IN SHARE ROW EXCLUSIVE MODE")
            connection.execute(f"DELETE FROM {target}")
            connection.execute(f"INSERT INTO {target} {query}")
        else:
            connection.execute(f"CREATE TABLE {target} AS {query}")
            # Otherwise its rows could not be deleted once a publication includes it.
            connection.execute(f"ALTER TABLE {target} REPLICA IDENTITY FULL")
