"""The DuckDB engine, and helpers for working with any DuckDB connection.

The helpers come first: private databases, DuckDB's errors as ours, and Arrow data in and out.
`DuckEngine` runs a fit's queries, on the user's connection or on a private database.
"""

from __future__ import annotations

import functools
import glob
import json
import os
import re
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.engine import plans
from sfx_duck.engine.base import Engine, Source, Staging, keep_alive
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows, LocalRows, Rows, SpooledRows
from sfx_duck.engine.spool import Spool
from sfx_duck.engine.tokens import with_explicit_order
from sfx_duck.engine.turns import drop_temporary, turn_of
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, SfxError, first_line
from sfx_duck.sqltext import POSITION, quote, scratch_name, script, text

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


def steady_functions() -> set[str]:
    """DuckDB's functions that always give the same answer, with its table functions and macros."""
    stabilities = function_stabilities()
    return {name for name in stabilities if stabilities[name] in ("CONSISTENT", None)}


@contextmanager
def failing_as(error_class: type[SfxError], prefix: str) -> Iterator[None]:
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
    return failing_as(DataError, "DuckDB cannot read the data")


def arrow_reader(relation: Any, batch_rows: int = _STREAM_BATCH_ROWS) -> pa.RecordBatchReader:
    """The rows of a relation, or of an executed statement, as a stream."""
    return relation.to_arrow_reader(batch_rows)


def whole_result(relation: Any) -> pa.Table:
    """All rows, with ordinary lists and booleans whichever Arrow types the connection is set to."""
    table = relation.to_arrow_table()
    for index, field in enumerate(table.schema):
        if "list_view" in str(field.type) or "bool8" in str(field.type):
            table = table.set_column(index, field.name, pa.array(table[index].to_pylist()))
    return table


@contextmanager
def viewing(connection: Any, data: Any, is_shared: bool = False) -> Iterator[str]:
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


# Batches are inserted several at a time, which DuckDB can spread over its threads.
_ROWS_PER_INSERT = 1_000_000


