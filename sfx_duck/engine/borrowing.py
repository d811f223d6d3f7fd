"""Staged columns that an Arrow table in memory holds already, and that need no second copy.

A column is borrowed where its values equal the table's in the same rows. So one that is an
expression, or that follows a dropped row, is never mistaken for a column of the table.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array
from sfx_duck.arrow_arrays import to_numpy
from sfx_duck.engine.narrow import Columns
from sfx_duck.errors import DataError


class Borrowed(NamedTuple):
    """Some rows of a table's column of doubles."""

    column: pa.ChunkedArray
    checksum: int

    def values(self) -> Array:
        values = to_numpy(self.column)
        # Arrow data is not meant to change, but it may be a view of a numpy array, which can.
        if _checksum(values) != self.checksum:
            raise DataError(
                "The memory of the Arrow table has changed since the fit. Call fit again, or give "
                "it a copy of the arrays that you change."
            )
        return values


def borrow(table: pa.Table, first_row: int, columns: Columns) -> dict[str, Borrowed]:
    """Those of a batch's columns that are still doubles, and are the table's from `first_row`."""
    by_first_value = {}
    for column in table.slice(first_row).columns:
        if pa.types.is_float64(column.type) and len(column):
            by_first_value[column[0].as_py()] = column

    borrowed = {}
    for name, values in columns.stored.items():
        if values.dtype != np.float64 or values[0] not in by_first_value:
            continue
        column = by_first_value[values[0]].slice(0, len(values))
        if not column.null_count and np.array_equal(_bits(to_numpy(column)), _bits(values)):
            borrowed[name] = Borrowed(column, _checksum(values))
    return borrowed


def _bits(values: Array) -> Array:
    return values.view(np.uint64)


def _checksum(values: Array) -> int:
    """The sum of the values' bits, modulo 2^64."""
    return int(_bits(values).sum())
