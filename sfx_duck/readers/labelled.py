"""Stata, SPSS and SAS files, read in chunks through the optional library pyreadstat.

These files store codes with labels, such as 1 for "low", and dates as numbers. All the files are
first stacked as they are stored. `value_labels.py` then decides what each column means, from all
its rows. `metadata` is pyreadstat's description of one file's variables.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.errors import DataError, first_line, listing
from sfx_duck.readers.columns import check_same_columns, distinct_names
from sfx_duck.readers.compression import decompressed, first_bytes
from sfx_duck.readers.context import ReadContext, import_extra
from sfx_duck.readers.date_formats import counted_period
from sfx_duck.readers.options import chosen_columns, option_hint
from sfx_duck.readers.sas_transport import split_transport_file
from sfx_duck.readers.value_labels import (
    LabelledColumn,
    ValueLabels,
    decoding_query,
    describe_column,
)

if TYPE_CHECKING:
    import pandas as pd

CHUNK_CELLS = 4_000_000
# Where pyreadstat must parse each chunk from the file's start, only a very large file is split.
_SEQUENTIAL_CHUNK_CELLS = 100_000_000
_READ_FUNCTIONS = {
    "stata": "read_dta",
    "spss": "read_sav",
    "por": "read_por",
    "sas": "read_sas7bdat",
    "xpt": "read_xport",
}
# The bytes of an SPSS file's header that are zero unless its rows are compressed.
_SPSS_COMPRESSION_FIELD = slice(72, 76)

# One of pyreadstat's functions, which return a pandas frame and the metadata.
_ReadFunction = Callable[..., Any]
_Columns = dict[str, LabelledColumn]


def read(context: ReadContext) -> str:
    """Load and decode all the files into a temporary table, and return a query for it."""
    pyreadstat = import_extra("pyreadstat", "stats-files", context.files[0])
    try:
        stored_table, columns = _stack_files(context, pyreadstat)
        table = context.create_table(decoding_query(context, stored_table, columns))
    except (pyreadstat.ReadstatError, UnicodeDecodeError) as error:
        if isinstance(error, UnicodeDecodeError) or "encoding" in str(error):
            raise DataError(
                f"Cannot decode the text in {context.path.name!r}: {first_line(error)}. "
                f"Name its encoding, for example with {option_hint('encoding', 'cp1252')}."
            ) from error
        raise
    return f"SELECT * FROM {table}"


def _stack_files(context: ReadContext, pyreadstat: ModuleType) -> tuple[str, _Columns]:
    """A table of every file's codes and numbers as they are stored, and its columns."""
    read_function = _read_function(context, pyreadstat)
    table = ""
    first_columns: _Columns = {}
    for file in context.files:
        metadata, chunks = _open_in_chunks(context, file, read_function)
        columns = _describe_columns(context, pyreadstat, file, metadata)
        if not first_columns:
            first_columns = columns
        _check_same_meaning(context.files[0], first_columns, file, columns)

        rows_read = 0
        for chunk in chunks:
            table = context.append_rows(table, _as_arrow(chunk, metadata.column_names, columns))
            rows_read += len(chunk)
        rows_declared = metadata.number_rows or 0
        if rows_read < rows_declared:
            raise DataError(
                f"{file.name!r} is cut short: {rows_read:,} of its {rows_declared:,} rows."
            )
        if metadata.missing_ranges:
            names = listing(metadata.missing_ranges)
            context.notes.append(f"The missing codes declared for {names} are read as missing.")
    return table, first_columns


def _read_function(context: ReadContext, pyreadstat: ModuleType) -> _ReadFunction:
    # pyreadstat's conversion fails the whole file for one bad date.
    settings: dict[str, object] = {"disable_datetime_conversion": True}
    if context.options.encoding:
        settings["encoding"] = context.options.encoding
    return functools.partial(getattr(pyreadstat, _READ_FUNCTIONS[context.format]), **settings)


