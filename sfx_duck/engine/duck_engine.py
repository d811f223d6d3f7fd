"""The engine that runs a fit's queries in DuckDB: on the user's connection, or a private one."""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.engine import plans
from sfx_duck.engine.base import Engine, Source, Staging, keep_alive
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.duck import (
    IS_DUCKDB_1,
    arrow_reader,
    arrow_view,
    deterministic_functions,
    fetch_arrow_table,
    function_stabilities,
    reading,
)
from sfx_duck.engine.rows import CachedRows, LocalRows, Rows, SpooledRows
from sfx_duck.engine.spooling import RowsDoNotLineUp, spool_and_sum
from sfx_duck.engine.tokens import with_explicit_order
from sfx_duck.engine.turns import drop_temporary, turn_of
from sfx_duck.engine.workers import Workers
from sfx_duck.sqltext import POSITION, scratch_name, text

# Batches are inserted several at a time, which DuckDB can spread over its threads.
_ROWS_PER_INSERT = 1_000_000
# A private database reads so many bytes of results where they lie. The rest go into its tables,
# which can spill to disk.
_BYTES_READ_IN_PLACE = 400 << 20


class DuckEngine(Engine):
    """An engine on a DuckDB connection. Call `open` to give it its source.

    `backend` is the user's Ibis backend on that connection, if the data came from one.
    """

    name = "duckdb"
    is_local = True

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, workers: Workers, backend: Any = None
    ) -> None:
        self.connection = connection
        self.workers = workers
        self._backend = backend
        self._temporaries: list[str] = []
        self._bytes_in_place = 0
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

    def _relation(self, sql: str) -> duckdb.DuckDBPyRelation:
        """A query as a relation. A subclass can intercept queries here and in `execute`."""
        with reading():
            return self.connection.sql(with_explicit_order(sql))

    def _fetch_tuples(self, sql: str) -> list[tuple[Any, ...]]:
        with self.turn, reading():
            if self.home is None:
                return self.execute(sql).fetchall()
            # The result on the user's connection may be that of their other thread by now. A
            # relation keeps its result to itself.
            return self._relation(sql).fetchall()

    def types(self, sql: str) -> dict[str, str]:
        described = self._fetch_tuples(f"DESCRIBE {sql}")
        return {name: column_type for name, column_type, *_ in described}

    def fetch(self, sql: str) -> pa.Table:
        with self.turn, reading():
            return fetch_arrow_table(self._relation(sql))

    def stream(self, sql: str) -> pa.RecordBatchReader:
        return arrow_reader(self._relation(sql))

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

    def hidden_from_ibis(self, sql: str) -> str:
        view = self._create_temporary("VIEW", scratch_name("view"), sql)
        return f"SELECT * FROM {view}"

    def with_settings_written_out(self, expression: str) -> str:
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
        rows, _ = self.stage_and_sum(staging, lambda batch: None)
        return rows

    def stage_and_sum(self, staging: Staging, task: Callable[[Batch], Any]) -> tuple[Rows, Any]:
        with self.turn, reading():
            reader = arrow_reader(self._relation(staging.sql), staging.batch_rows)
            if not staging.fits_one_batch:
                return spool_and_sum(reader, staging, task, self.workers, self.source.arrow_table)
            rows = CachedRows(staging.to_batch(reader.read_all()), self.workers, reports=True)
        return rows, rows.sum(task)

    def stage_beside(
        self, rows: Rows, staging: Staging, task: Callable[[Batch], Any]
    ) -> tuple[Rows, Any] | None:
        if not isinstance(rows, SpooledRows):
            return None
        with self.turn, reading(), suppress(RowsDoNotLineUp):
            result = arrow_reader(self._relation(staging.sql), staging.batch_rows)
            with result:
                return spool_and_sum(
                    result, staging, task, self.workers, self.source.arrow_table, rows
                )
        return None

    # Whether the source gives the same rows in every query.

    def make_repeatable(self, keyed: bool) -> None:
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
        return varies or not called.issubset(deterministic_functions())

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

    def register_relation(self, relation: duckdb.DuckDBPyRelation | pa.Table) -> str:
        """Make a temporary view of a relation on this connection, and return its name."""
        name = scratch_name("view")
        self._temporaries.append(name)
        with self.turn, reading():
            # Unlike create_view, this makes a temporary view, which a read-only database allows.
            self.connection.register(name, relation)
        return name

    def upload(self, table: pa.Table | pa.RecordBatchReader) -> str:
        with self.turn, reading(), self._arrow_view(table) as view:
            return self.create(f"SELECT * FROM {view}")

    def store_mapped_rows(
        self, rows: Rows, to_table: Callable[[Batch], pa.Table], schema: pa.Schema
    ) -> str:
        assert isinstance(rows, LocalRows)
        tables = rows.map_batches(to_table)
        pending = [next(tables)]
        if self._can_read_in_place(rows, pending[0]):
            whole = pa.concat_tables([*pending, *tables])
            self._bytes_in_place += whole.nbytes
            return self.register_relation(whole)

        name = self.upload(schema.empty_table())
        for table in tables:
            pending.append(table)
            if sum(map(len, pending)) > _ROWS_PER_INSERT:
                self._insert(name, pending)
                pending = []
        if pending:
            self._insert(name, pending)
        return name

    def _can_read_in_place(self, rows: Rows, first: pa.Table) -> bool:
        """Whether to spare the copy of a table for each batch, judging by the `first`.

        Never on the user's connection, where a scan of Arrow could hang their other threads.
        """
        if self.home is not None or not isinstance(rows, SpooledRows):
            return False
        expected_bytes = first.nbytes * len(rows.spools[0])
        return self._bytes_in_place + expected_bytes <= _BYTES_READ_IN_PLACE

    def _insert(self, name: str, tables: list[pa.Table]) -> None:
        with reading(), self._arrow_view(pa.concat_tables(tables)) as view:
            self.execute(f"INSERT INTO {name} SELECT * FROM {view}")

    def _arrow_view(self, data: pa.Table | pa.RecordBatchReader) -> AbstractContextManager[str]:
        return arrow_view(self.connection, data, is_shared=self.home is not None)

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
