"""A schema of a DuckDB database, as a destination for runs.

A write is one transaction, and changes rows in place. Beyond the tables that every destination
has, this one gets views (`views.py`) and a scoring macro for each run (`scoring.py`).
"""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.engine.duck import arrow_view, embedded, fetch_arrow_table, with_types
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.queries import Query
from sfx_duck.engine.tokens import with_explicit_order
from sfx_duck.engine.turns import turn_of
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError
from sfx_duck.passwords import without_login_secrets
from sfx_duck.sqltext import literal, quote, scratch_name, script, text
from sfx_duck.store import DEFAULT_SCHEMA
from sfx_duck.store.destination import WRITE_ELSEWHERE, Destination, Purpose, ScoringInputs
from sfx_duck.store.duck.attached import (
    AttachedDatabase,
    Choice,
    DataHome,
    catalog_for_data,
    catalog_with_runs,
    current_catalog,
)
from sfx_duck.store.duck.conditions import EXACT_RUN, in_parts, where_run
from sfx_duck.store.duck.connecting import as_store_error, connected, connection_in, is_new_file
from sfx_duck.store.duck.scoring import create_macro_sql, is_row_wise
from sfx_duck.store.duck.views import write_views
from sfx_duck.store.format import (
    FORMAT_VERSION,
    LONG_TABLES,
    RUN_TABLES,
    check_version,
    column_comments_of,
    is_tagged,
    no_rows,
    row_level_comments,
    tagged,
    with_columns_of,
)
from sfx_duck.store.names import WeightTables, free_stem
from sfx_duck.store.parts import WHOLE_RUN, PartSelection
from sfx_duck.tables.definitions import Table

# Each comment on a column copies its table's whole definition. So the cost is the number of
# comments times the number of columns, and a very wide table gets only some comments.
_MAX_COMMENTS_TIMES_COLUMNS = 60_000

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


class Database(Destination):
    """A schema in one of a connection's databases, by default its current one."""

    has_views = True
    runs_queries = True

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
        indexes = self._index_definitions(name)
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

    def _index_definitions(self, name: str) -> list[str]:
        """The statements that create a table's indexes, whichever database is the current one."""
        indexes = self.fetch(
            "SELECT index_name, is_unique, sql FROM duckdb_indexes() "
            f"WHERE database_name = {text(self.catalog)} AND table_name = {text(name)} "
            f"AND lower(schema_name) = lower({text(self.schema)})"
        )
        definitions = []
        for index, is_unique, sql in indexes:
            _, keys = re.split(rf'{name}"?\s*(?=\()', sql, maxsplit=1)
            kind = "UNIQUE INDEX" if is_unique else "INDEX"
            definitions.append(f"CREATE {kind} {quote(index)} ON {self.qualified(name)} {keys}")
        return definitions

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
        comments = self._macro_comments()
        if old_name is not None and is_tagged(comments.get(old_name) or ""):
            self.execute(f"DROP MACRO TABLE {self.qualified(old_name)}")
            del comments[old_name]
        if scoring is None or not is_row_wise(scoring):
            return None

        name = "score_" + free_stem(run, ["score"], taken=comments)
        self.execute(create_macro_sql(self.qualified(name), scoring))
        comment = f"Gives a table's rows their effect, percentile and group under run {run!r}."
        self.execute(f"COMMENT ON MACRO TABLE {self.qualified(name)} IS {text(tagged(comment))}")
        return name

    def _macro_comments(self) -> dict[str, str | None]:
        """The comment on each macro in the schema, ours or not, by its name."""
        macros = self.fetch(
            "SELECT lower(function_name), comment FROM duckdb_functions() "
            f"WHERE database_name = {text(self.catalog)} "
            f"AND lower(schema_name) = lower({text(self.schema)})"
        )
        return dict(macros)

    def refresh_views(self, changed_tables: Collection[str]) -> None:
        write_views(self, changed_tables, rewrite_all=self._has_added_columns)


def _comment_priority(column: str) -> int:
    """Where not all columns can get a comment, those that explain themselves come last."""
    if re.fullmatch(r"sfx_w\d+", column):
        return 2  # the weight in one draw
    if not column.startswith("sfx_"):
        return 1  # copied from the user's data
    return 0
