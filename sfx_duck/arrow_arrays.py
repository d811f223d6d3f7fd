"""Move values into and out of Arrow arrays without importing pandas.

pyarrow's own `array` and `to_numpy` import pandas, to see whether a value is one of its objects.
That takes as long as a small analysis does. So these functions read and write Arrow's buffers:
https://arrow.apache.org/docs/format/Columnar.html
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array


def to_numpy(column: pa.Array | pa.ChunkedArray) -> Array:
    """As `column.to_numpy(zero_copy_only=False)`. Numbers in one chunk give a read-only view."""
    is_flag = pa.types.is_boolean(column.type)
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    if column.null_count or not len(column) or not (is_flag or is_number):
        return column.to_numpy(zero_copy_only=False)
    if isinstance(column, pa.ChunkedArray):
        chunks = [to_numpy(chunk) for chunk in column.chunks if len(chunk)]
        return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)
    _, buffer = column.buffers()
    if is_flag:
        values = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little").view(bool)
    else:
        values = np.frombuffer(buffer, _numpy_type(column.type), column.offset + len(column))
        values.flags.writeable = False
    return values[column.offset : column.offset + len(column)]


def from_numpy(values: Array) -> pa.Array:
    """As `pa.array(values)`, for a vector of numbers or flags."""
    arrow_type = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(arrow_type, len(values), [None, _buffer(values)])


def from_values(values: Sequence[Any], arrow_type: pa.DataType) -> pa.Array:
    """Numbers, flags, texts, timestamps or lists of them, as an array. None and NaN are NULL."""
    is_present = np.array([not _is_missing(value) for value in values], bool)
    present = [value for value, keep in zip(values, is_present, strict=True) if keep]
    children = None
    if pa.types.is_list(arrow_type):
        items = [item for value in present for item in value]
        children = [from_values(items, arrow_type.value_type)]
        buffers = [_offsets(present, is_present)]
    elif pa.types.is_string(arrow_type):
        encoded = [str.encode(text) for text in present]
        buffers = [_offsets(encoded, is_present), pa.py_buffer(b"".join(encoded))]
    else:
        if pa.types.is_timestamp(arrow_type):
            present = [_in_utc(moment) for moment in present]
        filled = np.zeros(len(values), _numpy_type(arrow_type))
        filled[is_present] = present
        if pa.types.is_integer(arrow_type) and filled[is_present].tolist() != present:
            raise ValueError(f"Not all of the values are of the type {arrow_type}.")
        buffers = [_buffer(filled)]
    buffers = [_buffer(is_present), *buffers]
    return pa.Array.from_buffers(arrow_type, len(values), buffers, children=children)


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and value != value)


def _numpy_type(arrow_type: pa.DataType) -> np.dtype:
    if pa.types.is_timestamp(arrow_type):
        return np.dtype(f"datetime64[{arrow_type.unit}]")
    # Arrow's names, such as int8, double and bool, are numpy's too, but for these.
    name = str(arrow_type)
    return np.dtype({"float": "float32", "halffloat": "float16"}.get(name, name))


def _buffer(values: Array) -> pa.Buffer:
    """The values' bytes. Arrow packs flags eight to a byte."""
    if values.dtype == bool:
        return pa.py_buffer(np.packbits(values, bitorder="little"))
    return pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))


def _offsets(present: Sequence[Sequence[Any]], is_present: Array) -> pa.Buffer:
    """Where each value starts among the items of all, and where the last ends."""
    lengths = np.zeros(len(is_present) + 1, np.int32)
    lengths[1:][is_present] = [len(value) for value in present]
    return _buffer(lengths.cumsum(dtype=np.int32))


def _in_utc(moment: datetime.datetime) -> datetime.datetime:
    if moment.tzinfo is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)
