"""Open whatever the user passed as `data` on the engine that suits it.

- A file, a pandas or Polars frame, or Arrow data is read by a private DuckDB database.
- A DuckDB relation, or an Ibis table on DuckDB, stays on the user's connection.
- A Spark frame, or an Ibis table on Spark, stays in the cluster.
- From any other Ibis backend, and from Spark Connect, the columns needed are copied into DuckDB.

Ibis and Spark are imported only if the data comes from them.
"""

from __future__ import annotations

import functools
import glob
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.columns import Column
from sfx_duck.engine.arrow_sources import open_arrow
from sfx_duck.engine.base import Engine, Source
from sfx_duck.engine.copied import CopiedEngine
from sfx_duck.engine.dataframes import pandas_to_arrow, polars_to_arrow
from sfx_duck.engine.duck import arrow_reader, embedded, reading
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.level_orders import ibis_level_order
from sfx_duck.engine.relations import connection_of
from sfx_duck.engine.remote import StreamedTable
from sfx_duck.engine.spark_connect import open_connect
from sfx_duck.engine.turns import turn_of
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, OptionError, first_line
from sfx_duck.open_files import held_databases, identity
from sfx_duck.readers import open_file
from sfx_duck.sqltext import quote

_RELATION = "DuckDB relation"


def open_source(data: Any, workers: Workers, read_options: Mapping[str, Any] | None) -> Engine:
    """An engine whose source is `data`. `read_options` say how to read a file."""
    if isinstance(data, str | os.PathLike):
        return _open_path(data, workers, read_options)
    if read_options:
        raise OptionError("read_options apply only where data is the path of a file.")
    if isinstance(data, duckdb.DuckDBPyRelation):
        return _open_relation(data, workers)
    if _is_instance(data, "ibis.expr.types", "Table"):
        return _open_ibis(data, workers)
    if _is_instance(data, "pyspark.sql.connect.dataframe", "DataFrame"):
        return open_connect(data, workers)
    if _is_instance(data, "pyspark.sql", "DataFrame"):
        from sfx_duck.engine.spark import SparkEngine

        return SparkEngine(data, workers)
    arrow_data = _to_arrow(data)
    library = type(data).__module__.split(".")[0]
    return open_arrow(_private_engine(workers), arrow_data, f"{library} {type(data).__name__}")


