"""Parquet, read in place: a file, many files, or a folder partitioned as Hive does it.

Hive keeps a column in the names of folders, as in year=2020/part.parquet. Such a column is a
partition key. Only compressed or archived files are copied into a table.
"""

from __future__ import annotations

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sfx_duck.errors import DataError, listing
from sfx_duck.readers.columns import MOST_LEVELS, distinct_names, enum_sql, without_pandas_index
from sfx_duck.readers.compression import decompressed
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.paths import sql_path
from sfx_duck.sqltext import POSITION, quote, text

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MISSING_PARTITION_VALUES = (_HIVE_NULL, "NULL", "")
# A partition key has the first type whose pattern all its values match.
_PARTITION_TYPES = {
    "BIGINT": r"-?(0|[1-9]\d{0,17})",
    "DOUBLE": r"-?(0|[1-9]\d{0,14})(\.\d+)?",
    "BOOLEAN": r"(?i)true|false",
    "DATE": r"\d{4}-\d\d-\d\d",
}
_BUFFER_BYTES = 1 << 16


def read(context: ReadContext) -> str:
    """Return a query for the rows of all the files."""
    files = [decompressed(context, file) for file in context.files]
    if files == context.files and not context.is_archive:
        return _build_query(context, files, in_place=True)
    # Scratch copies are deleted before the caller runs the query.
    table = context.create_table(_build_query(context, files, in_place=False))
    return f"SELECT * FROM {table}"


def _build_query(context: ReadContext, files: list[Path], in_place: bool) -> str:
    with pq.ParquetFile(files[0], buffer_size=_BUFFER_BYTES, pre_buffer=False) as first_file:
        stored_names = first_file.schema_arrow.names
        level_orders = _level_orders(first_file)
    partition_types = _partitions_to_read(context, files, stored_names)
    source = _read_parquet_sql(files, partition_types)

    # DuckDB lists the first file's columns first, renamed where they repeat. Then come the
    # columns that only later files have, and the partition keys.
    columns = [row[0] for row in context.fetch(f"DESCRIBE FROM {source}")]
    kept_columns = without_pandas_index(context, columns)
    if len(files) > 1:
        _note_absent_columns(context, files, kept_columns)
    output_names = dict(zip(columns, distinct_names(context, stored_names), strict=False))

    expressions = {}
    for column in columns:
        expression = quote(column)
        if column in partition_types:
            unless_null = f"nullif({expression}, {text(_HIVE_NULL)})"
            expression = f"TRY_CAST({unless_null} AS {partition_types[column]})"
        expressions[column] = expression
    for column, stored_name in zip(columns, stored_names, strict=False):
        if stored_name in level_orders:
            expressions[column] = _ordered_enum(context, source, column, level_orders[stored_name])
    selected = ", ".join(
        f"{expressions[column]} AS {quote(output_names.get(column, column))}"
        for column in kept_columns
    )

    hides_row_number = "file_row_number" in map(str.lower, columns)
    if len(files) == 1 and in_place and not hides_row_number:
        context.numbered_query = (
            f"SELECT {selected}, file_row_number + 1 AS {POSITION} FROM {source}"
        )
    return f"SELECT {selected} FROM {source}"


def _path_list_sql(files: list[Path]) -> str:
    return f"[{', '.join(map(sql_path, files))}]"


def _read_parquet_sql(files: list[Path], partition_types: dict[str, str]) -> str:
    """A call of DuckDB's reader that gives the partition keys as text."""
    settings = f"hive_partitioning = {bool(partition_types)}"
    if partition_types:
        keys_as_text = ", ".join(f"{text(key)}: 'VARCHAR'" for key in partition_types)
        settings += f", hive_types = {{{keys_as_text}}}"
    if len(files) > 1:
        # Otherwise the first file sets the types, and decimals in later files are rounded.
        settings += ", union_by_name = true"
    return f"read_parquet({_path_list_sql(files)}, {settings})"


