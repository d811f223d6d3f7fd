"""Arrow, pandas and Polars data as a DuckDB source, with their level order kept."""

from __future__ import annotations

from collections import Counter
from typing import Any

import pyarrow as pa

from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import DuckEngine, reading
from sfx_duck.errors import DataError
from sfx_duck.sqltext import quote, scratch_name, text


def pandas_to_arrow(frame: Any) -> pa.Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    arrays = []
    for _, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            # Numbers mixed with stray text: as text, the model's checks can show the cells.
            array = pa.array(column.astype("string"), from_pandas=True)
        arrays.append(_in_given_order(array))
    return pa.Table.from_arrays(arrays, names=[str(name) for name in frame.columns])


def polars_to_arrow(frame: Any) -> pa.Table:
    import polars as pl

    frame = frame.lazy().with_columns(pl.col(pl.Categorical).cast(pl.String)).collect()
    table = frame.to_arrow()
    return pa.Table.from_arrays([_in_given_order(c) for c in table.columns], table.column_names)


def _in_given_order(array: Any) -> Any:
    kind = array.type
    if not pa.types.is_dictionary(kind):
        return array
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    labels = array.dictionary
    if not _is_text(kind.value_type):
        # Categories are levels even when they are numbers or intervals.
        labels = pa.array(map(str, array.to_pandas().cat.categories), pa.string())
    return pa.DictionaryArray.from_arrays(array.indices, labels, ordered=True)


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
    levels: dict[int, list[str]] = {}
    if isinstance(data, pa.RecordBatchReader):
        name = engine.upload(_noting_levels(data, levels))
    else:
        if isinstance(data, pa.Table):
            data = _readable(data)
            for batch in data.to_batches():
                _note_levels(batch, levels)
        name = scratch_name("arrow")
        with reading():
            engine.connection.register(name, data)
    columns = [
        f"CAST({quote(column)} AS ENUM({', '.join(map(text, levels[at]))})) AS {quote(column)}"
        if levels.get(at)
        else quote(column)
        for at, column in enumerate(engine.types(f"SELECT * FROM {name}"))
    ]
    sql = f"SELECT {', '.join(columns)} FROM {name}"
    return engine.open(Source(sql, description, ambiguous=ambiguous))


def _readable(table: pa.Table) -> pa.Table:
    """DuckDB has no 16-bit float and no 256-bit decimal."""
    for at, field in enumerate(table.schema):
        if pa.types.is_float16(field.type) or pa.types.is_decimal256(field.type):
            table = table.set_column(at, field.name, table.column(at).cast(pa.float64()))
    return table


def _noting_levels(reader: pa.RecordBatchReader, levels: dict[int, list[str]]) -> Any:
    batches = (_note_levels(batch, levels) for batch in reader)
    return pa.RecordBatchReader.from_batches(reader.schema, batches)


def _note_levels(batch: pa.RecordBatch, levels: dict[int, list[str]]) -> pa.RecordBatch:
    """An unordered dictionary lists values as they first appear, which is no level order."""
    from_pandas = b"pandas" in (batch.schema.metadata or {})
    for at, column in enumerate(batch.columns):
        kind = column.type
        is_labelled = pa.types.is_dictionary(kind) and _is_text(kind.value_type)
        if is_labelled and (kind.ordered or from_pandas):
            labels = column.dictionary.drop_null().to_pylist()
            levels[at] = list(dict.fromkeys([*levels.get(at, []), *labels]))
    return batch
