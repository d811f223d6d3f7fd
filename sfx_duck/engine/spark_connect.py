"""A frame of Spark Connect as a source, and the checks that all Spark frames share.

A Connect client cannot keep our batches on the executors, so the columns that are needed are
streamed into DuckDB. This file is outside spark/ because importing it must not import PySpark.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sfx_duck.engine.base import NO_COLUMNS, ambiguous_names
from sfx_duck.engine.copied import CopiedEngine
from sfx_duck.engine.remote import StreamedTable
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, first_line
from sfx_duck.private_names import connect_tables

_TYPES_THAT_ARROW_LACKS = ("variant", "void", "yearmonthinterval", "calendarinterval")


def is_connect(frame_or_session: Any) -> bool:
    """Whether it belongs to Spark Connect, and not to a classic session with its own JVM."""
    return type(frame_or_session).__module__.startswith("pyspark.sql.connect")


def refuse_stream(frame: Any) -> None:
    """Raise if this is a frame of Spark's structured streaming."""
    if frame.isStreaming:
        raise DataError("A stream has no fixed rows. Write it to a table, and pass that.")


def distinct_names(column_names: list[str]) -> list[str]:
    """The names, with a suffix on any that repeats an earlier one, as DuckDB would give it."""
    names = []
    taken = set()
    for name in column_names:
        while name.lower() in taken:
            name += "_1"
        names.append(name)
        taken.add(name.lower())
    return names


def with_numbered_columns(frame: Any) -> Any:
    """The frame with columns c0, c1, ..., since Spark reads dots and backticks as syntax."""
    return frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))


def open_connect(frame: Any, workers: Workers) -> CopiedEngine:
    """An engine that copies columns from a frame of Spark Connect as they are needed."""
    from pyspark.errors import PySparkException
    from pyspark.sql.pandas.types import to_arrow_schema

    try:
        refuse_stream(frame)
        given_names = frame.columns
        arrow_types = to_arrow_schema(_portable(frame).schema).types
    except PySparkException as error:
        raise DataError(f"Spark cannot read the data: {first_line(error)}") from error
    if not given_names:
        raise DataError(NO_COLUMNS)
    names = distinct_names(given_names)
    schema = pa.schema(zip(names, arrow_types, strict=True))

    def read_columns(columns: Sequence[str], condition: str | None = None) -> pa.RecordBatchReader:
        portable = _portable(frame if condition is None else _filtered(frame, names, condition))
        selected_schema = pa.schema(map(schema.field, columns))
        tables = connect_tables(portable.select([f"c{names.index(name)}" for name in columns]))
        batches = _batches_with_schema(tables, selected_schema)
        return pa.RecordBatchReader.from_batches(selected_schema, batches)

    engine = CopiedEngine(StreamedTable(schema, read_columns), "Spark Connect frame", workers)
    engine.source.ambiguous = ambiguous_names(given_names)
    engine.source.copied_from = frame.sparkSession
    return engine


def _filtered(frame: Any, names: list[str], condition: str) -> Any:
    """The rows for which SQL in DuckDB's dialect is true. It calls the columns by `names`."""
    from sfx_duck.engine.spark.sql_writer import write_spark_sql
    from sfx_duck.engine.sql_parser import parse_duckdb_sql

    return frame.toDF(*names).filter(write_spark_sql(parse_duckdb_sql(condition)))


def _portable(frame: Any) -> Any:
    """The frame with numbered columns, in types that Arrow has."""
    numbered = with_numbered_columns(frame)
    return numbered.select([_as_portable(numbered, field) for field in numbered.schema])


def _as_portable(frame: Any, field: Any) -> Any:
    """A column of the frame, cast to text if Arrow has no type for it."""
    column = frame[field.name]
    if field.dataType.typeName() in _TYPES_THAT_ARROW_LACKS:
        return column.cast("string").alias(field.name)
    return column


def _batches_with_schema(tables: Iterator[pa.Table], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    for table in tables:
        yield from table.rename_columns(schema.names).cast(schema).to_batches()
