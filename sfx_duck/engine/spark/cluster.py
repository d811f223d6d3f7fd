"""The user's Spark session, and the ways in which we run Python on its executors.

Our batches and summaries travel as *blobs*: each is serialised into the binary cell of one row, so
that Spark only moves bytes. Where we need other settings we use a clone of the session, and leave
the user's settings alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import types
from pyspark.sql.classic.dataframe import DataFrame

from sfx_duck.engine.spark import executors
from sfx_duck.engine.spark.jobs import wait_for
from sfx_duck.engine.spark.leases import Lease
from sfx_duck.engine.spark_connect import with_numbered_columns
from sfx_duck.private_names import java_classes, java_frame, java_session

# `part` is the number of the partition that made the blob.
_BLOB_SCHEMA = types.StructType().add("part", types.IntegerType()).add("blob", types.BinaryType())
# A pickled function of more bytes than this is broadcast, and not sent along with every task.
_BROADCAST_BYTES = 200_000

_ARROW_BYTES_SETTING = "spark.sql.execution.arrow.maxBytesPerBatch"
_ARROW_ROWS_SETTING = "spark.sql.execution.arrow.maxRecordsPerBatch"
_NO_BYTE_LIMIT = 2**31 - 1
_MAX_ROWS_PER_TRANSFER = 8192
_SETTINGS_FOR_BLOBS = {
    # A row is a whole batch already. Spark's default would send 10,000 of them to Python at once.
    # The limit is in bytes because it also holds where a lost partition is staged again.
    _ARROW_BYTES_SETTING: str(1 << 20),
    # Nothing here gains from replanning or from compiling, and each costs time in every pass.
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
}


@dataclass
class Traffic:
    """Counts of the work given to the cluster, for tests and benchmarks."""

    queries: int = 0  # SQL that was run, each of which reads the source at most twice
    passes: int = 0  # over staged batches
    bytes_to_driver: int = 0


class MappedFrame(NamedTuple):
    """A frame that applies a Python function to each partition, and has not been run."""

    frame: Any
    # Set if the function was broadcast. The frame can be run only while the lease is held.
    broadcast_lease: Lease | None

    def free_broadcast(self) -> None:
        if self.broadcast_lease is not None:
            self.broadcast_lease.end()


class PersistedBlobs(NamedTuple):
    """A frame of blobs that the executors keep until the lease ends."""

    frame: Any
    partitions: int
    lease: Lease


class Cluster:
    """Runs work on the executors of a classic Spark session."""

    def __init__(self, session: Any) -> None:
        self.session = session
        self.traffic = Traffic()

    def session_with(self, settings: dict[str, str]) -> Any:
        """A clone of the session, on the same executors, with these settings changed."""
        java_clone = java_session(self.session).cloneSession()
        clone = type(self.session)(self.session.sparkContext, java_clone)
        for name, value in settings.items():
            clone.conf.set(name, value)
        return clone

    @functools.cached_property
    def _session_for_blobs(self) -> Any:
        return self.session_with(_SETTINGS_FOR_BLOBS)

    def with_staging_settings(self, frame: Any, batch_rows: int) -> Any:
        """The frame under settings that hand its rows to Python quickly."""
        settings = {
            # Under any lower limit in bytes, Spark measures the whole batch after every row.
            _ARROW_BYTES_SETTING: str(_NO_BYTE_LIMIT),
            _ARROW_ROWS_SETTING: str(min(batch_rows, _MAX_ROWS_PER_TRANSFER)),
        }
        return in_session(frame, self.session_with(settings))

    def map_partitions(
        self,
        frame: Any,
        function: executors.PartitionFunction,
        schema: types.StructType = _BLOB_SCHEMA,
    ) -> MappedFrame:
        """Apply `function` to each partition, lazily. `schema` describes the rows that it gives."""
        pickled = cloudpickle.dumps(function)
        lease = None
        if len(pickled) > _BROADCAST_BYTES:
            pickled = self.session.sparkContext.broadcast(pickled)
            lease = Lease(pickled.destroy)
        if frame.schema != _BLOB_SCHEMA:
            # mapInArrow looks its input up by name, which a dot or a backtick defeats.
            frame = with_numbered_columns(frame)
        mapped = frame.mapInArrow(functools.partial(executors.run_pickled, pickled), schema)
        return MappedFrame(mapped, lease)

    def collect(self, frame: Any, report: Callable[[float], None] | None = None) -> pa.Table:
        """Run a frame and bring its rows here. `report` is told each share of the work done."""
        table = wait_for(self.session, frame.toArrow, report)
        self.traffic.bytes_to_driver += table.nbytes
        return table

    def persist_blobs(self, frame: Any, report: Callable[[float], None]) -> PersistedBlobs:
        """Run a frame of blobs, and keep them on the executors for scanning."""
        # As an RDD, unlike a cached table, they are not compressed and not planned anew in each
        # pass. Spark can still recompute a partition that is lost with its executor.
        level = java_classes(self.session).spark.storage.StorageLevel.MEMORY_AND_DISK()
        rdd = wait_for(self.session, java_frame(frame).javaRDD).persist(level)
        lease = Lease(functools.partial(rdd.unpersist, False))  # False: do not wait for it
        try:
            wait_for(self.session, rdd.count, report)
        except BaseException:
            lease.end()
            raise
        session = self._session_for_blobs
        java_blobs = java_session(session).createDataFrame(rdd, java_frame(frame).schema())
        return PersistedBlobs(DataFrame(java_blobs, session), rdd.getNumPartitions(), lease)


def in_session(frame: Any, session: Any) -> Any:
    """The same query as a frame of another session, whose settings it will run under."""
    return from_plan(java_frame(frame).queryExecution().analyzed(), session)


def from_plan(logical_plan: Any, session: Any) -> Any:
    """A logical plan of the JVM as a frame of any session."""
    dataset_class = java_classes(session).spark.sql.classic.Dataset
    return DataFrame(dataset_class.ofRows(java_session(session), logical_plan), session)
