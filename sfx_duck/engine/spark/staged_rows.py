"""The rows of a fit as batches that stay on Spark's executors.

The query is run once, and each batch of its result is persisted as a *blob*: Arrow bytes in one
binary cell. A scan sends its function to the blobs, and only the summaries come back.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import functions
from pyspark.sql.pandas.types import from_arrow_schema

from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.rows import Rows, Task
from sfx_duck.engine.spark import executors
from sfx_duck.engine.spark.cluster import Cluster, MappedFrame
from sfx_duck.engine.spark.jobs import translating_spark_errors
from sfx_duck.engine.spark.leases import Lease
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import SfxError
from sfx_duck.formula.layout import Layout
from sfx_duck.private_names import java_frame

# Each partition is a Spark task, which has a fixed cost, as its summary has. But large tasks are
# slow to retry.
_MIN_BATCHES_PER_PARTITION = 1
_MAX_BATCHES_PER_PARTITION = 64
# Summaries are merged in the cluster, so many at a time, until few are left for the driver.
_SUMMARIES_PER_MERGE = 16
_MAX_SUMMARIES_TO_DRIVER = 4


class SparkRows(Rows):
    """The rows of `frame`, which the constructor runs and persists."""

    def __init__(self, cluster: Cluster, frame: Any, staging: Staging, workers: Workers) -> None:
        self.workers = workers
        self._cluster = cluster
        self._to_batch = staging.to_batch
        frame = cluster.with_staging_settings(frame, staging.batch_rows)
        pack = functools.partial(
            executors.pack,
            names=frame.columns,
            batch_rows=staging.batch_rows,
            sort_by_key=staging.fits_one_batch,
        )
        self._packed = cluster.map_partitions(self._partitioned(frame, staging), pack)
        self._persisted = cluster.persist_blobs(self._packed.frame, workers.passed)

    @property
    def partitions(self) -> int:
        return self._persisted.partitions

    @property
    def lease(self) -> Lease:
        """Ending it frees the batches on the executors."""
        return self._persisted.lease

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        if len(parts) == 0:
            return []
        summarise = functools.partial(
            executors.summarise, to_batch=self._to_batch, task=task, parts=list(parts)
        )
        with translating_spark_errors():
            summaries = self._cluster.map_partitions(self._blobs(), summarise)
            try:
                merged = self._merge_in_cluster(summaries.frame)
                collected = self._cluster.collect(merged, self.workers.passed)
            finally:
                summaries.free_broadcast()
        self._cluster.traffic.passes += 1
        totals = executors.add_summaries(cell.as_buffer() for cell in collected["blob"])
        if isinstance(totals, SfxError):
            raise totals
        if totals is None:
            return [None] * len(parts)
        return totals

    def with_layout(self, layout: Layout) -> Rows:
        rows = copy.copy(self)
        rows._to_batch = functools.partial(Batch.from_arrow, layout)
        return rows

    def map_to_frame(self, to_table: Callable[[Batch], pa.Table], schema: pa.Schema) -> MappedFrame:
        """The rows that `to_table` gives for each batch, as a frame that has not been run."""
        tabulate = functools.partial(executors.tabulate, to_batch=self._to_batch, to_table=to_table)
        return self._cluster.map_partitions(self._blobs(), tabulate, from_arrow_schema(schema))

    def _blobs(self) -> Any:
        """The frame of persisted batches."""
        # An analysis that fails frees its batches, but the next may ask for the same ones.
        if not self.lease.is_held:
            self._persisted = self._cluster.persist_blobs(self._packed.frame, self.workers.passed)
        return self._persisted.frame

    def _partitioned(self, frame: Any, staging: Staging) -> Any:
        """The frame in as many partitions as suit its batches and the cluster's cores."""
        batches = math.ceil(staging.rows / staging.batch_rows)
        cores = self._cluster.session.sparkContext.defaultParallelism
        if batches < cores * _MIN_BATCHES_PER_PARTITION:
            # Few rows are cheap to shuffle, and the source is still read on all cores.
            return frame.repartition(math.ceil(batches / _MIN_BATCHES_PER_PARTITION), KEY)
        partitions_per_core = math.ceil(batches / (cores * _MAX_BATCHES_PER_PARTITION))
        partitions = cores * partitions_per_core
        plan = java_frame(frame).queryExecution().executedPlan()
        # A query with joins or windows has an adaptive plan. Counting its partitions would run them
        # twice.
        is_adaptive = plan.nodeName() == "AdaptiveSparkPlan"
        if is_adaptive or plan.execute().getNumPartitions() < partitions:
            return frame.repartition(partitions, KEY)
        return frame.coalesce(partitions)  # needs no shuffle, but can only join partitions

    def _merge_in_cluster(self, summaries: Any) -> Any:
        """Add up the partitions' summaries in a tree, until few are left."""
        remaining = self.partitions
        while remaining > _MAX_SUMMARIES_TO_DRIVER:
            remaining = math.ceil(remaining / _SUMMARIES_PER_MERGE)
            # Add in the order of the partitions that made them, so that rounding never varies.
            shuffled = summaries.repartition(remaining, functions.col("part"))
            in_order = shuffled.sortWithinPartitions("part")
            summaries = self._cluster.map_partitions(in_order, executors.merge).frame
        return summaries