def _partitions_to_read(
    context: ReadContext, files: list[Path], stored_names: list[str]
) -> dict[str, str]:
    """The type of each partition key, or nothing if no key lies below the path that was opened."""
    # DuckDB also takes key=value from the folders above the data, and lets it replace a column.
    # A glob does not exist as a path, so its nearest folder that does stands for it.
    opened_path = next(path for path in (context.path, *context.path.parents) if path.exists())
    keys_above = _partition_values(opened_path).keys()
    partition_types = _partition_types(files)
    if partition_types.keys() <= keys_above:
        return {}
    replaced = sorted(keys_above & set(stored_names))
    if replaced:
        raise DataError(
            f"A folder above the partitions is named {replaced[0]}=..., which would replace the "
            f"column {replaced[0]!r}. Rename the folder, or open the folder that holds it."
        )
    return partition_types


def _partition_values(path: Path) -> dict[str, str]:
    """The value under each key, from the path's key=value names."""
    return dict(name.split("=") for name in path.parts if name.count("=") == 1)


def _partition_types(files: list[Path]) -> dict[str, str]:
    """The type of each partition key, if every file has the same keys."""
    partitions = [_partition_values(file.parent) for file in files]
    keys = partitions[0].keys()
    if any(partition.keys() != keys for partition in partitions):
        return {}
    types = {}
    for key in keys:
        values = {partition[key] for partition in partitions}
        types[key] = _type_that_fits(values.difference(_MISSING_PARTITION_VALUES))
    return types


def _type_that_fits(values: set[str]) -> str:
    # DuckDB's guess would merge the codes 01 and 1.
    for sql_type, pattern in _PARTITION_TYPES.items():
        if all(re.fullmatch(pattern, value) for value in values):
            return sql_type
    return "VARCHAR"


def _note_absent_columns(context: ReadContext, files: list[Path], columns: list[str]) -> None:
    rows = context.fetch(
        f"SELECT lower(name) FROM parquet_schema({_path_list_sql(files)}) "
        f"GROUP BY ALL HAVING count(DISTINCT file_name) < {len(files)}"
    )
    not_in_every_file = {name for (name,) in rows}
    absent = [column for column in columns if column.lower() in not_in_every_file]
    if absent:
        context.notes.append(f"Some of the files lack {listing(absent)}: those values are missing.")


def _level_orders(file: pq.ParquetFile) -> dict[str, list[str]]:
    """The levels of each categorical whose order is not alphabetical, from the first row group."""
    schema = file.schema_arrow
    is_from_pandas = b"pandas" in (schema.metadata or {})
    categoricals = []
    for field in schema:
        if pa.types.is_dictionary(field.type) and (field.type.ordered or is_from_pandas):
            categoricals.append(field.name)
    if not categoricals or not file.metadata.num_rows:
        return {}
    first_row = next(file.iter_batches(1, columns=categoricals, use_threads=False))
    orders = {}
    for name, column in zip(first_row.schema.names, first_row.columns, strict=True):
        if pa.types.is_dictionary(column.type) and len(column.dictionary) <= MOST_LEVELS:
            levels = column.dictionary.to_pylist()
            if all(isinstance(level, str) for level in levels) and levels != sorted(levels):
                orders[name] = levels
    return orders


def _ordered_enum(context: ReadContext, source: str, column: str, levels: list[str]) -> str:
    """SQL for the column as an ENUM of `levels`, followed by any other levels that it has."""
    # Later row groups and files may add levels, on which the cast would fail.
    quoted = quote(column)
    rows = context.fetch(
        f"SELECT DISTINCT CAST({quoted} AS VARCHAR) FROM {source} WHERE {quoted} IS NOT NULL"
    )
    added_levels = {level for (level,) in rows}.difference(levels)
    return enum_sql(quoted, levels + sorted(added_levels))
