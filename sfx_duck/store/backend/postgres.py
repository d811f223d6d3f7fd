"""Runs in a schema of a PostgreSQL database.

A write is one transaction that only deletes and adds rows, and so blocks no reader. Writers wait
for each other on an advisory lock. Statements go straight to the psycopg connection that the Ibis
backend holds.

Adding a column locks its table against readers until the transaction ends, and even waiting for
that lock makes new readers queue. So columns are added beforehand, in short transactions of their
own, which give up their place in the queue at once and try again.
"""

from __future__ import annotations

import functools
import io
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.csv

from sfx_duck.errors import StoreError, listing
from sfx_duck.store.backend import postgres_names
from sfx_duck.store.backend.tables import BackendTables
from sfx_duck.store.column_types import common_type, is_list, without_loss
from sfx_duck.store.destination import WRITE_ELSEWHERE, Purpose, RowStream, say_waiting
from sfx_duck.store.format import LONG_TABLES, row_level_comments, tagged
from sfx_duck.store.views import View, dashboard_views

# An advisory lock is named by any number of eight bytes that its users agree on.
_WRITE_LOCK_ID = int.from_bytes(b"sfx-duck")
# How long readers may queue behind one try to lock a table, and the pause before the next.
_LOCK_TIMEOUT = "50ms"
_RETRY_SECONDS = 0.2
# How long we try: for a column of the source, which can be left out, and for what a write needs.
SOURCE_COLUMN_PATIENCE = 10.0
_PATIENCE = 300.0

# A column is never dropped, since a view or an index may use it.
_UNUSED_COLUMN = "NULL: the latest write had no such column."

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


