"""Runs in the schema `sfx` of a PostgreSQL database.

A write is one transaction, which blocks no reader. Writers wait for each other on an advisory
lock. Statements go straight to the psycopg connection that the Ibis backend holds.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.csv
from psycopg import sql as psycopg_sql

from sfx_duck.store.backend.tables import BackendTables
from sfx_duck.store.column_types import common_type, is_list
from sfx_duck.store.format import RUN_TABLES, SCHEMA

# An advisory lock is named by any number of eight bytes that its users agree on.
_WRITE_LOCK_ID = int.from_bytes(b"sfx-duck")
_TABLES_AND_COMMENTS_SQL = f"""
SELECT relname, coalesce(obj_description(pg_class.oid, 'pg_class'), '')
FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace WHERE nspname = '{SCHEMA}'
"""


class Postgres(BackendTables):
    """A PostgreSQL database as a destination."""

    def execute(self, sql: str) -> None:
        self.backend.con.execute(sql)

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """The write's transaction, which holds the lock. Within a user's, it is a savepoint."""
        with self.backend.con.transaction():
            self.execute(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK_ID})")
            yield

    def check_rights(self) -> None:
        """Try the first steps of a write, and roll them back."""
        with self.write_lock(), self.backend.con.transaction(force_rollback=True):
            self.refresh_catalog()
            # A user's table with one of our names is not touched. The write refuses it later.
            if all(self.is_ours(name) for name in RUN_TABLES if name in self.names):
                self.create_tables()
                self.execute(f"DELETE FROM {self.qualified('runs')} WHERE FALSE")
        self.refresh_catalog()

    def stored_type(self, arrow_type: pa.DataType) -> pa.DataType:
        # PostgreSQL has arrays of plain values.
        if is_list(arrow_type) and not pa.types.is_nested(arrow_type.value_type):
            return pa.list_(common_type(arrow_type.value_type))
        return common_type(arrow_type)

    def find_tables(self) -> dict[str, str]:
        with self.backend.con.transaction():
            return dict(self.backend.con.execute(_TABLES_AND_COMMENTS_SQL).fetchall())

    def create_tables(self) -> None:
        # IF NOT EXISTS would need the right to create schemas, even where this one exists.
        (schema,) = self.backend.con.execute(f"SELECT to_regnamespace('{SCHEMA}')").fetchone()
        if schema is None:
            self.execute(f"CREATE SCHEMA {SCHEMA}")
        super().create_tables()

    def create_table(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        columns = ", ".join(map(self.column_definition, schema))
        self.execute(f"CREATE TABLE {self.qualified(name)} ({columns})")
        self._set_comments("TABLE", name, comment, column_comments)

    def add_column(self, name: str, field: pa.Field, comment: str) -> None:
        table = self.qualified(name)
        self.execute(f"ALTER TABLE {table} ADD COLUMN {self.column_definition(field)}")
        self.execute(self._comment_sql(f"COLUMN {table}.{self.quoted(field.name)}", comment))

    def create_view(
        self, name: str, sql: str, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        self.execute(f"CREATE VIEW {self.qualified(name)} AS {sql}")
        self._set_comments("VIEW", name, comment, column_comments)

    def _set_comments(
        self, kind: str, name: str, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        """Comment on a "TABLE" or "VIEW" and on its columns, in one round trip."""
        table = self.qualified(name)
        statements = [
            self._comment_sql(f"COLUMN {table}.{self.quoted(column)}", column_comment)
            for column, column_comment in column_comments.items()
        ]
        statements.append(self._comment_sql(f"{kind} {table}", comment))
        self.execute("; ".join(statements))

    def _comment_sql(self, target: str, comment: str) -> str:
        return f"COMMENT ON {target} IS {psycopg_sql.quote(comment, self.backend.con)}"

    def insert(self, name: str, rows: pa.Table) -> None:
        columns = ", ".join(map(self.quoted, rows.column_names))
        statement = f"COPY {self.qualified(name)} ({columns}) FROM STDIN"
        # CSV is several times quicker, but Arrow cannot write lists or bytes in it.
        if any(is_list(field.type) or pa.types.is_binary(field.type) for field in rows.schema):
            self._copy_row_by_row(statement, rows)
        else:
            self._copy_as_csv(statement, rows)

    def _copy_row_by_row(self, statement: str, rows: pa.Table) -> None:
        with self.backend.con.cursor() as cursor, cursor.copy(statement) as copy:
            columns = [column.to_pylist() for column in rows.columns]
            for row in zip(*columns, strict=True):
                copy.write_row(row)

    def _copy_as_csv(self, statement: str, rows: pa.Table) -> None:
        # Arrow quotes all text, so that PostgreSQL does not take an empty one for NULL.
        lines = io.BytesIO()
        pyarrow.csv.write_csv(rows, lines, pyarrow.csv.WriteOptions(include_header=False))
        with (
            self.backend.con.cursor() as cursor,
            cursor.copy(f"{statement} (FORMAT csv, ENCODING 'UTF8')") as copy,
        ):
            copy.write(lines.getvalue())
