"""A schema of a DuckDB database, as a destination for runs.

A write is one transaction, and changes rows in place. `schema.py` has the long tables, and this
module adds the row-level ones. Beyond the tables that every destination has, this one gets views
(`views.py`) and a scoring macro for each run (`macros.py`).
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from sfx_duck.engine.duck import arrow_view, embedded, with_types
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.queries import Query
from sfx_duck.engine.workers import Workers
from sfx_duck.sqltext import quote, scratch_name
from sfx_duck.store.destination import Purpose, ScoringInputs
from sfx_duck.store.duck import macros
from sfx_duck.store.duck.attached import (
    Choice,
    DataHome,
    catalog_for_data,
    catalog_with_runs,
    current_catalog,
)
from sfx_duck.store.duck.connecting import as_store_error, connected, connection_in, is_new_file
from sfx_duck.store.duck.indexes import index_definitions
from sfx_duck.store.duck.schema import DuckSchema
from sfx_duck.store.duck.views import write_views
from sfx_duck.store.format import (
    row_level_comments,
)
from sfx_duck.store.names import WeightTables

# For the message "Cannot ...".
_ACTIONS = {
    "read": "read the runs",
    "check": "write the run",
    "write": "write the run",
    "drop": "drop the run",
}


@contextmanager
def open_database(into: Any, purpose: Purpose, schema: str) -> Iterator[Database]:
    """Open a path or a connection. A file is read-only where that will do, and is closed after."""
    is_write = purpose in ("check", "write")
    home = into if isinstance(into, DataHome) else None
    if home is not None:
        into = home.connection
    if purpose == "check" and is_new_file(into):
        # Check a stand-in: removing a trial file could take another writer's run with it.
        into = embedded(threads=1)
    with (
        as_store_error(_ACTIONS[purpose]),
        connected(
            into, for_writing=purpose != "read", create=is_write, offer_into=is_write, wait=True
        ) as connection,
    ):
        if home is not None and is_write:
            choice = catalog_for_data(home, schema)
        elif is_write:
            choice = Choice(current_catalog(connection))
        else:
            choice = Choice(catalog_with_runs(connection, schema))
        database = Database(connection, connection_in(into) is not None, schema, choice.catalog)
        if choice.warning is not None:
            database.warnings += (choice.warning,)
        if is_write:
            database.check_writable()
        yield database


class Database(DuckSchema):
    """A DuckDB schema with all that a run has."""

    has_views = True
    runs_queries = True

    # The row-level tables, which belong to one run.

    def query_in_place(self, name: str) -> Query:
        engine = DuckEngine(self.connection, Workers(1, progress=False))
        return Query(engine, f"SELECT * FROM {self.qualified(name)}")

    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        name = scratch_name("new")
        create = f"CREATE TABLE {self.qualified(name)} AS"
        if isinstance(rows, pa.Table):
            with arrow_view(self.connection, rows, self.stays_open) as view:
                self.execute(f"{create} SELECT * FROM {view}")
        elif getattr(rows.engine, "connection", None) is self.connection:
            self.execute(f"{create} {rows.sql}")
        else:
            # The rows come from another database through Arrow, which lacks some of the types.
            types = rows.engine.types(rows.sql)
            with arrow_view(self.connection, rows.engine.stream(rows.sql)) as view:
                self.execute(f"{create} {with_types(view, types)}")
        return name

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        table, draft_table = self.qualified(name), self.qualified(draft)
        is_table = name in self.names and not self.is_view(name)
        if is_table and self._column_types(name) == self._column_types(draft):
            self.empty(name)
            self.execute(f"INSERT INTO {table} FROM {draft_table}; DROP TABLE {draft_table}")
            return
        # DuckDB alters no column under an index. But it has no grants, and views find a table by
        # its name. So within our transaction, a new table with the same indexes is as good.
        indexes = index_definitions(self, name)
        if name in self.names:
            self.drop(name)
        self.execute(f"ALTER TABLE {draft_table} RENAME TO {quote(name)}")
        self._comment_on_row_level("TABLE", name, comment)
        for definition in indexes:
            self.execute(definition)

    def empty(self, name: str) -> None:
        if not self.is_view(name):
            self.execute(f"DELETE FROM {self.qualified(name)}")

    def _column_types(self, name: str) -> list[tuple[str, str]]:
        described = self.fetch(f"DESCRIBE {self.qualified(name)}")
        return [(column, sql_type) for column, sql_type, *_ in described]

    def create_weights_view(self, tables: WeightTables, draws: int, comment: str) -> None:
        weight_columns = ", ".join(
            f"sfx_weight * sfx_multipliers[{draw}] AS sfx_w{draw}" for draw in range(1, draws + 1)
        )
        if tables.weights in self.names:
            self.drop(tables.weights)
        self.execute(
            f"CREATE VIEW {self.qualified(tables.weights)} AS SELECT r.*, {weight_columns} "
            f"FROM {self.name_in_view(tables.rows)} AS r "
            f"JOIN {self.name_in_view(tables.multipliers)} AS m USING (sfx_unit)"
        )
        self._comment_on_row_level("VIEW", tables.weights, comment)

    def _comment_on_row_level(self, kind: str, name: str, comment: str) -> None:
        columns = [column for column, _ in self._column_types(name)]
        columns.sort(key=_comment_priority)
        self.set_comments(kind, name, comment, row_level_comments(columns))

    def drop(self, name: str) -> None:
        kind = self._kinds.pop(name)
        self.execute(f"DROP {kind} {self.qualified(name)}")
        del self._columns[name]

    # The macro and the views.

    def replace_macro(
        self, run: str, old_name: str | None, scoring: ScoringInputs | None
    ) -> str | None:
        return macros.replace_macro(self, run, old_name, scoring)

    def refresh_views(self, changed_tables: Collection[str]) -> None:
        write_views(self, changed_tables, rewrite_all=self._has_added_columns)


def _comment_priority(column: str) -> int:
    """Where not all columns can get a comment, those that explain themselves come last."""
    if re.fullmatch(r"sfx_w\d+", column):
        return 2  # the weight in one draw
    if not column.startswith("sfx_"):
        return 1  # copied from the user's data
    return 0
