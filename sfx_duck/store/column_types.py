"""Convert Arrow columns to the types that a database has, and back again.

A stored row-level table repeats the user's own columns, which can be of any type. A value that
the destination has no type for is stored as text: JSON for a list or a struct.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyarrow import types

_DIGITS_OF_UINT64 = 20
_NANOSECONDS_PER_SECOND = 1e9


def is_list(arrow_type: pa.DataType) -> bool:
    """Whether this is any of Arrow's three kinds of list."""
    return (
        types.is_list(arrow_type)
        or types.is_large_list(arrow_type)
        or types.is_fixed_size_list(arrow_type)
    )


def _is_binary(arrow_type: pa.DataType) -> bool:
    return (
        types.is_binary(arrow_type)
        or types.is_large_binary(arrow_type)
        or types.is_binary_view(arrow_type)
    )


def common_type(arrow_type: pa.DataType) -> pa.DataType:
    """The nearest type that nearly every database has. What has none becomes text."""
    if types.is_dictionary(arrow_type):
        return common_type(arrow_type.value_type)
    if types.is_uint64(arrow_type):
        return pa.decimal128(_DIGITS_OF_UINT64, 0)
    if types.is_integer(arrow_type):
        return pa.int64()
    if types.is_floating(arrow_type):
        return pa.float64()
    if types.is_timestamp(arrow_type):
        return pa.timestamp("us", "UTC" if arrow_type.tz else None)
    if types.is_time(arrow_type):
        return pa.time64("us")
    if _is_binary(arrow_type):
        return pa.binary()
    if types.is_boolean(arrow_type) or types.is_date32(arrow_type):
        return arrow_type
    if types.is_decimal128(arrow_type):
        return arrow_type
    return pa.string()


def convert_table(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """The columns that `schema` names, in its types."""
    columns = [_convert_column(rows[field.name], field.type) for field in schema]
    return pa.table(columns, schema=schema)


def without_loss(column: pa.ChunkedArray, target: pa.DataType) -> pa.Array | pa.ChunkedArray | None:
    """The same values in another type, or None. Only numbers and NULLs can be the same."""
    if column.null_count == len(column):
        return pa.nulls(len(column), target)
    both = (column.type, target)
    are_plain_numbers = all(types.is_integer(each) or types.is_floating(each) for each in both)
    if not are_plain_numbers and not all(map(types.is_decimal, both)):
        return None
    try:
        return column.cast(target)
    except pa.ArrowInvalid:
        return None


def _convert_column(column: pa.ChunkedArray, target: pa.DataType) -> pa.Array | pa.ChunkedArray:
    source = column.type
    if types.is_dictionary(source):
        return _convert_column(column.cast(source.value_type), target)
    if types.is_string(target):
        if types.is_nested(source) or types.is_interval(source):
            return _convert_values(column, _as_text, target)
        if types.is_duration(source) or isinstance(source, pa.BaseExtensionType):
            return _convert_values(column, str, target)
    if is_list(target) and types.is_string(source):
        return _convert_values(column, json.loads, target)
    # Times may lose precision, since databases keep no nanoseconds.
    return column.cast(target, safe=not (types.is_temporal(source) or types.is_nested(source)))


def _convert_values(
    column: pa.ChunkedArray, convert: Callable[[Any], Any], target: pa.DataType
) -> pa.Array:
    """Convert one value at a time in Python, where Arrow has no cast. NULL stays NULL."""
    values = [None if value is None else convert(value) for value in column.to_pylist()]
    return pa.array(values, target)


def _as_text(value: Any) -> str:
    """An interval in the form of ISO 8601, and anything else as JSON."""
    if isinstance(value, pa.MonthDayNano):
        seconds = value.nanoseconds / _NANOSECONDS_PER_SECOND
        return f"P{value.months}M{value.days}DT{seconds:f}S"
    return json.dumps(value, ensure_ascii=False, default=str)