def _open_in_chunks(
    context: ReadContext, file: Path, read_function: _ReadFunction
) -> tuple[Any, Iterator[pd.DataFrame]]:
    """The file's metadata, and its rows in chunks that are read as they are needed."""
    path = decompressed(context, file)
    if context.format == "xpt":
        small_files = split_transport_file(context, file.name, path, read_function, CHUNK_CELLS)
        first_chunk, metadata = read_function(next(small_files))
        later_chunks = (read_function(small_file)[0] for small_file in small_files)
        return metadata, itertools.chain([first_chunk], later_chunks)

    if context.format == "spss":
        # SPSS's declared missing codes are listed only when they are asked for.
        _, metadata = read_function(str(path), metadataonly=True, user_missing=True)
        can_seek = not any(first_bytes(path)[_SPSS_COMPRESSION_FIELD])
    else:
        _, metadata = read_function(str(path), metadataonly=True)
        can_seek = context.format == "stata"
    chunk_cells = CHUNK_CELLS if can_seek else _SEQUENTIAL_CHUNK_CELLS
    chunk_rows = max(chunk_cells // metadata.number_columns, 1)
    return metadata, _read_chunks(read_function, path, chunk_rows)


def _read_chunks(
    read_function: _ReadFunction, path: Path, chunk_rows: int
) -> Iterator[pd.DataFrame]:
    for offset in itertools.count(0, chunk_rows):
        chunk, _ = read_function(str(path), row_offset=offset, row_limit=chunk_rows)
        yield chunk
        if len(chunk) < chunk_rows:
            return


def _as_arrow(chunk: pd.DataFrame, stored_names: list[str], columns: _Columns) -> pa.Table:
    """The chunk as trimmed text and doubles, so that every chunk has the same types."""
    arrays = []
    for stored_name, column in zip(stored_names, columns.values(), strict=True):
        array = pa.array(chunk[stored_name], from_pandas=True)
        if column.type == "TEXT":
            arrays.append(pc.utf8_trim_whitespace(array.cast("string")))
        else:
            arrays.append(array.cast("double"))
    return pa.table(arrays, names=list(columns))


def _describe_columns(
    context: ReadContext, pyreadstat: ModuleType, file: Path, metadata: Any
) -> _Columns:
    names = distinct_names(context, metadata.column_names)
    keeping_codes = chosen_columns("codes", context.options.codes, names)
    # A date keeps its stored number only if it is named: "all" speaks of value labels.
    named = {name.lower() for name in context.options.codes or ()}
    if context.format == "sas":
        labels_by_variable = _sas_catalog_labels(context, pyreadstat, file, metadata)
    else:
        labels_by_variable = metadata.variable_value_labels
    columns = {}
    for name, stored_name in zip(names, metadata.column_names, strict=True):
        display_format = metadata.original_variable_types[stored_name]
        period = counted_period(context.format, display_format)
        if period is not None:
            context.notes.append(f"{name!r} is Stata's count of {period} since the start of 1960.")
        columns[name] = describe_column(
            file_format=context.format,
            display_format=None if name.lower() in named else display_format,
            is_text=metadata.readstat_variable_types[stored_name] == "string",
            labels={} if name in keeping_codes else labels_by_variable.get(stored_name, {}),
        )
    return columns


def _sas_catalog_labels(
    context: ReadContext, pyreadstat: ModuleType, file: Path, metadata: Any
) -> dict[str, ValueLabels]:
    """Each variable's value labels from the catalog, a second file in which SAS keeps them."""
    candidates = [file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")]
    catalog = next(filter(Path.is_file, candidates), None)
    if catalog is None or context.options.codes == ("all",):
        return {}
    try:
        _, catalog_metadata = pyreadstat.read_sas7bcat(str(catalog), context.options.encoding)
    except pyreadstat.ReadstatError as error:
        context.notes.append(f"Kept the codes, as {catalog.name!r} cannot be read: {error}.")
        return {}
    labels_by_variable = {}
    for variable, label_set in metadata.variable_to_label.items():
        if label_set in catalog_metadata.value_labels:
            labels_by_variable[variable] = catalog_metadata.value_labels[label_set]
    if labels_by_variable:
        context.notes.append(f"Value labels come from {catalog.name!r}.")
    return labels_by_variable


def _check_same_meaning(
    first_file: Path, first_columns: _Columns, other_file: Path, other_columns: _Columns
) -> None:
    """Refuse to stack two files unless they have the same columns, and label each code alike."""
    first_types = {name: column.type for name, column in first_columns.items()}
    other_types = {name: column.type for name, column in other_columns.items()}
    check_same_columns(first_file, first_types, other_file, other_types)
    for name, column in other_columns.items():
        if column.labels != first_columns[name].labels:
            raise DataError(
                f"{first_file.name!r} and {other_file.name!r} cannot be stacked: {name!r} has "
                "different value labels in them. If its codes mean the same in both, use "
                f"{option_hint('codes', name)}."
            )
