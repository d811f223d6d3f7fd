"""The base class of the destinations behind Ibis backends, which uses only the plainest SQL.

A subclass says how to list, create and fill a table in its database. This class builds the rest
of a `Destination` on that.

The long tables, which hold the rows of all runs, get two extra columns here. `run_key` tells runs
apart even where the database ignores letter case, and `row_order` keeps the order of their rows.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ibis
import pyarrow as pa
from sqlglot import exp

from sfx_duck.engine.queries import Query
from sfx_duck.errors import SfxError, StoreError, first_line
from sfx_duck.sqltext import quote, scratch_name
from sfx_duck.store.column_types import common_type, convert_table
from sfx_duck.store.destination import WRITE_ELSEWHERE, Destination, Purpose, RowStream
from sfx_duck.store.format import (
    FORMAT_VERSION,
    LONG_TABLES,
    RUN_KEY,
    RUN_TABLES,
    check_version,
    column_comments_of,
    no_rows,
    row_level_comments,
    tagged,
    with_columns_of,
)
from sfx_duck.store.names import slug
from sfx_duck.store.run_info import RUN_INFO, run_info_view
from sfx_duck.store.views import View
from sfx_duck.tables.definitions import Table

_ROW_ORDER = "row_order"
_EXTRA_COLUMNS = {
    RUN_KEY: ("VARCHAR", "The run's name in letters that every collation tells apart."),
    _ROW_ORDER: ("BIGINT", "The row's place among the run's rows."),
}
# How many values are held as Python objects at once. This bounds the memory of a stream.
_VALUES_PER_CHUNK = 500_000


def rows_per_chunk(column_count: int) -> int:
    """How many rows of a table this wide to read or write at once."""
    return max(1, _VALUES_PER_CHUNK // column_count)


class BackendTables(Destination):
    """Our tables in the database behind an Ibis backend."""

    stays_open = True
    # Where the database has none, the schema's name begins our tables' names, as in "sfx_spe".
    has_schemas = True

    @classmethod
    @contextmanager
    def open(cls, backend: Any, purpose: Purpose, schema: str) -> Iterator[BackendTables]:
        """Open the backend as a destination, and raise its driver's errors as StoreError."""
        try:
            destination = cls(backend, schema)
            if purpose == "check":
                destination.check_rights()
            yield destination
        except (SfxError, Warning):
            raise
        except Exception as error:  # each backend's driver has errors of its own
            action = "write" if purpose == "check" else purpose
            message = f"Cannot {action} the run in {backend.name}: {first_line(error).rstrip('.')}."
            if action == "write":
                message += f" Mend that, or {WRITE_ELSEWHERE}."
            raise StoreError(message) from error

    def __init__(self, backend: Any, schema: str) -> None:
        self.schema = schema if self.has_schemas else None
        self.prefix = "" if self.has_schemas else f"{schema}_"
        self.backend = backend
        self.address = backend
        self.label = f"the {backend.name} database"
        self.drafts: dict[str, pa.Table] = {}  # by scratch name
        self.refresh_catalog()

    # What each subclass implements.

    @abstractmethod
    def execute(self, sql: str) -> None:
        """Run a statement that returns no rows."""

    @abstractmethod
    def find_tables(self) -> dict[str, str]:
        """The comment on each table and view, by its name without a prefix."""

    @abstractmethod
    def create_table(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        """Create an empty table."""

    @abstractmethod
    def add_column(self, name: str, field: pa.Field, comment: str) -> None:
        """Add a column to a table that an older release created."""

    @abstractmethod
    def write_view(self, name: str, view: View) -> None:
        """Create a view, or replace ours."""

    @abstractmethod
    def insert(self, name: str, rows: pa.Table) -> None:
        """Add rows, which already have the types that `stored_type` gives."""

    # What a subclass may override.

    def check_rights(self) -> None:
        """Fail now, without changing anything, if a write would fail for lack of rights."""

    def stored_type(self, arrow_type: pa.DataType) -> pa.DataType:
        """The type in which this database keeps a column of the given type."""
        return common_type(arrow_type)

    def schema_of(self, name: str) -> pa.Schema:
        """The columns of a stored table."""
        return self.ibis_table(name).schema().to_pyarrow()

    def column_names(self, name: str) -> list[str]:
        """The names of a stored table's columns."""
        return self.schema_of(name).names

    def views(self) -> dict[str, View]:
        """The views that this database gets, by name."""
        table_names = self.names_in_views()
        return {RUN_INFO: run_info_view(table_names["runs"], table_names["notes"], RUN_KEY)}

    def delete_rows(self, name: str, run_key: str | None) -> None:
        """Delete one run's rows or, with None, all. A key needs no escaping."""
        condition = "1 = 1" if run_key is None else f"{self.quoted(RUN_KEY)} = '{run_key}'"
        self.execute(f"DELETE FROM {self.qualified(name)} WHERE {condition}")

    def select(
        self, name: str, run_key: str | None = None, limit: int | None = None
    ) -> pa.RecordBatchReader:
        """A reader of all of a table's rows, or of one run's."""
        table = self.ibis_table(name)
        if run_key is not None:
            table = table.filter(table[RUN_KEY] == run_key)
        return self.read(table, limit)

    def read(self, table: Any, limit: int | None = None) -> pa.RecordBatchReader:
        """A reader of an Ibis table's rows."""
        chunk_size = rows_per_chunk(len(table.columns))
        return self.backend.to_pyarrow_batches(table, limit=limit, chunk_size=chunk_size)

    # Names and definitions in the backend's dialect.

    def real_name(self, name: str) -> str:
        return self.prefix + name

    def quoted(self, name: str) -> str:
        """An identifier, such as a column's name."""
        return exp.to_identifier(name, quoted=True).sql(self.backend.dialect)

    def qualified(self, name: str) -> str:
        """A table's full name, for use in a statement."""
        return ".".join(map(self.quoted, self._name_parts(name)))

    def _name_parts(self, name: str) -> list[str]:
        if self.schema:
            return [self.schema, self.real_name(name)]
        return [self.real_name(name)]

    def names_in_views(self) -> dict[str, str]:
        """Each long table's full name, quoted in DuckDB's way as the views' templates are."""
        return {name: ".".join(map(quote, self._name_parts(name))) for name in RUN_TABLES}

    def column_definition(self, field: pa.Field) -> str:
        """A column's name and type, as CREATE TABLE takes them."""
        (column,) = ibis.schema(pa.schema([field])).to_sqlglot_column_defs(self.backend.dialect)
        return column.sql(self.backend.dialect)

    # What the database holds.

    def refresh_catalog(self) -> None:
        self._ibis_tables: dict[str, Any] = {}  # cached, since each look-up is a query
        self._comments = self.find_tables()
        self._format_version = None
        self._has_added_columns = False  # if so, the views need them too
        if self.is_ours("meta"):
            versions = self.select("meta").read_all()["format_version"].to_pylist()
            self._format_version = max(versions, default=None)
            check_version(self._format_version, self.label)

    @property
    def names(self) -> Collection[str]:
        return self._comments

    def comment_on(self, name: str) -> str:
        return self._comments[name]

    def ibis_table(self, name: str) -> Any:
        """A stored table as Ibis sees it."""
        if name not in self._ibis_tables:
            self._ibis_tables[name] = self.backend.table(self.real_name(name), database=self.schema)
        return self._ibis_tables[name]

    # Creating and filling any table, in the types that the database has.

    def stored_schema(self, schema: pa.Schema) -> pa.Schema:
        """These columns in the types that the database keeps them in."""
        return pa.schema((field.name, self.stored_type(field.type)) for field in schema)

    def create_as_ours(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        """Create an empty table, with a comment that says that we made it."""
        self.create_table(name, self.stored_schema(schema), tagged(comment), column_comments)
        self._comments[name] = tagged(comment)

    def insert_in_chunks(self, name: str, rows: pa.Table) -> None:
        """Add rows of any types, a few at a time."""
        schema = self.stored_schema(rows.schema)
        chunk_size = rows_per_chunk(rows.num_columns)
        for start in range(0, len(rows), chunk_size):
            self.insert(name, convert_table(rows.slice(start, chunk_size), schema))

    # The long tables.

    def create_tables(self) -> None:
        for name, table in LONG_TABLES.items():
            extra_columns = {} if name == "meta" else _EXTRA_COLUMNS
            self._create_or_extend(name, Table(table.comment, table.columns | extra_columns))
        if self._format_version is None:
            self.insert_in_chunks("meta", pa.table({"format_version": [FORMAT_VERSION]}))
            self._format_version = FORMAT_VERSION

    def lacks_columns(self) -> bool:
        """Whether this release has long tables or columns that the database lacks."""
        for name, table in LONG_TABLES.items():
            if name not in self.names or not set(table.columns).issubset(self.column_names(name)):
                return True
        return False

    def _create_or_extend(self, name: str, table: Table) -> None:
        schema = table.of([]).schema
        column_comments = column_comments_of(table)
        if name not in self.names:
            self.create_as_ours(name, schema, table.comment, column_comments)
            self._has_added_columns = True
            return
        present = self.column_names(name)
        missing = pa.schema(field for field in schema if field.name not in present)
        for field in self.stored_schema(missing):
            self.add_column(name, field, column_comments[field.name])
            self._ibis_tables.pop(name, None)
            self._has_added_columns = True

    def read_rows(self, name: str, run: str | None) -> pa.Table:
        if not self.is_ours(name):
            return no_rows(name)
        run_key = None if run is None else slug(run)
        rows = self.select(name, run_key).read_all()
        rows = rows.sort_by([(RUN_KEY, "ascending"), (_ROW_ORDER, "ascending")])
        # Back to our own types: a list, for one, may have been stored as JSON.
        fields = [field for field in no_rows(name).schema if field.name in rows.column_names]
        return with_columns_of(RUN_TABLES[name], convert_table(rows, pa.schema(fields)))

    def has_rows(self, name: str, run: str) -> bool:
        return self.is_ours(name) and len(self.select(name, slug(run), limit=1).read_all()) > 0

    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        run_key = slug(run)
        self.delete_rows(name, run_key)
        rows = rows.append_column(RUN_KEY, pa.repeat(run_key, len(rows)))
        rows = rows.append_column(_ROW_ORDER, pa.array(range(len(rows)), pa.int64()))
        self.insert_in_chunks(name, rows)

    def refresh_views(self, changed_tables: Collection[str]) -> None:
        for name, view in self.views().items():
            if name not in self.names or (self._has_added_columns and self.is_ours(name)):
                self.write_view(name, view)
                self._comments[name] = tagged(view.comment)

    # The row-level tables, which belong to one run.

    def stream(self, name: str) -> RowStream:
        return RowStream(self.select(name))

    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        """The rows have been read already, so they are a draft as they are."""
        assert isinstance(rows, pa.Table)
        name = scratch_name("new")
        self.drafts[name] = rows
        return name

    def create_row_level(self, name: str, schema: pa.Schema, comment: str) -> None:
        """Create an empty row-level table."""
        self.create_as_ours(name, schema, comment, row_level_comments(schema.names))

    def empty(self, name: str) -> None:
        self.delete_rows(name, run_key=None)

    def drop(self, name: str) -> None:
        self.execute(f"DROP TABLE {self.qualified(name)}")
        del self._comments[name]
        self._ibis_tables.pop(name, None)