def _is_instance(data: Any, module: str, class_name: str) -> bool:
    """`isinstance` without an import: whoever holds such an object has imported its library."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], class_name))


def _private_engine(workers: Workers) -> DuckEngine:
    return DuckEngine(embedded(workers.threads), workers)


def _open_path(
    path: str | os.PathLike[str], workers: Workers, read_options: Mapping[str, Any] | None
) -> Engine:
    _refuse_open_database(os.path.expanduser(os.fsdecode(path)))
    engine = _private_engine(workers)
    file = open_file(engine.connection, path, read_options)
    return engine.open(
        Source(file.query, os.fspath(path), notes=list(file.notes), numbered=file.numbered)
    )


def _refuse_open_database(path_or_glob: str) -> None:
    """Refuse the file of a DuckDB database that this program has open, before a reader opens it.

    Closing any descriptor of that file would release this program's lock on it.
    """
    open_databases = held_databases()
    if not open_databases or "\0" in path_or_glob:  # no path has a NUL, and glob would raise
        return
    is_path = os.path.exists(path_or_glob)
    paths = [path_or_glob] if is_path else glob.iglob(path_or_glob, recursive=True)
    for path in paths:
        if identity(path) in open_databases:
            raise DataError(
                f"{path!r} is a database that this program has open. "
                "Pass one of its tables: con.table('name')."
            )


def _to_arrow(data: Any) -> Any:
    """A data frame as an Arrow table, and Arrow data as it is. Anything else is refused."""
    if _is_instance(data, "pandas", "DataFrame"):
        return pandas_to_arrow(data)
    if _is_instance(data, "polars", "DataFrame") or _is_instance(data, "polars", "LazyFrame"):
        return polars_to_arrow(data)
    is_ibis_backend = _is_instance(data, "ibis.backends", "BaseBackend")
    if is_ibis_backend or isinstance(data, duckdb.DuckDBPyConnection):
        raise DataError("data is a connection. Pass one of its tables: con.table('name').")
    if not _is_arrow_table(data):
        raise DataError(
            f"Cannot read data of type {type(data).__name__}. Pass a path, an Ibis table, "
            "a DuckDB relation, Arrow data, or a pandas, Polars or Spark frame."
        )
    return data


def _is_arrow_table(data: Any) -> bool:
    # A single column offers the stream protocol too.
    is_column = type(data).__name__ in ("Series", "ChunkedArray")
    is_stream = hasattr(data, "__arrow_c_stream__") and not is_column
    return is_stream or _is_instance(data, "pyarrow.dataset", "Dataset")


def _open_relation(relation: duckdb.DuckDBPyRelation, workers: Workers) -> Engine:
    connection = connection_of(relation)
    if connection is None:
        engine = _copy_relation(relation, workers)
    else:
        engine = DuckEngine(connection, workers)
        engine.home = connection
        view = engine.register_relation(relation)
        engine.open(Source(f"SELECT * FROM {view}", _RELATION))
    with engine.turn:  # even asking a relation about itself uses its connection
        # The SQL of a relation that holds its rows would spell them out.
        if relation.type != "MATERIALIZED_RELATION":
            from sfx_duck.engine.descriptions import describe_query  # sqlglot is slow to import

            engine.source.description = describe_query(_RELATION, relation.sql_query)
    return engine


def _copy_relation(relation: duckdb.DuckDBPyRelation, workers: Workers) -> DuckEngine:
    """For a relation whose connection cannot be found, so that we cannot run SQL on it."""

    def read_columns(columns: Sequence[str], condition: str | None = None) -> pa.RecordBatchReader:
        rows = relation if condition is None else relation.filter(condition)
        return arrow_reader(rows.project(", ".join(map(quote, columns))))

    with reading():
        schema = arrow_reader(relation.limit(0)).schema
    engine = CopiedEngine(StreamedTable(schema, read_columns), _RELATION, workers)
    types = dict(zip(relation.columns, map(str, relation.types), strict=True))

    def level_order(name: str) -> list[str]:
        # An ENUM reaches the copy as text, but the name of its type lists the levels.
        return Column(name, name, types.get(name, "")).level_order

    engine.source.level_order = level_order
    return engine


def _open_ibis(table: Any, workers: Workers) -> Engine:
    import ibis
    from ibis.common.exceptions import IbisError

    from sfx_duck.engine.descriptions import describe_query

    try:
        backend = ibis.get_backend(table)
        if backend.name == "duckdb":
            # Running it once, without rows, registers its in-memory tables and functions.
            with turn_of(backend.con), reading():
                backend.to_pyarrow(table.limit(0))
    except IbisError as error:
        raise DataError(f"Cannot run the Ibis table: {first_line(error)}") from error
    kind = f"Ibis table on {backend.name}"
    engine: Engine
    if backend.name == "duckdb":
        engine = DuckEngine(backend.con, workers, backend)
        engine.open(Source(backend.compile(table), kind))
        # Ibis's default backend is no database of the user's, so results are not written to it.
        if backend is not ibis.options.default_backend:
            engine.home = backend.con
    elif backend.name == "pyspark":
        from sfx_duck.engine.spark import SparkEngine

        engine = SparkEngine.from_ibis(table, backend, workers)
    else:
        from sfx_duck.engine.remote_ibis import RemoteIbisTable

        engine = CopiedEngine(RemoteIbisTable(table), kind, workers)
        engine.source.copied_from = backend
    engine.source.description = describe_query(kind, lambda: ibis.to_sql(table, dialect="duckdb"))
    engine.source.ibis_table = table
    engine.source.level_order = functools.partial(ibis_level_order, table)
    return engine
