"""Arrow IPC files and streams, and Feather, copied in chunks into a temporary table.

A dictionary column of text becomes an ENUM, so that its levels keep their order.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import feather

from sfx_duck.readers.columns import (
    MOST_LEVELS,
    check_same_columns,
    distinct_names,
    enum_sql,
    without_pandas_index,
)
from sfx_duck.readers.compression import decompressed
from sfx_duck.readers.context import ReadContext
from sfx_duck.sqltext import quote

_CHUNK_BYTES = 64 << 20
_FEATHER_1_SIGNATURE = b"FEA1"
_IPC_FILE_SIGNATURE = b"ARROW1"

# Each column's levels in order of first appearance. The inner dict serves as an ordered set.
_LevelsByColumn = dict[str, dict[str, None]]


def read(context: ReadContext) -> str:
    """Stack the files in a temporary table, and return a query for it."""
    table = ""
    first_types: dict[str, pa.DataType] = {}
    levels_by_column: _LevelsByColumn = {}
    for file in context.files:
        for chunk in _read_chunks(decompressed(context, file)):
            chunk = chunk.rename_columns(distinct_names(context, chunk.schema.names))
            chunk = chunk.select(without_pandas_index(context, chunk.schema.names))
            types = {field.name: _value_type(field.type) for field in chunk.schema}
            if not first_types:
                first_types = types
            check_same_columns(context.files[0], first_types, file, types)
            _collect_levels(chunk, levels_by_column)
            table = context.append_rows(table, _widen_half_floats(chunk))
    for name, levels in levels_by_column.items():
        if 0 < len(levels) <= MOST_LEVELS:
            as_enum = enum_sql(quote(name), levels)
            context.connection.execute(
                f"ALTER TABLE {table} ALTER {quote(name)} TYPE USING {as_enum}"
            )
    return f"SELECT * FROM {table}"


def _read_chunks(path: Path) -> Iterator[pa.Table]:
    """The file as one or more tables. Small batches are joined, as each insert has a fixed cost."""
    with pa.OSFile(str(path)) as source:
        start = source.read(len(_IPC_FILE_SIGNATURE))
        source.seek(0)
        if start.startswith(_FEATHER_1_SIGNATURE):
            yield feather.read_table(str(path), memory_map=True)
            return
        if start == _IPC_FILE_SIGNATURE:
            reader = pa.ipc.open_file(source)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = pa.ipc.open_stream(source)
            batches = reader
        pending = []
        pending_bytes = 0
        for batch in batches:
            # Arrow trusts a file's offsets, and damaged ones would crash the process.
            batch.validate(full=True)
            pending.append(batch)
            pending_bytes += batch.nbytes
            if pending_bytes >= _CHUNK_BYTES:
                yield pa.Table.from_batches(pending)
                pending = []
                pending_bytes = 0
        yield pa.Table.from_batches(pending, reader.schema)


def _value_type(stored_type: pa.DataType) -> pa.DataType:
    """The type of the values, apart from how they are encoded."""
    if pa.types.is_dictionary(stored_type):
        stored_type = stored_type.value_type
    if stored_type in (pa.large_string(), pa.string_view()):
        return pa.string()
    return stored_type


def _collect_levels(chunk: pa.Table, levels_by_column: _LevelsByColumn) -> None:
    """Add the levels of the chunk's text dictionaries, until a column has too many to keep."""
    for name, column in zip(chunk.schema.names, chunk.columns, strict=True):
        if not pa.types.is_dictionary(column.type) or _value_type(column.type) != pa.string():
            continue
        levels = levels_by_column.setdefault(name, {})
        for array in column.chunks:
            if len(levels) > MOST_LEVELS:
                break
            values = array.dictionary.to_pylist()
            levels.update({value: None for value in values if value is not None})


def _widen_half_floats(chunk: pa.Table) -> pa.Table:
    """DuckDB has no half-precision type."""
    columns = []
    for column in chunk.columns:
        if column.type == pa.float16():
            column = column.cast(pa.float32())
        columns.append(column)
    return pa.table(columns, names=chunk.schema.names)
