"""The engine for data where we cannot compute, such as a table in PostgreSQL or a warehouse.

It streams the columns that are needed, and only those, into a private DuckDB database. If a later
analysis needs more columns, all are copied again, and put in the row order of the first copy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import embedded
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, SfxError, first_line
from sfx_duck.sqltext import quote

# From the names of columns to a stream of all rows of those columns.
ReadColumns = Callable[[list[str]], pa.RecordBatchReader]

_CHUNK_ROWS = 65_536
_MAX_DECIMAL_DIGITS = 38


class CopiedEngine(DuckEngine):
    """DuckDB on a copy of another system's table, whose columns are in `schema`.

    The source has all of those columns, but each is NULL until `require` has copied it.
    """

    def __init__(
        self, read_columns: ReadColumns, schema: pa.Schema, description: str, workers: Workers
    ) -> None:
        super().__init__(embedded(workers.threads), workers)
        self._read_columns = read_columns
        self._copied_columns: list[str] = []
        self._copy_table = self.upload(schema.empty_table())
        note = f"The columns needed were copied from the {description} into embedded DuckDB."
        self.open(Source(f"SELECT * FROM {self._copy_table}", description, notes=[note]))

    @classmethod
    def from_ibis(cls, table: Any, description: str, workers: Workers) -> CopiedEngine:
        """An engine for an Ibis table on any backend."""
        portable = table.select(**{name: _as_portable(table[name]) for name in table.columns})

        def read_columns(columns: list[str]) -> pa.RecordBatchReader:
            return portable.select(*columns).to_pyarrow_batches(chunk_size=_CHUNK_ROWS)

        return cls(read_columns, portable.schema().to_pyarrow(), description, workers)

    def make_repeatable(self, keyed: bool) -> None:
        """A copy always gives the same rows in the same order."""

    def require(self, columns: Iterable[str]) -> None:
        with self.turn:
            missing = [name for name in dict.fromkeys(columns) if name not in self._copied_columns]
            if missing:
                self._add_columns(missing)

    def _add_columns(self, new_columns: list[str]) -> None:
        new_copy = self._download(self._copied_columns + new_columns)
        if self._copied_columns:
            self._check_same_rows(new_copy)
            new_copy = self._in_earlier_order(new_copy)
        self._copy_table = new_copy
        # The copy must outlive an analysis that fails after asking for it.
        self.temporaries.remove(new_copy)
        self._copied_columns += new_columns
        self.source.sql = self._query_of_all_columns()

    def _query_of_all_columns(self) -> str:
        columns = []
        for name, column_type in self.source.types.items():
            if name in self._copied_columns:
                columns.append(quote(name))
            else:
                columns.append(f"CAST(NULL AS {column_type}) AS {quote(name)}")
        return f"SELECT {', '.join(columns)} FROM {self._copy_table}"

    def _download(self, columns: list[str]) -> str:
        """Copy these columns into a new table, and return its name."""
        # DuckDB reports a failure in the middle of the stream as its own, so note the real one.
        stream_errors: list[BaseException] = []

        def noting_errors(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
            try:
                yield from reader
            except (Exception, KeyboardInterrupt) as error:
                stream_errors.append(error)
                raise

        try:
            reader = self._read_columns(columns)
            batches = noting_errors(reader)
            return self.upload(pa.RecordBatchReader.from_batches(reader.schema, batches))
        except Exception as error:  # each backend's driver has its own classes of error
            cause = stream_errors[0] if stream_errors else error
            if isinstance(cause, SfxError | KeyboardInterrupt):
                raise cause from None
            raise DataError(
                f"Cannot read the {self.source.description}: {first_line(cause)}"
            ) from cause

    def _check_same_rows(self, new_copy: str) -> None:
        """Refuse a new copy that differs from the earlier one in the columns that both have."""
        shared_columns = ", ".join(map(quote, self._copied_columns))
        old_rows = f"SELECT {shared_columns} FROM {self._copy_table}"
        new_rows = f"SELECT {shared_columns} FROM {new_copy}"
        differing = self.fetch(
            f"({old_rows} EXCEPT ALL {new_rows}) UNION ALL ({new_rows} EXCEPT ALL {old_rows}) "
            "LIMIT 1"
        )
        if len(differing):
            raise DataError("The table has changed since the fit. Call fit again.")

    def _in_earlier_order(self, new_copy: str) -> str:
        """Replace a new copy by one in the earlier copy's row order, and return its name.

        A server need not send rows in the same order twice. Rows that agree in all earlier columns
        are interchangeable, so ranking both copies by those columns pairs their rows.
        """
        shared_columns = ", ".join(map(quote, self._copied_columns))
        rank = f"row_number() OVER (ORDER BY {shared_columns}) AS __sfx_rank"
        new_ranked = f"SELECT *, {rank} FROM {new_copy}"
        old_numbered = f"SELECT *, row_number() OVER () AS __sfx_place FROM {self._copy_table}"
        old_ranked = f"SELECT __sfx_place, {rank} FROM ({old_numbered})"
        reordered = self.create(
            f"SELECT wide.* EXCLUDE (__sfx_rank) FROM ({new_ranked}) AS wide "
            f"JOIN ({old_ranked}) AS old USING (__sfx_rank) ORDER BY __sfx_place"
        )
        self.drop(new_copy)
        return reordered


def _as_portable(column: Any) -> Any:
    """An Ibis column, cast if need be to a type that the backend's driver can hand to Arrow."""
    ibis_type = column.type()
    if _is_portable(ibis_type):
        return column
    return column.cast("float64" if ibis_type.is_decimal() else "string")


def _is_portable(ibis_type: Any) -> bool:
    if ibis_type.is_decimal():
        return ibis_type.precision is not None and ibis_type.precision <= _MAX_DECIMAL_DIGITS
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