class DuckEngine(Engine):
    """An engine on a DuckDB connection. Call `open` to give it its source.

    `backend` is the user's Ibis backend on that connection, if the data came from one.
    """

    name = "duckdb"

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, workers: Workers, backend: Any = None
    ) -> None:
        self.connection = connection
        self.workers = workers
        self._backend = backend
        self._temporaries: list[str] = []
        turn = turn_of(connection)
        workers.turn = turn
        # Once this engine has been collected, the connection's next user drops its tables.
        finalizer = weakref.finalize(self, turn.abandoned_tables.extend, self._temporaries)
        finalizer.atexit = False

    def open(self, source: Source) -> DuckEngine:
        """Make this the engine's source, and fill in its columns' types and collations."""
        self.source = source
        source.types = self.types(source.sql)
        if "VARCHAR" in source.types.values():
            bound_plan = self._bound_plan_without_rows(source.sql)
            if bound_plan:
                collations = zip(source.types, plans.collations(bound_plan), strict=True)
                source.collated = frozenset(name for name, collation in collations if collation)
        return self

    # Queries. Each has its sort order written out, so that the connection's settings cannot change
    # what it gives.

    def execute(self, sql: str) -> duckdb.DuckDBPyConnection:
        """Run a statement."""
        with self.turn, reading():
            return self.connection.execute(with_explicit_order(sql))

    def _result(self, sql: str) -> duckdb.DuckDBPyRelation:
        """A query as a relation. A subclass can intercept queries here and in `execute`."""
        with reading():
            return self.connection.sql(with_explicit_order(sql))

    def _fetch_tuples(self, sql: str) -> list[tuple[Any, ...]]:
        with self.turn, reading():
            if self.home is None:
                return self.execute(sql).fetchall()
            # The result on the user's connection may be that of their other thread by now. A
            # relation keeps its result to itself.
            return self._result(sql).fetchall()

    def types(self, sql: str) -> dict[str, str]:
        described = self._fetch_tuples(f"DESCRIBE {sql}")
        return {name: column_type for name, column_type, *_ in described}

    def fetch(self, sql: str) -> pa.Table:
        with self.turn, reading():
            return whole_result(self._result(sql))

    def stream(self, sql: str) -> pa.RecordBatchReader:
        return arrow_reader(self._result(sql))

    def table(self, sql: str) -> Any:
        # Ibis is slow to import, and many fits never need it.
        from sfx_duck.engine.ibis_duckdb import ResultBackend, query_as_table

        with self.turn, reading():
            if self._backend is None:
                self._backend = ResultBackend.on(self.connection)
            table = query_as_table(self._backend, sql)
        # The table may outlive the fit, and needs this engine's temporary tables for as long.
        keep_alive(self, as_long_as=table.op())
        return table

    def sealed(self, sql: str) -> str:
        view = self._create_temporary("VIEW", scratch_name("view"), sql)
        return f"SELECT * FROM {view}"

    def as_meant_now(self, expression: str) -> str:
        if "order" not in expression.lower():
            return expression
        ((direction, nulls),) = self._fetch_tuples(
            "SELECT current_setting('default_order'), current_setting('default_null_order')"
        )
        return with_explicit_order(expression, direction, nulls)

    def time_zone(self) -> str:
        ((zone,),) = self._fetch_tuples("SELECT current_setting('TimeZone')")
        return zone

    def positioned(self) -> str:
        if self.source.numbered:
            return self.source.numbered
        # The window is right for any source, but keeps the whole query on one thread.
        return f"SELECT *, row_number() OVER () AS {POSITION} FROM ({self.source.sql})"

    def stage(self, staging: Staging) -> Rows:
        with self.turn, reading():
            reader = arrow_reader(self._result(staging.sql), staging.batch_rows)
            if staging.fits_one_batch:
                return CachedRows(staging.wrap(reader.read_all()), self.workers, reports=True)
            spool = Spool()
            # A streamed result keeps one core busy; the spool is written on another.
            for row_count in self.workers.map(spool.put, enumerate(reader)):
                self.workers.passed(row_count / staging.rows)
        return SpooledRows(spool, staging.wrap, self.workers)

    # Whether the source gives the same rows in every query.

    def settle(self, keyed: bool) -> None:
        physical_plan = self._explain_source("FORMAT json")[-1]
        reordering = plans.reordering_operators(physical_plan)
        is_repeatable = plans.gives_same_rows(physical_plan) if keyed else not reordering
        if is_repeatable and not self._may_depend_on_chance_or_time(physical_plan):
            return
        copy_sql = f"SELECT * FROM ({self.source.sql})"
        if not keyed and _order_depends_on_threads(reordering):
            copy_sql += " ORDER BY ALL"
        self.source.sql = f"SELECT * FROM {self.create(copy_sql)}"
        self.source.numbered = None

    def random_functions(self, sql: str) -> set[str]:
        called = plans.called_functions(self._bound_plan_without_rows(sql))
        return {name for name in called if function_stabilities().get(name) == "VOLATILE"}

    @property
    def _source_is_users_query(self) -> bool:
        """False for a file or a data frame, which is read by a query that we wrote."""
        return self.home is not None or self.source.ibis_table is not None

    def _may_depend_on_chance_or_time(self, physical_plan: str) -> bool:
        """Whether the source samples rows, reads the clock or calls a function that may vary."""
        if not self._source_is_users_query:
            return False
        # The source is planned twice, because DuckDB 2 may write the time in the place of now().
        bound_plan = self._bound_plan(self.source.sql)
        if bound_plan is not None:
            varies = plans.is_sampled(bound_plan) or bound_plan != self._bound_plan(self.source.sql)
            called = plans.called_functions(bound_plan)
        elif plans.is_bare_scan(physical_plan):
            return False
        elif IS_DUCKDB_1 or not plans.can_be_exported(physical_plan):
            return True  # there is no way to tell
        else:
            # DuckDB 2 cannot serialise a scan of Parquet, but can write its plan as SQL.
            exported_sql = self._explain_source("SQL")[0]
            exported_again = self._explain_source("SQL")[0]
            varies = exported_sql != exported_again or "SAMPLE" in exported_sql
            called = plans.exported_functions(exported_sql)
        # Trust only DuckDB's built-in functions. It believes whatever a Python function declares.
        return varies or not called.issubset(steady_functions())

    def _explain_source(self, options: str) -> list[str]:
        """The plans that EXPLAIN gives. Its settings may put others before the physical one."""
        return [row[1] for row in self._fetch_tuples(f"EXPLAIN ({options}) {self.source.sql}")]

    def _bound_plan(self, sql: str) -> Any:
        """A query's plan before it is optimised. None if DuckDB cannot serialise a scan in it."""
        query = text(f"SELECT * FROM ({sql})")
        ((serialized,),) = self._fetch_tuples(
            f"SELECT json_serialize_plan({query}, skip_empty := true)"
        )
        return json.loads(serialized).get("plans")

    def _bound_plan_without_rows(self, sql: str) -> Any:
        """The bound plan of a query on the source, for its macros and collations alone.

        If the source cannot be serialised, an empty table with the same columns stands in for it.
        """
        if not self._source_is_users_query:
            return None  # only the user's database has macros and collations
        bound_plan = self._bound_plan(sql)
        if bound_plan is not None:
            return bound_plan
        with self.turn:
            stand_in = self.create(f"SELECT * FROM ({self.source.sql}) LIMIT 0")
            try:
                return self._bound_plan(sql.replace(self.source.sql, f"SELECT * FROM {stand_in}"))
            finally:
                self.drop(stand_in)

    # Temporary tables and views.

    @property
    def temporaries(self) -> list[str]:
        return self._temporaries

    def create(self, sql: str) -> str:
        """Store a query's rows in a temporary table, and return its name."""
        return self._create_temporary("TABLE", scratch_name("rows"), sql)

    def _create_temporary(self, kind: str, name: str, sql: str) -> str:
        with self.turn:
            self._temporaries.append(name)
            self.execute(f"CREATE TEMP {kind} {name} AS {sql}")
        return name

    def register_relation(self, relation: duckdb.DuckDBPyRelation) -> str:
        """Make a temporary view of a relation on this connection, and return its name."""
        name = scratch_name("view")
        self._temporaries.append(name)
        with self.turn, reading():
            # Unlike create_view, this makes a temporary view, which a read-only database allows.
            self.connection.register(name, relation)
        return name

    def upload(self, table: pa.Table | pa.RecordBatchReader) -> str:
        with self.turn, reading(), self._viewing(table) as view:
            return self.create(f"SELECT * FROM {view}")

    def keep(self, rows: Rows, to_table: Callable[[Batch], pa.Table], schema: pa.Schema) -> str:
        assert isinstance(rows, LocalRows)
        name = self.upload(schema.empty_table())
        pending: list[pa.Table] = []
        for table in rows.map_batches(to_table):
            pending.append(table)
            if sum(map(len, pending)) > _ROWS_PER_INSERT:
                self._insert(name, pending)
                pending = []
        if pending:
            self._insert(name, pending)
        return name

    def _insert(self, name: str, tables: list[pa.Table]) -> None:
        with reading(), self._viewing(pa.concat_tables(tables)) as view:
            self.execute(f"INSERT INTO {name} SELECT * FROM {view}")

    def _viewing(self, data: pa.Table | pa.RecordBatchReader) -> AbstractContextManager[str]:
        return viewing(self.connection, data, is_shared=self.home is not None)

    def drop(self, name: str) -> None:
        self._temporaries.remove(name)
        drop_temporary(self.connection, name)


def _order_depends_on_threads(reordering_operators: list[str]) -> bool:
    """Joins and groups give their rows in an order that the threads decide, unless sorted later.

    The operators come outermost first. A limit passes on the order of the operator below it.
    """
    for name in reordering_operators:
        if "LIMIT" not in name:
            return name not in ("ORDER_BY", "TOP_N")
    return False
