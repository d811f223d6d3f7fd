"""pandas and Polars frames as Arrow tables.

A factor whose levels have an order becomes an ordered dictionary, so that the order is kept.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import pyarrow as pa

from sfx_duck.columns import DECIMAL_DIGITS, level_name
from sfx_duck.errors import DataError, first_line


def pandas_to_arrow(frame: Any) -> pa.Table:
    """The frame's columns, with those of its index if that has a name which no column has."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    arrays = [_series_to_arrow(series) for _, series in frame.items()]
    return pa.Table.from_arrays(arrays, names=[str(name) for name in frame.columns])


def _series_to_arrow(series: Any) -> pa.Array | pa.ChunkedArray:
    if hasattr(series, "cat"):
        return _categorical_to_arrow(series)
    if hasattr(series, "sparse"):
        series = series.sparse.to_dense()
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        array = pa.array(series, from_pandas=True)
        # Arrow would store a period as its ordinal, and the model would take it for a number.
        if not isinstance(array.type, pa.ExtensionType):
            return array
    if series.dtype == object and all(map(_is_whole_and_fits_decimal, series.dropna())):
        return pa.array(series, pa.decimal128(DECIMAL_DIGITS), from_pandas=True)
    # The rest, such as numbers mixed with text, becomes text. The model's checks can then show the
    # cells that are not numbers.
    cells = [str(cell).encode(errors="backslashreplace").decode() for cell in series]
    return pa.array(cells, pa.string(), mask=series.isna().to_numpy())


def _categorical_to_arrow(series: Any) -> pa.DictionaryArray:
    # Categories are levels even when they are numbers or intervals.
    labels = pa.array(map(level_name, series.cat.categories), pa.string())
    codes = series.cat.codes.to_numpy()
    is_missing = codes < 0
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=is_missing), labels, ordered=True)


def _is_whole_and_fits_decimal(cell: object) -> bool:
    return type(cell) is int and abs(cell) < 10**DECIMAL_DIGITS


def polars_to_arrow(frame: Any) -> pa.Table:
    """The columns of a DataFrame, or of a LazyFrame, which this collects."""
    import polars as pl

    casts = (
        # A Categorical lists its values as they first appear, which is no order of levels.
        pl.col(pl.Categorical).cast(pl.String),
        # Arrow has no 128-bit integer.
        pl.col(pl.Int128).cast(pl.Decimal(DECIMAL_DIGITS, 0)),
    )
    try:
        table = frame.lazy().with_columns(casts).collect().to_arrow()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"Polars cannot give the data: {first_line(error)}") from error
    columns = [_ordered_if_dictionary(column) for column in table.columns]
    return pa.Table.from_arrays(columns, table.column_names)


def _ordered_if_dictionary(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The dictionaries that are left come from Enums, whose order the user has chosen."""
    if not pa.types.is_dictionary(column.type):
        return column
    array = column.combine_chunks()
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True)
