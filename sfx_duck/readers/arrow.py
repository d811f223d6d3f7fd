"""Arrow IPC files and streams, and Feather."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from sfx_duck.errors import DataError
from sfx_duck.readers.columns import MOST_LEVELS, check_same_columns, distinct_names, enum_type
from sfx_duck.readers.job import Job
from sfx_duck.readers.packing import unpacked
from sfx_duck.sqltext import quote

CHUNK_BYTES = 64 << 20


def read(job: Job) -> str:
    table, schema = None, None
    names: list[str] = []
    levels: dict[int, dict[str, None]] = {}
    for file in job.files:
        for chunk in _chunks(unpacked(job, file)):
            if schema is None:
                schema, names = chunk.schema, distinct_names(job, file, chunk.schema.names)
            chunk = _aligned(chunk, schema, job.files[0], file)
            _collect_levels(chunk, levels)
            table = job.append(table, _for_duckdb(chunk, names))
    for position, found in levels.items():
        if 0 < len(found) <= MOST_LEVELS:
            name = quote(names[position])
            job.con.execute(f"ALTER TABLE {table} ALTER {name} TYPE {enum_type(found)}")
    return f"SELECT * FROM {table}"


def _chunks(path: Path) -> Iterator[pa.Table]:
    """At least one table. Small batches are joined, as each insert has a fixed cost."""
    with pa.OSFile(str(path)) as source:
        start = source.read(6)
        source.seek(0)
        if start.startswith(b"FEA1"):
            from pyarrow import feather

            yield feather.read_table(str(path), memory_map=True)
            return
        if start == b"ARROW1":
            reader = pa.ipc.open_file(source)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = reader = pa.ipc.open_stream(source)
        held, size = [], 0
        for batch in batches:
            # Arrow trusts a file's offsets, and damaged ones would crash the process.
            batch.validate(full=True)
            held.append(batch)
            size += batch.nbytes
            if size >= CHUNK_BYTES:
                yield pa.Table.from_batches(held)
                held, size = [], 0
        yield pa.Table.from_batches(held, reader.schema)


def _aligned(chunk: pa.Table, schema: pa.Schema, first: Path, file: Path) -> pa.Table:
    check_same_columns(first, schema.names, file, chunk.schema.names)
    chunk = chunk.select(schema.names)
    for expected, found in zip(schema, chunk.schema, strict=True):
        if _value_type(expected.type) != _value_type(found.type):
            raise DataError(
                f"{first.name!r} and {file.name!r} cannot be stacked: {expected.name!r} is "
                f"{expected.type} in one and {found.type} in the other."
            )
    return chunk


def _value_type(type: pa.DataType) -> pa.DataType:
    type = type.value_type if pa.types.is_dictionary(type) else type
    return pa.string() if type in (pa.large_string(), pa.string_view()) else type


def _collect_levels(chunk: pa.Table, levels: dict[int, dict[str, None]]) -> None:
    for position, column in enumerate(chunk.columns):
        if pa.types.is_dictionary(column.type) and _value_type(column.type) == pa.string():
            found = levels.setdefault(position, {})
            for piece in column.chunks:
                if len(found) <= MOST_LEVELS:
                    values = piece.dictionary.to_pylist()
                    found.update({value: None for value in values if value is not None})


def _for_duckdb(chunk: pa.Table, names: list[str]) -> pa.Table:
    # DuckDB has no half-precision type.
    columns = [c.cast(pa.float32()) if c.type == pa.float16() else c for c in chunk.columns]
    return pa.table(columns, names=names)
