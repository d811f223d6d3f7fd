"""A schema of a DuckDB database: its statements, its catalog and its long tables."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.engine.duck import arrow_view, fetch_arrow_table
from sfx_duck.engine.tokens import with_explicit_order
from sfx_duck.engine.turns import turn_of
from sfx_duck.errors import StoreError
from sfx_duck.passwords import without_login_secrets
from sfx_duck.sqltext import literal, quote, script, text
from sfx_duck.store import DEFAULT_SCHEMA
from sfx_duck.store.destination import WRITE_ELSEWHERE, Destination
from sfx_duck.store.duck.attached import (
    AttachedDatabase,
    DataHome,
    current_catalog,
)
from sfx_duck.store.duck.conditions import EXACT_RUN, in_parts, where_run
from sfx_duck.store.format import (
    FORMAT_VERSION,
    LONG_TABLES,
    RUN_TABLES,
    check_version,
    column_comments_of,
    no_rows,
    tagged,
    with_columns_of,
)
from sfx_duck.store.parts import WHOLE_RUN, PartSelection
from sfx_duck.tables.definitions import Table

# Each comment on a column copies its table's whole definition. So the cost is the number of
# comments times the number of columns, and a very wide table gets only some comments.
_MAX_COMMENTS_TIMES_COLUMNS = 60_000


class DuckSchema(Destination):
    """A schema in one of a connection's databases, by default its current one."""

    def __init__(
        self,
        connection: Any,
        stays_open: bool,
        schema: str = DEFAULT_SCHEMA,
        catalog: AttachedDatabase | None = None,
    ) -> None:
        self.connection = connection
        self.stays_open = stays_open
        self.schema = schema
        self._catalog = catalog or current_catalog(connection)
        self.catalog = self._catalog.name
        path = self._catalog.path
        self.label = repr(without_login_secrets(path)) if path else "the in-memory database"
        self.address = connection if stays_open else path
        if not self._catalog.is_current:
            self.address = DataHome(connection, frozenset([self.catalog]))
        # With its catalog, since `sfx.runs` is ambiguous in a file named sfx.duckdb.
        self._schema = f"{quote(self.catalog)}.{quote(schema)}"
        self._has_added_columns = False  # if so, the views need them too
        self.refresh_catalog()

    def check_writable(self) -> None:
        """Raise StoreError if runs cannot be written here."""
        if self._catalog.kind != "duckdb":
            raise StoreError(f"{self.label} is no DuckDB database: {WRITE_ELSEWHERE}.")
        if self._catalog.is_read_only:
            raise StoreError(
                f"{self.label} is open read-only. Open it for writing, or {WRITE_ELSEWHERE}."
            )

    # Running statements.

    def write_lock(self) -> AbstractContextManager[None]:
        """The lock by which our threads share a connection. Every statement holds it too."""
        return turn_of(self.connection)

    def execute(self, sql: str) -> Any:
        """Run a statement, whose ORDER BY means the same whatever the connection's settings."""
        with self.write_lock():
            return self.connection.execute(with_explicit_order(sql))

    def fetch(self, sql: str) -> list[tuple[Any, ...]]:
        """All rows of a query."""
        with self.write_lock():
            return self.execute(sql).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Our own transaction, or the one that the user has open, which is theirs to commit."""
        is_users = self._is_in_transaction()
        try:
            if not is_users:
                self.execute("BEGIN")
            yield
            if not is_users:
                self.execute("COMMIT")
        except BaseException:
            with suppress(duckdb.Error):
                if is_users:
                    # There are no savepoints. A failed statement aborts their transaction, which
                    # keeps half a run from being committed.
                    self.execute("SELECT error('A write failed.')")
                else:
                    self.execute("ROLLBACK")
            raise

    def _is_in_transaction(self) -> bool:
        # Trying BEGIN would abort an open transaction. Outside one, each query gets a new id.
        first_id = self.fetch("SELECT txid_current()")
        second_id = self.fetch("SELECT txid_current()")
        return first_id == second_id

    # What the schema holds.

    def refresh_catalog(self) -> None:
        self._temporary_names: set[str] = set()
        self._columns: dict[str, list[str]] = {}
        self._kinds: dict[str, str] = {}  # "TABLE" or "VIEW"
        self._comments: dict[str, str] = {}
        objects = self.fetch(
            script("store_objects").format(catalog=text(self.catalog), schema=text(self.schema))
        )
        for name, kind, comment, columns in objects:
            if kind is None:
                self._temporary_names.add(name)
            else:
                self._columns[name] = columns
                self._kinds[name] = kind
                self._comments[name] = comment or ""
        if self._has_meta():
            [(version,)] = self.fetch(f"SELECT max(format_version) FROM {self.qualified('meta')}")
            check_version(version, self.label)

    @property
    def names(self) -> Collection[str]:
        return self._columns

    def comment_on(self, name: str) -> str:
        return self._comments[name]

    def is_view(self, name: str) -> bool:
        """Whether this object, which exists, is a view and not a table."""
        return self._kinds[name] == "VIEW"

    def _has_meta(self) -> bool:
        # Judged by columns, since EXPORT DATABASE loses our comments and reading harms nothing.
        return "format_version" in self._columns.get("meta", ())

    def _is_readable(self, name: str) -> bool:
        """Whether this long table exists, and looks like ours."""
        return self._has_meta() and "run" in self._columns.get(name, ())

    def qualified(self, name: str) -> str:
        """The full name of a table, view or macro in the schema, for use in a statement."""
        return f"{self._schema}.{quote(name)}"

    def name_in_view(self, name: str) -> str:
        """How a view refers to a table: by its bare name, which survives a renamed file."""
        if name not in self._temporary_names:
            return quote(name)
        # The view must be created now, while a temporary table hides the bare name.
        if self.catalog.lower() == self.schema.lower() or not self._catalog.is_current:
            return self.qualified(name)
        return f"{quote(self.schema)}.{quote(name)}"

    def set_comments(
        self, kind: str, name: str, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        """Comment on a new "TABLE" or "VIEW" and on its columns, which makes it ours."""
        target = self.qualified(name)
        statements = [f"COMMENT ON {kind} {target} IS {text(tagged(comment))}"]
        max_comments = _MAX_COMMENTS_TIMES_COLUMNS // max(1, len(column_comments))
        for column, column_comment in itertools.islice(column_comments.items(), max_comments):
            statements.append(
                f"COMMENT ON COLUMN {target}.{quote(column)} IS {text(column_comment)}"
            )
        self.execute("; ".join(statements))
        self._kinds[name] = kind
        self._comments[name] = tagged(comment)
        self._columns.setdefault(name, list(column_comments))

    # The long tables, which hold the rows of all runs.

    def create_tables(self) -> None:
        if not self.names:
            self.execute(f"CREATE SCHEMA IF NOT EXISTS {self._schema}")
        for name, table in LONG_TABLES.items():
            self._create_or_extend(name, table)
        # Touch `meta`: two open transactions then conflict, and cannot both write one run.
        meta = self.qualified("meta")
        [(rows_updated,)] = self.fetch(f"UPDATE {meta} SET format_version = format_version")
        if rows_updated == 0:
            self.execute(f"INSERT INTO {meta} (format_version) VALUES ({FORMAT_VERSION})")

    def _create_or_extend(self, name: str, table: Table) -> None:
        present = self._columns.get(name, [])
        missing = {}  # each column's definition in SQL
        for column, (sql_type, _) in table.columns.items():
            if column not in present:
                missing[column] = f"{quote(column)} {sql_type}"
        if not missing:
            return
        if present:
            for definition in missing.values():
                self.execute(f"ALTER TABLE {self.qualified(name)} ADD COLUMN {definition}")
        else:
            self.execute(f"CREATE TABLE {self.qualified(name)} ({', '.join(missing.values())})")
        self.set_comments("TABLE", name, table.comment, column_comments_of(table))
        self._columns[name] = [*present, *missing]
        self._has_added_columns = True

    def read_rows(self, name: str, run: str | None) -> pa.Table:
        if not self._is_readable(name):
            return no_rows(name)
        sql = f"SELECT * FROM {self.qualified(name)} {where_run(run)} ORDER BY rowid"
        with self.write_lock():
            rows = fetch_arrow_table(self.connection.sql(with_explicit_order(sql)))
            return with_columns_of(RUN_TABLES[name], rows)

    def has_rows(self, name: str, run: str) -> bool:
        if not self._is_readable(name):
            return False
        return bool(self.fetch(f"SELECT 1 FROM {self.qualified(name)} {where_run(run)} LIMIT 1"))

    def last_writes(self) -> dict[str, datetime.datetime]:
        if not self._is_readable("runs"):
            return {}
        runs = self.qualified("runs")
        sql = f"SELECT {EXACT_RUN}, max(written_at) FROM {runs} GROUP BY 1 ORDER BY 2"
        return dict(self.fetch(sql))

    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        self.replace_rows(name, run, WHOLE_RUN, rows)

    def replace_rows(
        self, name: str, run: str, parts: PartSelection, rows: pa.Table | None
    ) -> None:
        """In place, so that the rows that stay keep any columns that a later release added."""
        table = self.qualified(name)
        if parts is None or len(parts) > 0:
            self.execute(f"DELETE FROM {table} WHERE {in_parts(run, parts)}")
        if rows is not None:
            with arrow_view(self.connection, rows, self.stays_open) as view:
                self.execute(f"INSERT INTO {table} BY NAME FROM {view}")

    def update_rows(
        self, name: str, run: str, parts: PartSelection, values: Mapping[str, str | None]
    ) -> None:
        changes = ", ".join(f"{column} = {literal(value)}" for column, value in values.items())
        self.execute(f"UPDATE {self.qualified(name)} SET {changes} WHERE {in_parts(run, parts)}")
