"""An Arrow table, stream or dataset as the source of a DuckDB engine.

DuckDB reads an Arrow dictionary as plain text, and the order of a factor's levels is lost. So we
collect the levels of ordered dictionaries ourselves, and cast those columns to ENUMs.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import pyarrow as pa

from sfx_duck.columns import DECIMAL_DIGITS
from sfx_duck.engine.base import NO_COLUMNS, Source, ambiguous_names
from sfx_duck.engine.duck import reading
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.errors import DataError
from sfx_duck.readers.columns import MOST_LEVELS
from sfx_duck.sqltext import quote, scratch_name, text

_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())


def open_arrow(engine: DuckEngine, data: Any, description: str) -> DuckEngine:
    """Open `engine` on a table, a record batch, a dataset or anything with an Arrow stream."""
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if not isinstance(data, pa.Table) and hasattr(data, "__arrow_c_stream__"):
        with reading():
            data = pa.RecordBatchReader.from_stream(data)
    if not data.schema.names:
        raise DataError(NO_COLUMNS)
    ambiguous = ambiguous_names(data.schema.names)
    levels = _OrderedLevels(data.schema)
    if isinstance(data, pa.RecordBatchReader):
        table_name = _copy_stream(engine, data, levels)
    else:
        table_name = _register_in_place(engine, data, levels)
    columns = [levels.select_sql(name) for name in engine.types(f"SELECT * FROM {table_name}")]
    sql = f"SELECT {', '.join(columns)} FROM {table_name}"
    source = Source(sql, description, ambiguous=ambiguous)
    # A pandas frame's columns are views of it, and its owner may well edit it after the fit.
    is_immutable = description.startswith(("pyarrow ", "polars "))
    if is_immutable and isinstance(data, pa.Table) and not _is_from_pandas(data.schema):
        source.arrow_table = data
    return engine.open(source)


def _is_from_pandas(schema: pa.Schema) -> bool:
    return b"pandas" in (schema.metadata or {})


class _OrderedLevels:
    """The levels of each column whose dictionary has an order, collected batch by batch."""

    def __init__(self, schema: pa.Schema) -> None:
        self.columns = _columns_with_level_order(schema)
        self._levels: dict[str, dict[str, None]] = {}  # the inner dicts are ordered sets

    def collect(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Add a batch's levels, and pass the batch on. A column with too many stops growing."""
        for name in self.columns:
            levels = self._levels.setdefault(name, {})
            if len(levels) <= MOST_LEVELS:
                labels = batch[name].dictionary.drop_null()[: MOST_LEVELS + 1]
                levels.update(dict.fromkeys(labels.to_pylist()))
        return batch

    def select_sql(self, name: str) -> str:
        """A column for a SELECT list: as an ENUM if it has ordered levels, and not too many."""
        levels = self._levels.get(name, {})
        if not levels or len(levels) > MOST_LEVELS:
            return quote(name)
        return f"CAST({quote(name)} AS ENUM({', '.join(map(text, levels))})) AS {quote(name)}"


def _columns_with_level_order(schema: pa.Schema) -> list[str]:
    # An unordered dictionary lists its values as they first appear, which is no order of levels.
    # But one that came from pandas lists the categories, in their order.
    names = []
    for field in schema:
        if not pa.types.is_dictionary(field.type) or field.type.value_type not in _TEXT_TYPES:
            continue
        has_unique_name = schema.get_field_index(field.name) >= 0
        if has_unique_name and (field.type.ordered or _is_from_pandas(schema)):
            names.append(field.name)
    return names


def _copy_stream(engine: DuckEngine, reader: pa.RecordBatchReader, levels: _OrderedLevels) -> str:
    """A stream can be read only once, so copy it to a table. Returns the table's name."""
    batches = (levels.collect(batch) for batch in reader)
    return engine.upload(pa.RecordBatchReader.from_batches(reader.schema, batches))


def _register_in_place(engine: DuckEngine, data: Any, levels: _OrderedLevels) -> str:
    """Make a view of a table or dataset, which copies nothing. Returns the view's name."""
    is_table = isinstance(data, pa.Table)
    if is_table:
        data = _with_types_that_duckdb_has(data)
    name = scratch_name("arrow")
    with reading():
        if levels.columns:
            batches = data.to_batches() if is_table else data.to_batches(columns=levels.columns)
            for batch in batches:
                levels.collect(batch)
        engine.connection.register(name, data)
    return name


def _with_types_that_duckdb_has(table: pa.Table) -> pa.Table:
    """DuckDB has no 16-bit float and no 256-bit decimal."""
    for index, field in enumerate(table.schema):
        if pa.types.is_float16(field.type) or pa.types.is_decimal256(field.type):
            table = table.set_column(index, field.name, _as_plain_number(table.column(index)))
    return table


def _as_plain_number(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Doubles, but for whole decimals that fit in 128 bits: those may be long ids."""
    if pa.types.is_decimal(column.type):
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.decimal128(DECIMAL_DIGITS, 0))
    return column.cast(pa.float64())
