"""An Ibis table on any backend as Arrow data, in which every whole number is exact.

A double holds 15 digits, and longer ids that pass through one merge. That would happen in two ways:

- A decimal without declared bounds, such as PostgreSQL's `numeric`, has no Arrow type. It is read
  as a double only if the server finds no long number in it.
- For some backends Ibis goes through pandas, which makes doubles of decimals, and of integers
  beside a NULL. There, such columns travel as text.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ibis
import pyarrow as pa
from ibis.expr import datatypes

from sfx_duck.columns import DECIMAL_DIGITS, DOUBLE_DIGITS
from sfx_duck.engine.remote import RemoteTable

_CHUNK_ROWS = 65_536
_LARGEST_BIGINT = 9e18
_KEPT_PLACES = 9  # the most decimal places that are kept beside a long whole part
_READ_THROUGH_PANDAS = ("sqlite", "mysql", "singlestoredb", "impala")


class RemoteIbisTable(RemoteTable):
    """Nothing is asked of the backend about a column until that column is needed."""

    takes_ibis_conditions = True

    def __init__(self, table: Any) -> None:
        self._table = table
        self._backend_name = ibis.get_backend(table).name
        self._types = {}  # by column, the Ibis type in which it is read
        self._unsettled = set()
        for name, declared in table.schema().items():
            if declared.is_integer() and self._backend_name == "sqlite":
                self._types[name] = datatypes.int64  # SQLite ignores a declared width
            elif _is_portable(declared):
                self._types[name] = declared
            elif declared.is_decimal():
                self._types[name] = datatypes.float64
                self._unsettled.add(name)
            else:
                self._types[name] = datatypes.string
        self.schema = ibis.schema(self._types).to_pyarrow()

    def read(self, names: Sequence[str]) -> pa.RecordBatchReader:
        selected = self._table.select({name: self._as_sent(name) for name in names})
        schema = pa.schema(map(self.schema.field, names))
        batches = selected.to_pyarrow_batches(chunk_size=_CHUNK_ROWS)
        return pa.RecordBatchReader.from_batches(
            schema, (_with_numbers_parsed(batch, schema) for batch in batches)
        )

    def keep_rows(self, condition: Any) -> None:
        self._table = self._table.filter(condition)

    def is_empty(self) -> bool:
        first_row = self._table.select(one=ibis.literal(1)).limit(1)
        return len(first_row.to_pyarrow_batches().read_all()) == 0

    def settle_type(self, name: str) -> bool:
        if name not in self._unsettled:
            return False
        return self._read_as(name, self._type_that_fits(name))

    def turn_to_text(self, name: str) -> bool:
        return self._read_as(name, datatypes.string)

    def _read_as(self, name: str, ibis_type: Any) -> bool:
        self._unsettled.discard(name)
        if ibis_type == self._types[name]:
            return False
        self._types[name] = ibis_type
        self.schema = ibis.schema(self._types).to_pyarrow()
        return True

    def _type_that_fits(self, name: str) -> Any:
        """The type for a decimal without bounds, from one aggregate query on the server."""
        # Selected first, since Ibis would aggregate a SELECT *, for which a role may lack rights.
        rows = self._table.select(name)
        column = self._without_nan(rows[name])
        if self._backend_name == "sqlite":
            # Each of its numbers is an integer of 64 bits or a double already.
            is_integer = column == column.cast("int64")
            found = _ask(rows, largest=_largest(column), fractions=_anywhere(~is_integer))
            is_long = found["largest"] >= 10.0**DOUBLE_DIGITS
            return datatypes.int64 if is_long and not found["fractions"] else datatypes.float64

        shifted = column * 10**_KEPT_PLACES
        found = _ask(
            rows,
            largest=_largest(column),
            fractions=_anywhere(column != column.floor()),
            long_fractions=_anywhere(shifted != shifted.floor()),
        )
        largest = found["largest"]
        if largest < 10.0**DOUBLE_DIGITS or largest == float("inf") or found["long_fractions"]:
            return datatypes.float64
        if found["fractions"]:
            fits = largest < 10.0 ** (DECIMAL_DIGITS - _KEPT_PLACES)
            return datatypes.Decimal(DECIMAL_DIGITS, _KEPT_PLACES) if fits else datatypes.float64
        if largest < _LARGEST_BIGINT:
            return datatypes.int64
        if largest < 10.0**DECIMAL_DIGITS:
            return datatypes.Decimal(DECIMAL_DIGITS, 0)
        return datatypes.string

    def _as_sent(self, name: str) -> Any:
        """The expression that the server computes for a column."""
        column, wanted = self._table[name], self._types[name]
        if column.type().is_decimal() and not wanted.is_floating() and not wanted.is_string():
            column = self._without_nan(column)
        if column.type() != wanted:
            column = column.cast(wanted)
        return column.cast("string") if self._would_lose_digits(wanted) else column

    def _without_nan(self, decimal_column: Any) -> Any:
        """PostgreSQL's decimals can be NaN, which to us is missing, and which Arrow's cannot."""
        if self._backend_name != "postgres":
            return decimal_column
        # The cast makes a number of `money`, which is a decimal to Ibis but text to the driver.
        number = decimal_column.cast(datatypes.Decimal())
        return (number.cast("string") != "NaN").ifelse(number, ibis.null())

    def _would_lose_digits(self, ibis_type: Any) -> bool:
        if self._backend_name not in _READ_THROUGH_PANDAS:
            return False
        if ibis_type.is_decimal():
            # SQLite itself keeps fractions as doubles, and to no declared number of places.
            is_kept_exactly = ibis_type.scale == 0 or self._backend_name != "sqlite"
            return is_kept_exactly and ibis_type.precision > DOUBLE_DIGITS
        return ibis_type.is_int64() or ibis_type.is_uint64()


def _ask(rows: Any, **aggregates: Any) -> dict[str, Any]:
    """The value of each aggregate over the rows, and 0 where there are none."""
    (row,) = rows.aggregate(**aggregates).to_pyarrow_batches().read_all().to_pylist()
    return {name: value or 0 for name, value in row.items()}


def _largest(column: Any) -> Any:
    return column.abs().max().cast("float64")


def _anywhere(condition: Any) -> Any:
    return condition.ifelse(1, 0).max()


def _with_numbers_parsed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch in the types of `schema`. Arrow raises rather than lose a digit."""
    columns = []
    for column, field in zip(batch.columns, schema, strict=True):
        if pa.types.is_string(column.type) and pa.types.is_integer(field.type):
            # Unlike an integer, a decimal can be parsed from "3.0".
            column = column.cast(pa.decimal128(DECIMAL_DIGITS, 0))
        columns.append(column.cast(field.type))
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _is_portable(ibis_type: Any) -> bool:
    """Whether a driver can hand a column of this type to Arrow."""
    if ibis_type.is_decimal():
        is_bounded = ibis_type.precision is not None and ibis_type.scale is not None
        return is_bounded and ibis_type.precision <= DECIMAL_DIGITS
    if ibis_type.is_array():
        return _is_portable(ibis_type.value_type)
    if ibis_type.is_map():
        return _is_portable(ibis_type.key_type) and _is_portable(ibis_type.value_type)
    if ibis_type.is_struct():
        return all(map(_is_portable, ibis_type.types))
    return (
        ibis_type.is_primitive()
        or ibis_type.is_string()
        or ibis_type.is_binary()
        or ibis_type.is_timestamp()
    )
