"""Runs in a SQLite database, whose tables are named `sfx_spe`, ... since it has no schemas.

A write is one transaction. Ibis would commit in the middle of it, and reads a table whole, so this
module uses the driver itself.

SQLite has no COMMENT statement, but keeps the text of each definition. So our comments are SQL
comments within it, and a table's own comment is at the end of the first line.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import pyarrow as pa

from sfx_duck.store.backend.tables import BackendTables, rows_per_chunk
from sfx_duck.store.column_types import common_type
from sfx_duck.store.destination import WRITE_ELSEWHERE, LockedError
from sfx_duck.store.format import RUN_KEY, tagged
from sfx_duck.store.views import View

# SQLite keeps a column's declared type as it was written, so it tells us how to read the values.
_ARROW_TYPES = {
    "TEXT": pa.string(),
    "INTEGER": pa.int64(),
    "REAL": pa.float64(),
    "BOOLEAN": pa.bool_(),
    "BLOB": pa.binary(),
    "DATE": pa.date32(),
    "TIMESTAMP": pa.timestamp("us"),
    "TIMESTAMPTZ": pa.timestamp("us", "UTC"),
}
_DECLARED_TYPES = {arrow_type: declared for declared, arrow_type in _ARROW_TYPES.items()}
_DIGITS_OF_A_DOUBLE = 15
_NO_LIMIT = -1


class SQLite(BackendTables):
    """A SQLite database as a destination."""

    has_schemas = False

    def execute(self, sql: str) -> None:
        self.backend.con.execute(sql)

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """The write's transaction, which holds the lock. Within a user's, it is a savepoint."""
        if self.backend.con.in_transaction:
            begin, commit = "SAVEPOINT sfx", "RELEASE sfx"
            rollback = ["ROLLBACK TO sfx", "RELEASE sfx"]
        else:
            begin, commit = "BEGIN IMMEDIATE", "COMMIT"
            rollback = ["ROLLBACK"]
        with self._reporting_locks():
            self.execute(begin)
            try:
                yield
                self.execute(commit)
            except BaseException:
                # After some failures, such as a full disk, SQLite has rolled back by itself.
                with suppress(sqlite3.Error):
                    for statement in rollback:
                        self.execute(statement)
                raise

    @contextmanager
    def _reporting_locks(self) -> Iterator[None]:
        """Raise LockedError if the file is busy. SQLite has waited for five seconds by then."""
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            # The first database listed is the main one.
            _, _, path = self.backend.con.execute("PRAGMA database_list").fetchall()[0]
            raise LockedError(
                f"{path!r} is locked: another program is using it. "
                f"Try again, or {WRITE_ELSEWHERE}.",
                path,
            ) from error

    def qualified(self, name: str) -> str:
        # A temporary table would hide the bare name.
        return f"main.{super().qualified(name)}"

    def find_tables(self) -> dict[str, str]:
        with self._reporting_locks():
            objects = self.backend.con.execute("SELECT lower(name), sql FROM main.sqlite_master")
        prefix = self.prefix.lower()
        comments = {}
        for name, definition in objects:
            if name.startswith(prefix):
                first_line = re.match(r".*\( -- (.*)\n", definition or "")
                comments[name.removeprefix(prefix)] = first_line[1] if first_line else ""
        return comments

    def stored_type(self, arrow_type: pa.DataType) -> pa.DataType:
        stored_type = common_type(arrow_type)
        if pa.types.is_decimal(stored_type) and stored_type.precision <= _DIGITS_OF_A_DOUBLE:
            return pa.float64()
        return stored_type if stored_type in _DECLARED_TYPES else pa.string()

    def schema_of(self, name: str) -> pa.Schema:
        table = self.quoted(self.real_name(name))
        columns = self.backend.con.execute(f"PRAGMA main.table_info({table})")
        fields = []
        for _, column, declared_type, *_ in columns:
            fields.append((column, _ARROW_TYPES.get(declared_type, pa.string())))
        return pa.schema(fields)

    def create_table(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        columns = ",\n".join(
            self._column_sql(field.name, _DECLARED_TYPES[field.type], column_comments[field.name])
            for field in schema
        )
        self.execute(f"CREATE TABLE {self.qualified(name)} ( -- {comment}\n{columns}\n)")

    def add_column(self, name: str, field: pa.Field, comment: str) -> None:
        column = self._column_sql(field.name, _DECLARED_TYPES[field.type], comment)
        self.execute(f"ALTER TABLE {self.qualified(name)} ADD COLUMN {column}")

    def write_view(self, name: str, view: View) -> None:
        columns = ",\n".join(
            self._column_sql(column, "", column_comment)
            for column, column_comment in view.column_comments.items()
        )
        self.execute(f"DROP VIEW IF EXISTS {self.qualified(name)}")
        self.execute(
            f"CREATE VIEW {self.qualified(name)} ( -- {tagged(view.comment)}\n{columns}\n) "
            f"AS {view.sql_in('sqlite')}"
        )

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        rows = self.drafts.pop(draft)
        if name not in self.names:
            self.create_row_level(name, rows.schema, comment)
        elif self.schema_of(name) == self.stored_schema(rows.schema):
            self.empty(name)
        else:
            self._rebuild(name, rows.schema, comment)
        self.insert_in_chunks(name, rows)

    def _rebuild(self, name: str, schema: pa.Schema, comment: str) -> None:
        """Give a table other columns in the way that SQLite's manual does, since it alters no type.

        It has no grants, and views find a table by its name. Indexes and triggers are made again.
        """
        definitions = self.backend.con.execute(
            "SELECT sql FROM main.sqlite_master WHERE type IN ('index', 'trigger') "
            "AND tbl_name = ? COLLATE NOCASE AND sql IS NOT NULL",
            [self.real_name(name)],
        ).fetchall()
        self.drop(name)
        self.create_row_level(name, schema, comment)
        for (definition,) in definitions:
            self.execute(definition)

    def _column_sql(self, column: str, declared_type: str, comment: str) -> str:
        """A column's definition with its comment. A view's columns have no declared type."""
        safe_comment = comment.replace("*/", "* /")
        return f"{self.quoted(column)} {declared_type} /* {safe_comment} */"

    def insert(self, name: str, rows: pa.Table) -> None:
        values_by_column = []
        for column in rows.columns:
            # SQLite keeps dates and times as text.
            if pa.types.is_temporal(column.type):
                column = column.cast(pa.string())
            values_by_column.append(column.to_pylist())
        column_names = ", ".join(map(self.quoted, rows.column_names))
        placeholders = ", ".join(["?"] * rows.num_columns)
        self.backend.con.executemany(
            f"INSERT INTO {self.qualified(name)} ({column_names}) VALUES ({placeholders})",
            zip(*values_by_column, strict=True),
        )

    def select(
        self, name: str, run_key: str | None = None, limit: int | None = None
    ) -> pa.RecordBatchReader:
        schema = self.schema_of(name)
        where = "" if run_key is None else f"WHERE {RUN_KEY} = '{run_key}'"
        if limit is None:
            limit = _NO_LIMIT
        with self._reporting_locks():
            cursor = self.backend.con.execute(
                f"SELECT * FROM {self.qualified(name)} {where} LIMIT {limit}"
            )
        return pa.RecordBatchReader.from_batches(schema, _batches(cursor, schema))


def _batches(cursor: sqlite3.Cursor, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """The cursor's rows, a chunk at a time, in the types of `schema`."""
    while rows := cursor.fetchmany(rows_per_chunk(len(schema))):
        values_by_column = zip(*rows, strict=True)
        arrays = [
            pa.array(values).cast(field.type)
            for values, field in zip(values_by_column, schema, strict=True)
        ]
        yield pa.record_batch(arrays, schema)
