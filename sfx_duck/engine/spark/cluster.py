"""The user's Spark session, and the ways in which we run work on it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import types
from pyspark.sql.classic.dataframe import DataFrame

from sfx_duck.engine.spark import executors
from sfx_duck.engine.spark.jobs import wait_for
from sfx_duck.engine.spark.leases import Lease

BLOBS = types.StructType().add("part", types.IntegerType()).add("blob", types.BinaryType())
_BROADCAST_BYTES = 200_000
_SETTINGS_FOR_BLOBS = {
    # A row is a whole batch already. Spark's default would send 10,000 of them to Python at once.
    # The limit is in bytes because it also holds where a lost partition is staged again.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(1 << 20),
    # Nothing here gains from replanning or from compiling, and each costs time in every pass.
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.execution.arrow.useLargeVarTypes": "false",
}


@dataclass
class Traffic:
    queries: int = 0  # SQL that was run, each of which reads the source at most twice
    passes: int = 0  # over staged batches
    bytes_to_driver: int = 0


class Cluster:
    def __init__(self, session: Any) -> None:
        self.session = session
        self.traffic = Traffic()

    @functools.cached_property
    def own_session(self) -> Any:
        """The same executors under settings of our own, which leave the user's alone."""
        session = self.session.newSession()
        inherited = self.session.conf.getAll.items() - session.conf.getAll.items()
        for name, value in (dict(inherited) | _SETTINGS_FOR_BLOBS).items():
            session.conf.set(name, value)
        return session

    def mapped(
        self, frame: Any, work: executors.Work, schema: types.StructType = BLOBS
    ) -> tuple[Any, Lease | None]:
        """`work` on each partition. The frame can be run for as long as the lease is held."""
        parcel, lease = cloudpickle.dumps(work), None
        if len(parcel) > _BROADCAST_BYTES:
            parcel = self.session.sparkContext.broadcast(parcel)
            lease = Lease(parcel.destroy)
        # mapInArrow looks its input up by name, which a dot or a backtick defeats.
        if frame.schema != BLOBS:
            frame = frame.toDF(*(f"c{at}" for at in range(len(frame.columns))))
        return frame.mapInArrow(functools.partial(executors.run, parcel), schema), lease

    def collect(self, frame: Any, passed: Callable[[float], None] | None = None) -> pa.Table:
        table = wait_for(self.session, frame.toArrow, passed)
        self.traffic.bytes_to_driver += table.nbytes
        return table

    def persist_blobs(self, frame: Any, passed: Callable[[float], None]) -> tuple[Any, int, Lease]:
        """Compute them now. Gives them in our own session, and their number of partitions."""
        # As an RDD, unlike a cached table, they are not compressed and not planned anew in each
        # pass. Spark can still recompute a partition that is lost with its executor.
        level = self.session._jvm.org.apache.spark.storage.StorageLevel.MEMORY_AND_DISK()
        rows = wait_for(self.session, frame._jdf.javaRDD).persist(level)
        lease = Lease(functools.partial(rows.unpersist, False))
        try:
            wait_for(self.session, rows.count, passed)
        except BaseException:
            lease.end()
            raise
        session = self.own_session
        blobs = session._jsparkSession.createDataFrame(rows, frame._jdf.schema())
        return DataFrame(blobs, session), rows.getNumPartitions(), lease

    def from_plan(self, plan: Any) -> Any:
        """A logical plan as a frame of the user's session."""
        datasets = self.session._jvm.org.apache.spark.sql.classic.Dataset
        return DataFrame(datasets.ofRows(self.session._jsparkSession, plan), self.session)