class Postgres(BackendTables):
    """A PostgreSQL database as a destination."""

    schema: str

    @classmethod
    @contextmanager
    def open(cls, backend: Any, purpose: Purpose, schema: str) -> Iterator[BackendTables]:
        # A prepared statement outlives its transaction, and collides with others behind a pooler.
        threshold = backend.con.prepare_threshold
        backend.con.prepare_threshold = None
        try:
            with super().open(backend, purpose, schema) as destination:
                assert isinstance(destination, Postgres)
                if purpose == "write":
                    for (search_path,) in destination.fetch(_OWN_SEARCH_PATH_SQL):
                        destination.connections_schema = search_path
                yield destination
        finally:
            backend.con.prepare_threshold = threshold

    def execute(self, sql: str) -> None:
        self.backend.con.execute(sql)

    def fetch(self, sql: str, *parameters: str) -> list[tuple[Any, ...]]:
        """All rows of a query. It leaves no transaction open."""
        with self.backend.con.transaction():
            return self.backend.con.execute(sql, parameters or None).fetchall()

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """The write's transaction, which holds the lock. Within a user's, it is a savepoint."""
        with self.backend.con.transaction():
            [(is_locked,)] = self.fetch(f"SELECT pg_try_advisory_xact_lock({_WRITE_LOCK_ID})")
            if not is_locked:
                say_waiting(f"another write to {self.label} to end")
                self.execute(f"SELECT pg_advisory_xact_lock({_WRITE_LOCK_ID})")
            yield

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
        objects = self.fetch(_OBJECTS_SQL, self.schema)
        self._column_comments = {name: dict(columns) for name, _, columns in objects}
        return {name: comment for name, comment, _ in objects}

    def column_names(self, name: str) -> list[str]:
        return list(self._column_comments[name])

    def views(self) -> dict[str, View]:
        return super().views() | dashboard_views(self.names_in_views())

    # Changes that lock readers out.

    def make_room(self, row_level_columns: Mapping[str, pa.Schema]) -> None:
        if self.is_ours("runs") and self.lacks_columns():
            self._alter(self._upgrade, "the tables of an earlier release")
        for (name,) in self.fetch(_UNIDENTIFIED_SQL, self.schema):
            if self.is_ours(name):
                self._alter(functools.partial(self._identify_rows, name), self.qualified(name))
        for name, schema in row_level_columns.items():
            missing = self._missing_columns(name, schema)
            if not missing:
                continue
            add_columns = functools.partial(self._add_row_level_columns, name, schema)
            if any(column.startswith("sfx_") for column in missing):
                self._alter(add_columns, self.qualified(name))
            else:
                self._try_to_alter(add_columns, self.qualified(name), SOURCE_COLUMN_PATIENCE)

    def _upgrade(self) -> None:
        self.create_tables()
        self.refresh_views(changed_tables=())

    def _identify_rows(self, name: str) -> None:
        """Without this, PostgreSQL refuses to delete from a table that a publication includes."""
        self.execute(f"ALTER TABLE {self.qualified(name)} REPLICA IDENTITY FULL")

    def _alter(self, change: Callable[[], None], what: str) -> None:
        if not self._try_to_alter(change, what, _PATIENCE):
            raise StoreError(
                f"Cannot alter {what} in {self.label}: a reader has kept a transaction open for "
                f"{_PATIENCE:g} seconds. End that and write again, or {WRITE_ELSEWHERE}."
            )

    def _try_to_alter(self, change: Callable[[], None], what: str, patience: float) -> bool:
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
            with self.write_lock():
                self.refresh_catalog()
                [(usual_timeout,)] = self.fetch("SHOW lock_timeout")
                self.fetch(set_timeout, _LOCK_TIMEOUT)
                change()
                self.fetch(set_timeout, usual_timeout)  # for the rest of a longer transaction
        except psycopg.errors.LockNotAvailable:
            self.refresh_catalog()
            return False
        return True

    # Definitions.

    def create_tables(self) -> None:
        # IF NOT EXISTS would need the right to create schemas, even where this one exists.
        if not self.fetch("SELECT 1 FROM pg_namespace WHERE nspname = %s", self.schema):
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
        statements = [
            self._comment_sql(f"COLUMN {self.qualified(name)}.{self.quoted(column)}", comment)
            for column, comment in comments.items()
        ]
        if statements:
            self.execute("; ".join(statements))
        self._column_comments.setdefault(name, {}).update(comments)

    def _comment_sql(self, target: str, comment: str) -> str:
        return f"COMMENT ON {target} IS {psycopg.sql.quote(comment, self.backend.con)}"

    # The row-level tables, which have the user's own columns.

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        rows = self.drafts.pop(draft)
        with self._explaining_width(name, rows.num_columns):
            stored_rows = rows.rename_columns(self._stored_names(name, rows.column_names))
            column_comments = _row_level_comments(rows.column_names, stored_rows.column_names)
            if name in self.names:
                self.empty(name)
                stored_rows = self._fitted_to_table(name, stored_rows)
                self._mark_unused_columns(name, column_comments)
            else:
                self._warn_of_renaming(name, column_comments)
                self.create_as_ours(name, stored_rows.schema, comment, column_comments)
            self.insert_in_chunks(name, stored_rows)

    def drop(self, name: str) -> None:
        super().drop(name)
        del self._column_comments[name]

    def stream(self, name: str) -> RowStream:
        """With the columns that were written, under their own names."""
        table = self.ibis_table(name)
        columns = {}
        for column, comment in self._column_comments[name].items():
            if comment != _UNUSED_COLUMN:
                columns[column] = postgres_names.own_name(column, comment)
        batches = self.read(table.select(*columns))
        own_names = list(columns.values())
        schema = batches.schema.empty_table().rename_columns(own_names).schema
        renamed = (batch.rename_columns(own_names) for batch in batches)
        return RowStream(pa.RecordBatchReader.from_batches(schema, renamed))

    def _stored_names(self, name: str, columns: list[str]) -> list[str]:
        """What these columns are called in a table, which need not exist yet."""
        present = self._column_comments.get(name, {})
        names = postgres_names.stored_names(columns)
        for index, column in enumerate(columns):
            cut_name = postgres_names.name_when_cut(column)
            if cut_name in present and cut_name not in names:
                names[index] = cut_name
        return names

    def _missing_columns(self, name: str, schema: pa.Schema) -> list[str]:
        present = self._column_comments[name]
        return [each for each in self._stored_names(name, schema.names) if each not in present]

    def _add_row_level_columns(self, name: str, schema: pa.Schema) -> None:
        names = self._stored_names(name, schema.names)
        missing = self._missing_columns(name, schema)
        comments = _row_level_comments(schema.names, names)
        with self._explaining_width(name, len(schema)):
            for column, field in zip(names, schema, strict=True):
                if column in missing:
                    # Unused until a write has filled it, and this one may yet fail.
                    stored_field = pa.field(column, self.stored_type(field.type))
                    self.add_column(name, stored_field, _UNUSED_COLUMN)
        self._warn_of_renaming(name, {column: comments[column] for column in missing})

    def _fitted_to_table(self, name: str, rows: pa.Table) -> pa.Table:
        """The rows, in the columns and types of an existing table. A type changes if it must."""
        stored_schema = self.stored_schema(self.schema_of(name))
        columns = {}
        for field in self.stored_schema(rows.schema):
            if field.name not in stored_schema.names:
                continue
            column = rows[field.name]
            stored_type = stored_schema.field(field.name).type
            if field.type != stored_type:
                converted = without_loss(column, stored_type)
                if converted is None:
                    self._change_type(name, field)
                else:
                    column = converted
            columns[field.name] = column
        left_out = [column for column in rows.column_names if column not in columns]
        if left_out:
            self.warnings += (
                f"The source's new {listing(left_out)} could not be added to "
                f"{self.qualified(name)} while a reader kept a transaction open. The other columns "
                "are written, and the next write tries again.",
            )
        return pa.table(columns)

    def _change_type(self, name: str, field: pa.Field) -> None:
        """Of a column of the emptied table. Its readers wait from here until the write ends."""
        table, column = self.qualified(name), self.quoted(field.name)
        sql_type = self.column_definition(field).removeprefix(column)
        sql = f"ALTER TABLE {table} ALTER COLUMN {column} TYPE {sql_type} USING NULL"
        try:
            self._alter(functools.partial(self.execute, sql), table)
        except psycopg.errors.FeatureNotSupported as error:
            raise StoreError(
                f"The source's {field.name!r} has changed its type to{sql_type}, and {table} "
                "cannot follow, since a view uses that column. Cast it back in the source, or drop "
                "the view. The stored run is as it was."
            ) from error

    def _mark_unused_columns(self, name: str, written: Mapping[str, str]) -> None:
        """`written` has the comment of each column that gets values."""
        changes = {}
        for column, comment in self._column_comments[name].items():
            if column in written and comment == _UNUSED_COLUMN:
                changes[column] = written[column]
            # A column without a comment is one that the user added.
            elif column not in written and comment not in ("", _UNUSED_COLUMN):
                changes[column] = _UNUSED_COLUMN
        self._comment_on_columns(name, changes)

    def _warn_of_renaming(self, name: str, column_comments: Mapping[str, str]) -> None:
        renamed = []
        for column, comment in column_comments.items():
            if postgres_names.own_name(column, comment) != column:
                renamed.append(column)
        if renamed:
            self.warnings += (
                f"PostgreSQL reserves some names, such as xmin, and allows "
                f"{postgres_names.MOST_NAME_BYTES} bytes. So {self.qualified(name)} has "
                f"{listing(renamed)}. Their comments, and sfx.load, give the source's names.",
            )

    @contextmanager
    def _explaining_width(self, name: str, column_count: int) -> Iterator[None]:
        try:
            yield
        except (psycopg.errors.TooManyColumns, psycopg.errors.ProgramLimitExceeded) as error:
            raise StoreError(
                f"{self.qualified(name)} would have {column_count:,} columns, which is too wide "
                "for PostgreSQL: it allows 1,600, and rows of 8 kB, or about 1,000 numbers "
                f"({error.diag.message_primary}). Give row_id, which leaves out the source's "
                f"other columns, store the weights of fewer draws, or {WRITE_ELSEWHERE}."
            ) from error

    # Adding rows.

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


def _row_level_comments(own_names: list[str], stored_names: list[str]) -> dict[str, str]:
    """The comment on each column, by its stored name."""
    comments = row_level_comments(stored_names)
    for own_name, stored_name in zip(own_names, stored_names, strict=True):
        if stored_name != own_name:
            comments[stored_name] = postgres_names.renamed_comment(own_name)
    return comments
