"""The tables and views of a PostgreSQL schema: finding, creating and upgrading them."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import psycopg
import pyarrow as pa

from sfx_duck.store.backend.postgres import statements
from sfx_duck.store.backend.postgres.locks import Locks
from sfx_duck.store.backend.tables import BackendTables
from sfx_duck.store.column_types import common_type, is_list
from sfx_duck.store.destination import Purpose
from sfx_duck.store.format import LONG_TABLES, tagged
from sfx_duck.store.views import View, dashboard_views

_OBJECTS_SQL = """
SELECT relname, coalesce(obj_description(c.oid, 'pg_class'), ''),
    ARRAY(
        SELECT ARRAY[attname::text, coalesce(col_description(c.oid, attnum), '')]
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
    )
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = relnamespace WHERE nspname = %s
"""
# Tables that logical replication publishes, and whose deleted rows it could not identify.
_UNIDENTIFIED_SQL = """
SELECT DISTINCT relname FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = relnamespace
JOIN pg_publication_tables ON schemaname = nspname AND tablename = relname
WHERE nspname = %s AND relreplident = 'd'
    AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)
"""
_OWN_SEARCH_PATH_SQL = (
    "SELECT setting FROM pg_settings WHERE name = 'search_path' AND source IN ('client', 'session')"
)


class PostgresSchema(BackendTables):
    """All of the destination but its row-level tables."""

    schema: str

    @classmethod
    @contextmanager
    def open(cls, backend: Any, purpose: Purpose, schema: str) -> Iterator[BackendTables]:
        with (
            statements.without_preparing(backend.con),
            super().open(backend, purpose, schema) as destination,
        ):
            if purpose == "write":
                for (search_path,) in statements.fetch(backend.con, _OWN_SEARCH_PATH_SQL):
                    destination.connections_schema = search_path
            yield destination

    def execute(self, sql: str) -> None:
        self.backend.con.execute(sql)

    def _fetch_about_schema(self, sql: str) -> list[tuple[Any, ...]]:
        """All rows of a query whose one parameter is the schema's name."""
        return statements.fetch(self.backend.con, sql, self.schema)

    def insert(self, name: str, rows: pa.Table) -> None:
        columns = ", ".join(map(self.quoted, rows.column_names))
        statements.copy_rows(self.backend.con, f"{self.qualified(name)} ({columns})", rows)

    @property
    def locks(self) -> Locks:
        return Locks(self.backend.con, self.label, self.refresh_catalog)

    def write_lock(self) -> AbstractContextManager[None]:
        return self.locks.transaction()

    def check_rights(self) -> None:
        """Try the first steps of a write, and roll them back."""
        with self.backend.con.transaction(force_rollback=True):
            if self.is_ours("runs"):
                # Unlike a DELETE, this needs no replica identity, which the write may yet set.
                runs = self.qualified("runs")
                self.execute(f"INSERT INTO {runs} SELECT * FROM {runs} WHERE FALSE")
            else:
                with self.write_lock():
                    self.refresh_catalog()
                    # The write refuses a user's table with one of our names. It is not touched.
                    if not any(name in self.names for name in LONG_TABLES):
                        self.create_tables()
        self.refresh_catalog()

    def stored_type(self, arrow_type: pa.DataType) -> pa.DataType:
        # PostgreSQL has arrays of plain values.
        if is_list(arrow_type) and not pa.types.is_nested(arrow_type.value_type):
            return pa.list_(common_type(arrow_type.value_type))
        return common_type(arrow_type)

    # What the schema holds.

    def find_tables(self) -> dict[str, str]:
        objects = self._fetch_about_schema(_OBJECTS_SQL)
        self._column_comments = {name: dict(columns) for name, _, columns in objects}
        return {name: comment for name, comment, _ in objects}

    def column_names(self, name: str) -> list[str]:
        return list(self._column_comments[name])

    def views(self) -> dict[str, View]:
        return super().views() | dashboard_views(self.names_in_views())

    # Changes that lock readers out.

    def make_room(self, row_level_columns: Mapping[str, pa.Schema]) -> None:
        if self.is_ours("runs") and self.lacks_columns():
            self.locks.alter(self._upgrade, "the tables of an earlier release")
        for (name,) in self._fetch_about_schema(_UNIDENTIFIED_SQL):
            if self.is_ours(name):
                self.locks.alter(functools.partial(self._identify_rows, name), self.qualified(name))

    def _upgrade(self) -> None:
        self.create_tables()
        self.refresh_views(changed_tables=())

    def _identify_rows(self, name: str) -> None:
        """Without this, PostgreSQL refuses to delete from a table that a publication includes."""
        self.execute(f"ALTER TABLE {self.qualified(name)} REPLICA IDENTITY FULL")

    # Definitions.

    def create_tables(self) -> None:
        # IF NOT EXISTS would need the right to create schemas, even where this one exists.
        if not self._fetch_about_schema("SELECT 1 FROM pg_namespace WHERE nspname = %s"):
            self.execute(f"CREATE SCHEMA {self.quoted(self.schema)}")
        super().create_tables()

    def create_table(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        columns = ", ".join(map(self.column_definition, schema))
        self.execute(f"CREATE TABLE {self.qualified(name)} ({columns})")
        self._identify_rows(name)
        self.execute(self._comment_sql(f"TABLE {self.qualified(name)}", comment))
        self._comment_on_columns(name, column_comments)

    def add_column(self, name: str, field: pa.Field, comment: str) -> None:
        table = self.qualified(name)
        self.execute(f"ALTER TABLE {table} ADD COLUMN {self.column_definition(field)}")
        self._comment_on_columns(name, {field.name: comment})

    def write_view(self, name: str, view: View) -> None:
        # A view that is replaced may only gain columns, and only at its end.
        columns = self._column_comments.get(name, {}) | dict(view.column_comments)
        self.execute(
            f"CREATE OR REPLACE VIEW {self.qualified(name)} AS SELECT "
            f"{', '.join(map(self.quoted, columns))} FROM ({view.sql_in('postgres')}) AS found"
        )
        self.execute(self._comment_sql(f"VIEW {self.qualified(name)}", tagged(view.comment)))
        self._comment_on_columns(name, columns)

    def _comment_on_columns(self, name: str, comments: Mapping[str, str]) -> None:
        """In one round trip."""
        commands = [
            self._comment_sql(f"COLUMN {self.qualified(name)}.{self.quoted(column)}", comment)
            for column, comment in comments.items()
        ]
        if commands:
            self.execute("; ".join(commands))
        self._column_comments.setdefault(name, {}).update(comments)

    def _comment_sql(self, target: str, comment: str) -> str:
        return f"COMMENT ON {target} IS {psycopg.sql.quote(comment, self.backend.con)}"
