"""Helpers for any DuckDB connection: private databases, errors as ours, and Arrow in and out."""

from __future__ import annotations

import functools
import glob
import os
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.errors import DataError, SfxError, first_line
from sfx_duck.sqltext import quote, scratch_name, script, text

IS_DUCKDB_1 = duckdb.__version__.startswith("1.")

_MIN_MEMORY_MB = 2048
_MEMORY_MB_PER_THREAD = 256
_STREAM_BATCH_ROWS = 65_536
# What DuckDB says when another statement has ended a result that was still being read.
_RESULT_WAS_ENDED = re.compile(
    "closed pending query|No open result set|result has been closed", re.IGNORECASE
)
_ADVICE_ON_THREADS = ". If another thread uses this connection, give each its own con.cursor()."


def embedded(threads: int) -> duckdb.DuckDBPyConnection:
    """A new private database in memory, which spills to the temporary folder rather than grow."""
    spill_folder = Path(tempfile.gettempdir(), scratch_name("spill"))
    config: dict[str, Any] = {
        "threads": threads,
        "memory_limit": f"{max(_MIN_MEMORY_MB, _MEMORY_MB_PER_THREAD * threads)}MB",
        "temp_directory": str(spill_folder),
        "autoinstall_known_extensions": False,
    }
    if not IS_DUCKDB_1:
        config["error_on_division_by_zero"] = False  # x % 0 is a missing value in every release
    connection = duckdb.connect(config=config)
    # Our files are local. Reading ahead in them only fills new memory, which doubles a scan's cost.
    connection.execute("SET disable_parquet_prefetching = true").fetchall()
    # In a notebook without ipywidgets the bar is off already, and DuckDB refuses to set it.
    if connection.execute("SELECT current_setting('enable_progress_bar')").fetchall() == [(True,)]:
        connection.execute("SET enable_progress_bar = false")
    return connection


def utility_database() -> duckdb.DuckDBPyConnection:
    """This process's database for parsing SQL and making multipliers. Use it through a cursor.

    It holds no data, only the random number macros of sql/mixer.sql. Each thread needs a cursor of
    its own.
    """
    return _utility_database_of(os.getpid())


@functools.cache
def _utility_database_of(process_id: int) -> duckdb.DuckDBPyConnection:
    """Cached by process, since a forked process cannot use its parent's database."""
    connection = embedded(threads=1)
    connection.execute(script("mixer"))
    return connection


def ask_duckdb(sql: str) -> list[tuple[Any, ...]]:
    """The rows of a query that needs none of the user's data."""
    with reading(), utility_database().cursor() as cursor:
        return cursor.execute(sql).fetchall()


@functools.cache
def function_stabilities() -> dict[str, str | None]:
    """DuckDB's functions, each as CONSISTENT, CONSISTENT_WITHIN_QUERY or VOLATILE.

    Table functions and macros have None.
    """
    # Take the most stable overload, which sorts first. DuckDB 2 counts `+` and `year` as changing
    # in the overloads that read the time zone.
    stabilities = dict(
        ask_duckdb("SELECT function_name, min(stability) FROM duckdb_functions() GROUP BY 1")
    )
    # The date changes too seldom to be worth a copy of the source, and `error` gives no value.
    return stabilities | dict.fromkeys(("current_date", "today", "error"), "CONSISTENT")


def deterministic_functions() -> set[str]:
    """DuckDB's functions that always give the same answer, with its table functions and macros."""
    stabilities = function_stabilities()
    return {name for name in stabilities if stabilities[name] in ("CONSISTENT", None)}


@contextmanager
def translating_errors(error_class: type[SfxError], prefix: str) -> Iterator[None]:
    """Raise DuckDB's and Arrow's failures as `error_class`, and an interrupted query as Ctrl-C."""
    try:
        yield
    except (duckdb.Error, pa.ArrowException, OSError, RuntimeError) as error:
        if isinstance(error, duckdb.InterruptException) or "Query interrupted" in str(error):
            raise KeyboardInterrupt from None
        message = f"{prefix}: {first_line(error)}"
        if _RESULT_WAS_ENDED.search(str(error)):
            message += _ADVICE_ON_THREADS
        raise error_class(message) from error


def reading() -> AbstractContextManager[None]:
    """Raise DuckDB's failures to read the user's data as `DataError`."""
    return translating_errors(DataError, "DuckDB cannot read the data")


def arrow_reader(relation: Any, batch_rows: int = _STREAM_BATCH_ROWS) -> pa.RecordBatchReader:
    """The rows of a relation, or of an executed statement, as a stream."""
    return relation.to_arrow_reader(batch_rows)


def fetch_arrow_table(relation: Any) -> pa.Table:
    """All rows, with ordinary lists and booleans whichever Arrow types the connection is set to."""
    table = relation.to_arrow_table()
    for index, field in enumerate(table.schema):
        if "list_view" in str(field.type) or "bool8" in str(field.type):
            table = table.set_column(index, field.name, pa.array(table[index].to_pylist()))
    return table


@contextmanager
def arrow_view(connection: Any, data: Any, is_shared: bool = False) -> Iterator[str]:
    """Let a connection read Arrow data during a block. Yields what to write after FROM.

    Set `is_shared` if other threads may use the connection.
    """
    if is_shared and isinstance(data, pa.Table) and _should_go_through_file(connection):
        # A scan of Arrow waits for Python's global lock while it holds the connection's. Another
        # thread's con.table() takes them the other way round, and the program would hang.
        from pyarrow import parquet

        with tempfile.TemporaryDirectory(prefix="sfx_") as folder:
            path = os.path.join(folder, "rows")
            parquet.write_table(data, path, compression="none")
            yield f"read_parquet({text(glob.escape(path))}, hive_partitioning = false)"
        return
    name = scratch_name("arrow")
    try:
        connection.register(name, data)
        yield name
    finally:
        # After a failed statement in a transaction this fails too, and the rollback removes it.
        with suppress(duckdb.Error):
            connection.unregister(name)


def _should_go_through_file(connection: Any) -> bool:
    """Whether this is not the main thread, and the connection is allowed to read files."""
    if threading.current_thread() is threading.main_thread():
        return False
    file_settings = connection.sql(
        "SELECT current_setting('enable_external_access'), current_setting('disabled_filesystems')"
    )
    return file_settings.fetchall() == [(True, "")]


def with_types(view: str, types: Mapping[str, str]) -> str:
    """A query on a view of Arrow data that restores the DuckDB types which Arrow made text."""
    columns = []
    for name, column_type in types.items():
        if column_type.startswith(("ENUM", "UUID", "JSON")):
            columns.append(f"CAST({quote(name)} AS {column_type}) AS {quote(name)}")
        else:
            columns.append(quote(name))
    return f"SELECT {', '.join(columns)} FROM {view}"
