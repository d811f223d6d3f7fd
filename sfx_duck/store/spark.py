"""Runs in a schema of a Spark catalog.

Plain Spark tables have no DELETE and no transactions. So each long table, which holds the rows of
all runs, has a partition for each run, and a write overwrites only that partition. The order of a
write's steps is what makes a run whole or absent.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, functions, types
from pyspark.sql.pandas.types import from_arrow_schema

from sfx_duck.engine.queries import Query
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.spark import SparkEngine
from sfx_duck.engine.spark.jobs import translating_spark_errors, wait_for
from sfx_duck.engine.spark_connect import is_connect
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError
from sfx_duck.private_names import spark_session_of
from sfx_duck.sqltext import quote, scratch_name
from sfx_duck.store.destination import Destination, Purpose, replaced_table_warning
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
from sfx_duck.store.names import WeightTables, slug
from sfx_duck.store.run_info import RUN_INFO, run_info_view
from sfx_duck.tables.definitions import Table

_PARTITION_COMMENT = "The partition: the run's name in letters that a folder's name can have."
# Rows from another database are sent to Spark in pieces of about this size.
_UPLOAD_BYTES = 32 * 2**20
# The dollar is escaped because Spark would substitute a variable for ${...}.
_LITERAL_ESCAPES = str.maketrans({"\\": "\\\\", "'": "\\'", "$": "\\u0024"})


@contextmanager
def open_catalog(into: Any, purpose: Purpose, schema: str) -> Iterator[Catalog]:
    """Open a Spark session, or the one that an Ibis backend holds, as a destination."""
    is_ibis = type(into).__module__.startswith("ibis.")
    with translating_spark_errors(f"{purpose} the run", StoreError):
        yield Catalog(spark_session_of(into) if is_ibis else into, schema)


class Catalog(Destination):
    """A Spark session's catalog as a destination."""

    label = "Spark's catalog"
    stays_open = True
    has_views = True
    runs_queries = True

    def __init__(self, session: Any, schema: str) -> None:
        self._schema = schema
        self.session = session
        self.address = session
        self.refresh_catalog()

    # What the schema holds.

    def refresh_catalog(self) -> None:
        self._names: set[str] = set()
        # Tables that we have just created. Reading one would cost a Spark job for nothing.
        self._known_empty: set[str] = set()
        self._format_version = None
        self._has_added_columns = False  # if so, the view needs them too
        if self.session.catalog.databaseExists(_quoted(self._schema)):
            tables = self.session.sql(f"SHOW TABLES IN {_quoted(self._schema)}").collect()
            self._names = {table.tableName for table in tables if not table.isTemporary}
        if self.is_ours("meta"):
            self._format_version = self._table("meta").groupBy().max("format_version").first()[0]
            check_version(self._format_version, self.label)

    @property
    def names(self) -> Collection[str]:
        return self._names

    def comment_on(self, name: str) -> str:
        return self.session.catalog.getTable(self._qualified(name)).description or ""

    def _qualified(self, name: str) -> str:
        return f"{_quoted(self._schema)}.{_quoted(name)}"

    def _is_view(self, name: str) -> bool:
        return self.session.catalog.getTable(self._qualified(name)).tableType == "VIEW"

    def _table(self, name: str) -> Any:
        return self.session.table(self._qualified(name))

    # The long tables.

    def create_tables(self) -> None:
        if not self._names:
            self.session.sql(f"CREATE SCHEMA IF NOT EXISTS {_quoted(self._schema)}")
        for name, table in LONG_TABLES.items():
            if name in self._names:
                self._add_missing_columns(name, table)
            else:
                self._create_long_table(name, table)
        if self._format_version is None:
            self.session.sql(f"INSERT INTO {self._qualified('meta')} VALUES ({FORMAT_VERSION})")

    def _create_long_table(self, name: str, table: Table) -> None:
        columns = ", ".join(_column_definitions(table).values())
        clauses = [f"CREATE TABLE {self._qualified(name)} ({columns})"]
        if name != "meta":
            partition = f"{RUN_KEY} STRING COMMENT {_literal(_PARTITION_COMMENT)}"
            clauses.append(f"PARTITIONED BY ({partition})")
        clauses.append(f"COMMENT {_literal(tagged(table.comment))}")
        self.session.sql(" ".join(clauses))
        self._names.add(name)
        self._known_empty.add(name)
        self._has_added_columns = True

    def _add_missing_columns(self, name: str, table: Table) -> None:
        present = self._table(name).columns
        definitions = _column_definitions(table)
        missing = [definitions[column] for column in definitions if column not in present]
        if missing:
            self._has_added_columns = True
            self.session.sql(
                f"ALTER TABLE {self._qualified(name)} ADD COLUMNS ({', '.join(missing)})"
            )

    def read_rows(self, name: str, run: str | None) -> pa.Table:
        if name not in self._names or name in self._known_empty:
            return no_rows(name)
        # Another program may have written since this session listed the table's files.
        self.session.catalog.refreshTable(self._qualified(name))
        frame = self._table(name)
        if run is not None:
            frame = frame.where(functions.col(RUN_KEY) == slug(run))
        return with_columns_of(RUN_TABLES[name], frame.toArrow())

    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        self._known_empty.discard(name)
        # INSERT matches columns by position. Those that a later release added get NULL.
        columns = []
        for column in self._table(name).columns:
            if column == RUN_KEY:
                continue
            if column in rows.column_names:
                columns.append(functions.col(column))
            else:
                columns.append(functions.lit(None))
        view = scratch_name("view")
        self._upload(rows).coalesce(1).select(columns).createTempView(view)
        try:
            self.session.sql(
                f"INSERT OVERWRITE TABLE {self._qualified(name)} "
                f"PARTITION ({RUN_KEY} = '{slug(run)}') SELECT * FROM {view}"
            )
        finally:
            self.session.catalog.dropTempView(view)

    # The row-level tables, which belong to one run.

    def query_in_place(self, name: str) -> Query:
        engine = open_source(self._table(name), Workers(1, progress=False), None)
        engine.require(engine.source.types)
        return Query(engine, engine.source.sql)

    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        name = scratch_name("new")
        frames = self._as_frames(rows)
        first_frame = next(frames)
        self.session.catalog.createTable(
            self._qualified(name),
            schema=_with_row_level_comments(first_frame.schema),
            description=tagged(comment),
        )
        self._names.add(name)
        try:
            for frame in itertools.chain([first_frame], frames):
                self._append(name, frame)
        except BaseException:
            self.drop(name)
            raise
        return name

    def _append(self, name: str, frame: DataFrame) -> None:
        insert = functools.partial(frame.write.insertInto, self._qualified(name))
        if is_connect(frame):
            insert()
        else:
            # In a classic session, this lets Ctrl-C cancel the job.
            wait_for(self.session, insert)

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        if name in self._names:
            if not self._is_view(name) and self._refill(name, draft):
                self.drop(draft)
                return
            self.drop(name)
        self.session.sql(f"ALTER TABLE {self._qualified(draft)} RENAME TO {self._qualified(name)}")
        self._names.remove(draft)
        self._names.add(name)

    def _refill(self, name: str, draft: str) -> bool:
        """Give a table the draft's rows. False if it cannot take them: it can only gain columns."""
        table = self._qualified(name)
        present = dict(self._table(name).dtypes)
        wanted = dict(self._table(draft).dtypes)
        outdated = [column for column in present if wanted.get(column) != present[column]]
        if outdated:
            self.warnings += (replaced_table_warning(table, outdated),)
            return False
        gained = [field for field in self._table(draft).schema if field.name not in present]
        if gained:
            definitions = _with_row_level_comments(types.StructType(gained)).toDDL()
            self.session.sql(f"ALTER TABLE {table} ADD COLUMNS ({definitions})")
        columns = ", ".join(map(_quoted, present | wanted))
        self.session.sql(
            f"INSERT OVERWRITE TABLE {table} SELECT {columns} FROM {self._qualified(draft)}"
        )
        return True

    def empty(self, name: str) -> None:
        if not self._is_view(name):
            self.session.sql(f"TRUNCATE TABLE {self._qualified(name)}")

    def drop(self, name: str) -> None:
        kind = "VIEW" if self._is_view(name) else "TABLE"
        self.session.sql(f"DROP {kind} {self._qualified(name)}")
        self._names.remove(name)

    # The views.

    def create_weights_view(self, tables: WeightTables, draws: int, comment: str) -> None:
        # Spark counts an array's elements from 0, and draws are numbered from 1.
        weight_columns = ", ".join(
            f"sfx_weight * sfx_multipliers[{draw - 1}] AS sfx_w{draw}"
            for draw in range(1, draws + 1)
        )
        sql = (
            f"SELECT r.*, {weight_columns} FROM {self._qualified(tables.rows)} AS r "
            f"JOIN {self._qualified(tables.multipliers)} AS m ON r.sfx_unit = m.sfx_unit"
        )
        column_comments = row_level_comments(self.session.sql(sql).columns)
        if tables.weights in self._names and not self._is_view(tables.weights):
            self.drop(tables.weights)
        self._create_view(tables.weights, sql, comment, column_comments)

    def refresh_views(self, changed_tables: Collection[str]) -> None:
        if RUN_INFO not in self._names or (self._has_added_columns and self.is_ours(RUN_INFO)):
            schema = quote(self._schema)
            view = run_info_view(f"{schema}.runs", f"{schema}.notes", RUN_KEY)
            self._create_view(RUN_INFO, view.sql_in("spark"), view.comment, view.column_comments)

    def _create_view(
        self, name: str, sql: str, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        columns = ", ".join(
            f"{_quoted(column)} COMMENT {_literal(column_comment)}"
            for column, column_comment in column_comments.items()
        )
        self.session.sql(
            f"CREATE OR REPLACE VIEW {self._qualified(name)} ({columns}) "
            f"COMMENT {_literal(tagged(comment))} AS {sql}"
        )
        self._names.add(name)

    # Getting rows into the session.

    def _as_frames(self, rows: Query | pa.Table) -> Iterator[DataFrame]:
        """At least one frame: the rows in place if they are in this session, or else uploads."""
        if isinstance(rows, pa.Table):
            yield self._upload(rows)
        elif isinstance(rows.engine, SparkEngine) and rows.engine.home is self.session:
            yield rows.engine.frame(rows.sql)
        else:
            yield from self._upload_in_pieces(rows.engine.stream(rows.sql))

    def _upload_in_pieces(self, batches: pa.RecordBatchReader) -> Iterator[DataFrame]:
        piece = []
        piece_bytes = 0
        for batch in batches:
            piece.append(batch)
            piece_bytes += batch.nbytes
            if piece_bytes > _UPLOAD_BYTES:
                yield self._upload(pa.Table.from_batches(piece))
                piece = []
                piece_bytes = 0
        yield self._upload(pa.Table.from_batches(piece, batches.schema))

    def _upload(self, rows: pa.Table) -> DataFrame:
        arrow_schema = _without_dictionaries(rows.schema)
        spark_schema = from_arrow_schema(arrow_schema, prefer_timestamp_ntz=True)
        if len(rows) > 0:
            return self.session.createDataFrame(rows.cast(arrow_schema), spark_schema)
        null_columns = [
            functions.lit(None).cast(field.dataType).alias(field.name) for field in spark_schema
        ]
        return self.session.range(0).select(null_columns)


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _literal(value: str) -> str:
    """Text in Spark's SQL. A comment must be a literal, and cannot be a parameter."""
    return "'" + value.translate(_LITERAL_ESCAPES) + "'"


def _column_definitions(table: Table) -> dict[str, str]:
    """Each column's name, type and comment as CREATE TABLE takes them, by its name."""
    comments = column_comments_of(table)
    definitions = {}
    for field in from_arrow_schema(table.of([]).schema, prefer_timestamp_ntz=True):
        sql_type = field.dataType.simpleString()
        comment = _literal(comments[field.name])
        definitions[field.name] = f"{_quoted(field.name)} {sql_type} COMMENT {comment}"
    return definitions


def _with_row_level_comments(schema: types.StructType) -> types.StructType:
    comments = row_level_comments(schema.names)
    commented = types.StructType()
    for field in schema:
        metadata = {"comment": comments[field.name]}
        commented.add(field.name, field.dataType, nullable=True, metadata=metadata)
    return commented


def _without_dictionaries(schema: pa.Schema) -> pa.Schema:
    """Spark has no type for categories, so such a column gets the type of its values."""
    fields = []
    for field in schema:
        if pa.types.is_dictionary(field.type):
            field = field.with_type(field.type.value_type)
        fields.append(field)
    return pa.schema(fields)
