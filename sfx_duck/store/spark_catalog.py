"""The schema `sfx` of a Spark catalog: what in it is ours, and how its tables are written."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import from_arrow_schema

from sfx_duck.engine.spark import SparkEngine
from sfx_duck.engine.spark.jobs import wait_for
from sfx_duck.errors import StoreError, listing
from sfx_duck.output.contents import Query
from sfx_duck.output.tables import Table
from sfx_duck.sqltext import scratch_name
from sfx_duck.store.format import (
    FORMAT_VERSION,
    MARK,
    META,
    RUN_TABLES,
    SCHEMA,
    check_version,
    conformed,
    row_level_comment,
    slug,
)

# Plain Spark tables have no DELETE. With a partition for each run, a write rewrites no other run.
PARTITION = "run_key"
_PARTITION_COMMENT = "The partition: the run's name in letters that a folder's name can have."
_TABLES = RUN_TABLES | {"meta": META}
_UPLOAD_BYTES = 32 << 20


class Catalog:
    def __init__(self, session: Any) -> None:
        self.session = session
        self.names: set[str] = set()  # of the schema's tables and views, ours or not
        if session.catalog.databaseExists(SCHEMA):
            found = session.sql(f"SHOW TABLES IN {SCHEMA}").collect()
            self.names = {row.tableName for row in found if not row.isTemporary}
        theirs = [name for name in _TABLES if name in self.names and not self.is_ours(name)]
        if theirs:
            raise StoreError(
                f"The schema {SCHEMA} of Spark's catalog has {listing(theirs)}, which sfx-duck did "
                "not make and will not touch. Rename that, or write elsewhere with the option into."
            )
        self._version = None
        if "meta" in self.names:
            self._version = self._table("meta").groupBy().max("format_version").first()[0]
            check_version(self._version, "Spark's catalog")

    def comment(self, name: str) -> str:
        return self.session.catalog.getTable(named(name)).description or ""

    def is_ours(self, name: str) -> bool:
        return name in self.names and self.comment(name).endswith(MARK)

    def _table(self, name: str) -> Any:
        return self.session.table(named(name))

    def create_tables(self) -> None:
        """Those that are missing, and the columns that an older release lacked."""
        if not self.names:
            self.session.sql(f"CREATE SCHEMA IF NOT EXISTS {SCHEMA}")
        for name, table in _TABLES.items():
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
            elif absent:
                self.session.sql(f"ALTER TABLE {named(name)} ADD COLUMNS ({absent})")
        if self._version is None:
            self.session.sql(f"INSERT INTO {named('meta')} VALUES ({FORMAT_VERSION})")

    def stored(self, name: str, run: str, condition: str = "TRUE") -> pa.Table:
        if name not in self.names:
            return RUN_TABLES[name].of([])
        # Another program may have written since this session listed the table's files.
        self.session.catalog.refreshTable(named(name))
        rows = self._table(name).where(functions.col(PARTITION) == slug(run)).where(condition)
        return conformed(rows.toArrow(), RUN_TABLES[name])

    def overwrite(self, name: str, run: str, rows: pa.Table) -> None:
        """Make these the run's rows of a table."""
        columns = [
            functions.col(column) if column in rows.column_names else functions.lit(None)
            for column in self._table(name).columns
            if column != PARTITION
        ]
        view = scratch_name("view")
        self.uploaded(rows).coalesce(1).select(columns).createTempView(view)
        try:
            self.session.sql(
                f"INSERT OVERWRITE TABLE {named(name)} PARTITION ({PARTITION} = '{slug(run)}') "
                f"SELECT * FROM {view}"
            )
        finally:
            self.session.catalog.dropTempView(view)

    def uploaded(self, rows: pa.Table) -> Any:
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

    def frames(self, query: Query) -> Iterator[Any]:
        """The query's rows: in place if they are in this session, else uploaded piece by piece."""
        if isinstance(query.engine, SparkEngine) and query.engine.home is self.session:
            yield query.engine.frame(query.sql)
            return
        reader, waiting = query.engine.stream(query.sql), []
        for batch in reader:
            waiting.append(batch)
            if sum(own.nbytes for own in waiting) > _UPLOAD_BYTES:
                yield self.uploaded(pa.Table.from_batches(waiting))
                waiting = []
        yield self.uploaded(pa.Table.from_batches(waiting, reader.schema))

    def fill(self, name: str, comment: str, frames: Iterable[Any]) -> None:
        """Create a row-level table."""
        frames = iter(frames)
        first = next(frames)
        schema = types.StructType()
        for field in first.schema:
            schema.add(field.name, field.dataType, True, {"comment": row_level_comment(field.name)})
        self.session.catalog.createTable(
            named(name), schema=schema, description=f"{comment} {MARK}"
        )
        self.names.add(name)
        for frame in itertools.chain([first], frames):
            wait_for(self.session, functools.partial(frame.write.insertInto, named(name)))

    def create_view(self, name: str, comment: str, sql: str) -> None:
        columns = ", ".join(
            f"{_quoted(column)} COMMENT {text(row_level_comment(column))}"
            for column in self.session.sql(sql).columns
        )
        marked = text(f"{comment} {MARK}")
        self.session.sql(f"CREATE VIEW {named(name)} ({columns}) COMMENT {marked} AS {sql}")
        self.names.add(name)

    def rename(self, old: str, new: str) -> None:
        self.session.sql(f"ALTER TABLE {named(old)} RENAME TO {named(new)}")
        self.names ^= {old, new}

    def drop(self, name: str | None) -> None:
        """Drop a table or view, if it is still ours."""
        if name is not None and self.is_ours(name):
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
