"""The Spark engine: SQL is translated and run by Spark, and our functions go to where the rows are.

Its "temporary tables" are temporary views in the user's session. Whatever it holds in the cluster
has a `Lease`, which frees it when it is dropped or when nothing here refers to it any more.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql.pandas.types import to_arrow_schema

from sfx_duck.engine.base import NO_COLUMNS, Engine, Source, Staging, ambiguous_names, keep_alive
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.spark import executors, positions
from sfx_duck.engine.spark.cluster import Cluster, in_session
from sfx_duck.engine.spark.column_types import duckdb_name
from sfx_duck.engine.spark.jobs import require_running, translating_spark_errors, wait_for
from sfx_duck.engine.spark.leases import Lease
from sfx_duck.engine.spark.sql_writer import write_spark_sql
from sfx_duck.engine.spark.staged_rows import SparkRows
from sfx_duck.engine.spark_connect import distinct_names, is_connect, open_connect, refuse_stream
from sfx_duck.engine.sql_parser import parse_duckdb_sql
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError
from sfx_duck.private_names import java_session, register_ibis_inputs
from sfx_duck.sqltext import POSITION, scratch_name

_STREAM_BATCH_ROWS = 65_536
_DEFAULT_COLLATION = "UTF8_BINARY"
# Under this setting, Spark takes every quoted name for a regular expression.
_QUOTED_NAMES_AS_PATTERNS = "spark.sql.parser.quotedRegexColumnNames"
_SETTINGS_THAT_IBIS_CHANGES = ("spark.sql.session.timeZone", "spark.sql.mapKeyDedupPolicy")


class SparkEngine(Engine):
    """An engine whose source is a DataFrame of a classic Spark session."""

    name = "spark"

    def __init__(self, frame: Any, workers: Workers, description: str = "Spark DataFrame") -> None:
        refuse_stream(frame)
        if not frame.columns:
            raise DataError(NO_COLUMNS)
        self.workers = workers
        self.home = frame.sparkSession
        self.cluster = Cluster(self.home)
        self.traffic = self.cluster.traffic
        self._ibis_backend: Any = None
        self._positioned_sql = ""  # set by `make_repeatable`
        # By a view's name: the lease of the view itself, and those of what it reads.
        self._view_leases: dict[str, list[Lease]] = {}
        # Weak references, since staged rows belong to their sample and are freed with it.
        self._staged_leases: dict[str, weakref.ref[Lease]] = {}

        ambiguous = ambiguous_names(frame.columns)
        with translating_spark_errors():
            if ambiguous:
                frame = frame.toDF(*distinct_names(frame.columns))
            self.source = Source(self._query_of(frame), description, ambiguous=ambiguous)
        self.source.types = self.types(self.source.sql)
        self.source.collated = _collated_columns(frame)

    @classmethod
    def from_ibis(cls, table: Any, backend: Any, workers: Workers) -> Engine:
        """An engine for an Ibis table on PySpark. Under Spark Connect it is one that copies."""
        with translating_spark_errors():
            # This registers the expression's in-memory tables and functions.
            register_ibis_inputs(backend, table)
            frame = backend.raw_sql(backend.compile(table))
        if is_connect(frame):
            return open_connect(frame, workers)
        engine = cls(frame, workers, "Ibis table on pyspark")
        engine._ibis_backend = backend
        return engine

    # Queries.

    def frame(self, sql: str) -> Any:
        """A query in DuckDB's dialect as a Spark DataFrame."""
        return self._frame_of_spark_sql(write_spark_sql(parse_duckdb_sql(sql)))

    def _frame_of_spark_sql(self, spark_sql: str) -> Any:
        require_running(self.home)
        with translating_spark_errors():
            if self.home.conf.get(_QUOTED_NAMES_AS_PATTERNS).lower() == "false":
                return self.home.sql(spark_sql)
            # We quote every name, so parse the query in a session without that setting.
            parsing_session = self.cluster.session_with({_QUOTED_NAMES_AS_PATTERNS: "false"})
            return in_session(parsing_session.sql(spark_sql), self.home)

    def types(self, sql: str) -> dict[str, str]:
        return {field.name: duckdb_name(field.dataType) for field in self.frame(sql).schema}

    def fetch(self, sql: str) -> pa.Table:
        self.traffic.queries += 1
        with translating_spark_errors():
            return self.cluster.collect(self.frame(sql))

    def stream(self, sql: str) -> pa.RecordBatchReader:
        frame = self.frame(sql)
        with translating_spark_errors():
            schema = to_arrow_schema(frame.schema)
            pack = functools.partial(
                executors.pack, names=schema.names, batch_rows=_STREAM_BATCH_ROWS, sort_by_key=False
            )
            blobs = self.cluster.map_partitions(frame, pack)
        self.traffic.queries += 1

        def batches() -> Iterator[pa.RecordBatch]:
            with translating_spark_errors():
                # The driver holds one partition at a time.
                for row in blobs.frame.toLocalIterator():
                    self.traffic.bytes_to_driver += len(row.blob)
                    yield from executors.unpack(pa.py_buffer(row.blob)).cast(schema).to_batches()
            blobs.free_broadcast()

        return pa.RecordBatchReader.from_batches(schema, batches())

    def table(self, sql: str) -> Any:
        with self.turn, translating_spark_errors():
            if self._ibis_backend is None:
                self._ibis_backend = _connect_ibis(self.home)
            table = self._ibis_backend.table(self._create_view(self.frame(sql)))
        # The table may outlive the fit, and needs its views for as long.
        keep_alive(list(self._view_leases.values()), as_long_as=table.op())
        return table

    def make_repeatable(self, keyed: bool) -> None:
        frame = self.frame(self.source.sql)
        with translating_spark_errors():
            if keyed:
                if positions.gives_same_rows(frame):
                    return
            else:
                numbered = positions.number_by_place_in_files(self.cluster, frame)
                if numbered is not None:
                    self._positioned_sql = self._query_of(numbered)
                    return
            checkpoint, lease = positions.number_and_checkpoint(self.cluster, frame)
            self._positioned_sql = self._query_of(checkpoint, lease)
            self.source.sql = self._query_of(checkpoint.drop(POSITION))

    def positioned(self) -> str:
        assert self._positioned_sql, "make_repeatable(keyed=False) comes first"
        return self._positioned_sql

    def stage(self, staging: Staging) -> Rows:
        query = parse_duckdb_sql(staging.sql)
        # Drop the ORDER BY: sorting across the cluster would read the source twice. Rows that fit
        # one batch are sorted as they are packed.
        query.set("order", None)
        self.traffic.queries += 1
        with translating_spark_errors():
            frame = self._frame_of_spark_sql(write_spark_sql(query))
            rows = SparkRows(self.cluster, frame, staging, self.workers)
        self._staged_leases[scratch_name("staged")] = weakref.ref(rows.lease)
        return rows

    # Temporary views.

    @property
    def temporaries(self) -> list[str]:
        return [*self._view_leases, *self._staged_leases]

    def store_mapped_rows(
        self, rows: Rows, to_table: Callable[[Batch], pa.Table], schema: pa.Schema
    ) -> str:
        assert isinstance(rows, SparkRows)
        with translating_spark_errors():
            frame, broadcast_lease = rows.map_to_frame(to_table, schema)
            # All sessions share one cache, so the user's finds what our clone of it has stored.
            users_frame = in_session(frame.persist(), self.home)
            name = self._create_view(users_frame, Lease(frame.unpersist), broadcast_lease)
            wait_for(self.home, frame.count, self.workers.passed)  # fills the cache
        self.traffic.passes += 1
        return name

    def upload(self, table: pa.Table) -> str:
        with self.turn, translating_spark_errors():
            return self._create_view(self.home.createDataFrame(table))

    def drop(self, name: str) -> None:
        if name in self._view_leases:
            for lease in self._view_leases.pop(name):
                lease.end()
            return
        weak_reference = self._staged_leases.pop(name)
        staged_lease = weak_reference()
        if staged_lease is not None:
            staged_lease.end()

    def _create_view(self, frame: Any, *needed_leases: Lease | None) -> str:
        """Make a temporary view and return its name. The leases end when it is dropped."""
        name = scratch_name("view")
        # The public dropTempView would also uncache the frame, which may be the user's.
        catalog = java_session(self.home).sessionState().catalog()
        view_lease = Lease(functools.partial(catalog.dropTempView, name))
        self._view_leases[name] = [view_lease, *filter(None, needed_leases)]
        frame.createTempView(name)
        return name

    def _query_of(self, frame: Any, *needed_leases: Lease) -> str:
        """SQL that gives a frame's rows, through a new view."""
        return f"SELECT * FROM {self._create_view(frame, *needed_leases)}"


def _collated_columns(frame: Any) -> frozenset[str]:
    return frozenset(
        field.name
        for field in frame.schema
        if getattr(field.dataType, "collation", _DEFAULT_COLLATION) != _DEFAULT_COLLATION
    )


def _connect_ibis(session: Any) -> Any:
    """An Ibis backend on a session, with the settings that Ibis changes put back."""
    import ibis

    users_settings = {name: session.conf.get(name, None) for name in _SETTINGS_THAT_IBIS_CHANGES}
    backend = ibis.pyspark.connect(session)
    for name, value in users_settings.items():
        if value is None:
            session.conf.unset(name)
        else:
            session.conf.set(name, value)
    return backend
