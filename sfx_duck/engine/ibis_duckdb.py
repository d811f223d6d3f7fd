"""Ibis tables on DuckDB, without the fetch methods that DuckDB 2 has removed.

Ibis 12 calls those methods to find a query's columns, to stream, and to list tables. Our subclass
of its backend avoids the first two. A user's backend is left as it is, and we ask it for none of
the three.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb
import ibis
import pyarrow as pa
from ibis.backends.duckdb import Backend

from sfx_duck.engine.base import TABLE_CHANGED
from sfx_duck.engine.turns import turn_of
from sfx_duck.errors import DataError
from sfx_duck.private_names import IbisOnConnection, register_ibis_inputs


def query_as_table(backend: Backend, sql: str) -> ibis.Table:
    """`backend.sql(sql)`, in a way that works on the user's backend as well as on ours."""
    return backend.sql(sql, schema=_describe(backend, sql))


def _describe(backend: Backend, sql: str) -> ibis.Schema:
    to_ibis_type = backend.compiler.type_mapper.from_string
    types = {}
    for name, duckdb_type, nullable, *_ in backend.con.sql(f"DESCRIBE {sql}").fetchall():
        types[name] = to_ibis_type(duckdb_type, nullable=nullable == "YES")
    return ibis.schema(types)


class ResultBackend(IbisOnConnection, Backend):
    """The backend of a result's tables.

    Its queries hold the connection's lock, since they would end a result that another thread's fit
    is still reading.
    """

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with turn_of(self.con):
                yield
        except duckdb.InvalidInputException as error:
            # A query on the user's table raises this if the table has changed since the fit.
            if TABLE_CHANGED in str(error):
                raise DataError(TABLE_CHANGED) from error
            raise

    def schema_of_query(self, query: str) -> ibis.Schema:
        """`IbisOnConnection` calls this where Ibis would find a query's columns itself."""
        with self._locked():
            return _describe(self, query)

    def execute(self, *arguments: Any, **options: Any) -> Any:
        with self._locked():
            return super().execute(*arguments, **options)

    def to_pyarrow(self, *arguments: Any, **options: Any) -> Any:
        with self._locked():
            return super().to_pyarrow(*arguments, **options)

    def to_polars(self, *arguments: Any, **options: Any) -> Any:
        with self._locked():
            return super().to_polars(*arguments, **options)

    def to_pyarrow_batches(
        self,
        expr: Any,
        /,
        *,
        params: Any = None,
        limit: int | str | None = None,
        chunk_size: int = 1_000_000,
        **_: Any,
    ) -> pa.RecordBatchReader:
        table = expr.as_table()
        with self._locked():
            register_ibis_inputs(self, table)
            relation = self.con.sql(self.compile(table, limit=limit, params=params))
            batches = relation.to_arrow_reader(chunk_size)
        return pa.RecordBatchReader.from_batches(table.schema().to_pyarrow(), batches)
