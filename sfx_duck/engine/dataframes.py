"""Arrow, pandas and Polars data as a DuckDB source, with their level order kept."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

import pyarrow as pa

from sfx_duck.columns import level_name
from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import DuckEngine, reading
from sfx_duck.errors import DataError, first_line
from sfx_duck.readers.columns import MOST_LEVELS
from sfx_duck.sqltext import quote, scratch_name, text

_Levels = dict[str, dict[str, None]]  # each column's, in order


def pandas_to_arrow(frame: Any) -> pa.Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    arrays = [_from_pandas(column) for _, column in frame.items()]
    return pa.Table.from_arrays(arrays, names=[str(name) for name in frame.columns])


def _from_pandas(column: Any) -> Any:
    if hasattr(column, "cat"):
        # Categories are levels even when they are numbers or intervals.
        labels = pa.array(map(level_name, column.cat.categories), pa.string())
        codes = column.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels, ordered=True)
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        array = pa.array(column, from_pandas=True)
        # Arrow would store a period as its ordinal, and the model would take it for a number.
        if not isinstance(array.type, pa.ExtensionType):
            return array
    if column.dtype == object and all(type(c) is int and abs(c) < 10**38 for c in column.dropna()):
        return pa.array(column, pa.decimal128(38), from_pandas=True)  # beyond 64 bits
    # Numbers mixed with stray text: as text, the model's checks can show the cells.
    cells = [str(cell).encode(errors="backslashreplace").decode() for cell in column]
    return pa.array(cells, pa.string(), mask=column.isna().to_numpy())


def polars_to_arrow(frame: Any) -> pa.Table:
    import polars as pl

    # Arrow has no 128-bit integer, and a Categorical's order is only that of first sight.
    casts = pl.col(pl.Categorical).cast(pl.String), pl.col(pl.Int128).cast(pl.Decimal(38, 0))
    try:
        table = frame.lazy().with_columns(casts).collect().to_arrow()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"Polars cannot give the data: {first_line(error)}") from error
    return pa.Table.from_arrays([_in_given_order(c) for c in table.columns], table.column_names)


def _in_given_order(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if not pa.types.is_dictionary(kind):
        return column
    array = column.combine_chunks()
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def open_arrow(engine: DuckEngine, data: Any, description: str) -> DuckEngine:
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if not isinstance(data, pa.Table) and hasattr(data, "__arrow_c_stream__"):
        with reading():
            data = pa.RecordBatchReader.from_stream(data)
    if not data.schema.names:
        raise DataError("The table has no columns.")
    spellings = Counter(name.lower() for name in data.schema.names)
    ambiguous = frozenset(name for name, count in spellings.items() if count > 1)
    levels: _Levels = {}
    if isinstance(data, pa.RecordBatchReader):
        name = engine.upload(_noting_levels(data, levels))
    else:
        if isinstance(data, pa.Table):
            data = _readable(data)
        name = scratch_name("arrow")
        with reading():
            if ordered := _with_level_order(data.schema):
                is_table = isinstance(data, pa.Table)
                for batch in data.to_batches() if is_table else data.to_batches(columns=ordered):
                    _note_levels(batch, ordered, levels)
            engine.connection.register(name, data)
    columns = [
        f"CAST({quote(column)} AS ENUM({', '.join(map(text, levels[column]))})) AS {quote(column)}"
        if 0 < len(levels.get(column, ())) <= MOST_LEVELS
        else quote(column)
        for column in engine.types(f"SELECT * FROM {name}")
    ]
    sql = f"SELECT {', '.join(columns)} FROM {name}"
    return engine.open(Source(sql, description, ambiguous=ambiguous))


def _readable(table: pa.Table) -> pa.Table:
    """DuckDB has no 16-bit float and no 256-bit decimal."""
    for at, field in enumerate(table.schema):
        if pa.types.is_float16(field.type) or pa.types.is_decimal256(field.type):
            table = table.set_column(at, field.name, table.column(at).cast(pa.float64()))
    return table


def _with_level_order(schema: pa.Schema) -> list[str]:
    """An unordered dictionary lists values as they first appear, which is no level order."""
    from_pandas = b"pandas" in (schema.metadata or {})
    return [
        field.name
        for field in schema
        if pa.types.is_dictionary(field.type)
        and _is_text(field.type.value_type)
        and (field.type.ordered or from_pandas)
        and schema.get_field_index(field.name) >= 0  # -1 if the name repeats
    ]


def _noting_levels(reader: pa.RecordBatchReader, levels: _Levels) -> pa.RecordBatchReader:
    ordered = _with_level_order(reader.schema)
    batches = (_note_levels(batch, ordered, levels) for batch in reader)
    return pa.RecordBatchReader.from_batches(reader.schema, batches)


def _note_levels(batch: pa.RecordBatch, ordered: list[str], levels: _Levels) -> pa.RecordBatch:
    for name in ordered:
        labels = batch[name].dictionary.drop_null()[: MOST_LEVELS + 1]
        if len(levels.setdefault(name, {})) <= MOST_LEVELS:
            levels[name] |= dict.fromkeys(labels.to_pylist())
    return batch
