"""The schema `sfx` of a Spark catalog: what in it is ours, and how its tables are written."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import from_arrow_schema

from sfx_duck.engine.queries import Query
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.spark import SparkEngine
from sfx_duck.engine.spark.jobs import as_ours, wait_for
from sfx_duck.engine.spark_connect import is_connect
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import StoreError
from sfx_duck.private_names import spark_session_of
from sfx_duck.sqltext import scratch_name
from sfx_duck.store.destination import Destination, Purpose
from sfx_duck.store.format import (
    FORMAT_VERSION,
    LONG_TABLES,
    MARK,
    RUN_KEY,
    RUN_TABLES,
    SCHEMA,
    check_version,
    conformed,
    row_level_comment,
    slug,
)
from sfx_duck.store.run_info import RUN_INFO, run_info_comments, run_info_sql
from sfx_duck.tables.definitions import Table

# Plain Spark tables have no DELETE. With a partition for each run, a write rewrites no other run.
PARTITION = RUN_KEY
_PARTITION_COMMENT = "The partition: the run's name in letters that a folder's name can have."
_UPLOAD_BYTES = 32 << 20


@contextmanager
def open_catalog(into: Any, purpose: Purpose) -> Iterator[Catalog]:
    is_ibis = type(into).__module__.startswith("ibis.")
    with as_ours(f"{purpose} the run", StoreError):
        yield Catalog(spark_session_of(into) if is_ibis else into)


class Catalog(Destination):
    label = "Spark's catalog"
    stays_open = has_views = True

    def __init__(self, session: Any) -> None:
        self.session = self.address = session
        self.survey()

    def survey(self) -> None:
        self._names: set[str] = set()
        self._empty: set[str] = set()  # just made; each read of a table is a job
        self._version = None
        if self.session.catalog.databaseExists(SCHEMA):
            found = self.session.sql(f"SHOW TABLES IN {SCHEMA}").collect()
            self._names = {row.tableName for row in found if not row.isTemporary}
        if self.is_ours("meta"):
            self._version = self._table("meta").groupBy().max("format_version").first()[0]
            check_version(self._version, self.label)

    @property
    def names(self) -> set[str]:
        return self._names

    def comment(self, name: str) -> str:
        return self.session.catalog.getTable(named(name)).description or ""

    def _table(self, name: str) -> Any:
        return self.session.table(named(name))

    def create_tables(self) -> None:
        if not self.names:
            self.session.sql(f"CREATE SCHEMA IF NOT EXISTS {SCHEMA}")
        for name, table in LONG_TABLES.items():
            present = self._table(name).columns if name in self.names else []
            absent = ", ".join(_definitions(table, but=present))
            if not present:
                partition = f"{PARTITION} STRING COMMENT {text(_PARTITION_COMMENT)}"
                self.session.sql(
                    f"CREATE TABLE {named(name)} ({absent}) "
                    + f"PARTITIONED BY ({partition}) " * (name != "meta")
                    + f"COMMENT {text(f'{table.comment} {MARK}')}"
                )
                self.names.add(name)
                self._empty.add(name)
            elif absent:
                self.session.sql(f"ALTER TABLE {named(name)} ADD COLUMNS ({absent})")
        if self._version is None:
            self.session.sql(f"INSERT INTO {named('meta')} VALUES ({FORMAT_VERSION})")

    def stored(self, name: str, run: str | None) -> pa.Table:
        if name not in self.names or name in self._empty:
            return RUN_TABLES[name].of([])
        # Another program may have written since this session listed the table's files.
        self.session.catalog.refreshTable(named(name))
        rows = self._table(name)
        rows = rows if run is None else rows.where(functions.col(PARTITION) == slug(run))
        return conformed(rows.toArrow(), RUN_TABLES[name])

    def overwrite(self, name: str, run: str, rows: pa.Table) -> None:
        self._empty.discard(name)
        columns = [
            functions.col(column) if column in rows.column_names else functions.lit(None)
            for column in self._table(name).columns
            if column != PARTITION
        ]
        view = scratch_name("view")
        self._uploaded(rows).coalesce(1).select(columns).createTempView(view)
        try:
            self.session.sql(
                f"INSERT OVERWRITE TABLE {named(name)} PARTITION ({PARTITION} = '{slug(run)}') "
                f"SELECT * FROM {view}"
            )
        finally:
            self.session.catalog.dropTempView(view)

    def _uploaded(self, rows: pa.Table) -> Any:
        plain = pa.schema(
            field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
            for field in rows.schema
        )
        schema = from_arrow_schema(plain, prefer_timestamp_ntz=True)
        if not len(rows):
            return self.session.range(0).select(
                [functions.lit(None).cast(field.dataType).alias(field.name) for field in schema]
            )
        return self.session.createDataFrame(rows.cast(plain), schema)

    def _frames(self, query: Query | pa.Table) -> Iterator[Any]:
        """The query's rows: in place if they are in this session, else uploaded piece by piece."""
        if isinstance(query, pa.Table):
            yield self._uploaded(query)
            return
        if isinstance(query.engine, SparkEngine) and query.engine.home is self.session:
            yield query.engine.frame(query.sql)
            return
        reader, waiting = query.engine.stream(query.sql), []
        for batch in reader:
            waiting.append(batch)
            if sum(own.nbytes for own in waiting) > _UPLOAD_BYTES:
                yield self._uploaded(pa.Table.from_batches(waiting))
                waiting = []
        yield self._uploaded(pa.Table.from_batches(waiting, reader.schema))

    def draft(self, rows: Query | pa.Table, comment: str) -> str:
        name, frames = scratch_name("new"), self._frames(rows)
        first = next(frames)
        schema = types.StructType()
        for field in first.schema:
            schema.add(field.name, field.dataType, True, {"comment": row_level_comment(field.name)})
        self.session.catalog.createTable(
            named(name), schema=schema, description=f"{comment} {MARK}"
        )
        self.names.add(name)
        try:
            for frame in itertools.chain([first], frames):
                insert = functools.partial(frame.write.insertInto, named(name))
                insert() if is_connect(frame) else wait_for(self.session, insert)
        except BaseException:
            self.drop(name)
            raise
        return name

    def query(self, name: str) -> Query:
        engine = open_source(self._table(name), Workers(1, progress=False), None)
        engine.require(engine.source.types)
        return Query(engine, engine.source.sql)

    def create_weights_view(self, names: list[str], draws: int, comment: str) -> None:
        name, rows, multipliers = names
        products = (f"sfx_weight * sfx_multipliers[{at}] AS sfx_w{at + 1}" for at in range(draws))
        sql = (
            f"SELECT r.*, {', '.join(products)} FROM {named(rows)} AS r "
            f"JOIN {named(multipliers)} AS m ON r.sfx_unit = m.sfx_unit"
        )
        notes = {column: row_level_comment(column) for column in self.session.sql(sql).columns}
        self._create_view(name, sql, comment, notes)

    def refresh_views(self, changed: Collection[str]) -> None:
        if RUN_INFO not in self.names:
            sql = run_info_sql(f"{SCHEMA}.runs", f"{SCHEMA}.notes", PARTITION, "spark")
            self._create_view(RUN_INFO, sql, *run_info_comments())

    def _create_view(self, name: str, sql: str, comment: str, notes: Mapping[str, str]) -> None:
        columns = ", ".join(f"{_quoted(c)} COMMENT {text(note)}" for c, note in notes.items())
        marked = text(f"{comment} {MARK}")
        self.session.sql(f"CREATE VIEW {named(name)} ({columns}) COMMENT {marked} AS {sql}")
        self.names.add(name)

    def publish(self, draft: str, name: str, comment: str) -> None:
        self.session.sql(f"ALTER TABLE {named(draft)} RENAME TO {named(name)}")
        self._names ^= {draft, name}

    def drop(self, name: str) -> None:
        is_view = self.session.catalog.getTable(named(name)).tableType == "VIEW"
        self.session.sql(f"DROP {'VIEW' if is_view else 'TABLE'} {named(name)}")
        self.names.remove(name)


def named(name: str) -> str:
    return f"{SCHEMA}.{_quoted(name)}"


def text(value: str) -> str:
    """For a comment, which must be a literal. Spark would substitute a variable for ${...}."""
    return "'" + value.translate({92: "\\\\", 39: "\\'", 36: "\\u0024"}) + "'"


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _definitions(table: Table, but: list[str]) -> Iterator[str]:
    for field in from_arrow_schema(table.of([]).schema, prefer_timestamp_ntz=True):
        if field.name not in but:
            comment = text(table.columns[field.name][1])
            yield f"{_quoted(field.name)} {field.dataType.simpleString()} COMMENT {comment}"
