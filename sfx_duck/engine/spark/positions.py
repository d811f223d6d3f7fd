"""Give each row of a Spark frame a position that survives another query, split or retry of a task.

Spark promises no row order. Even a file scan is split anew for each query, by the number of
executors at that moment, so `monotonically_increasing_id` holds only once it has been stored.
Parquet files number their rows themselves. Any other source is numbered once and checkpointed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import AnalysisException
from pyspark.sql import functions

from sfx_duck.engine.spark.cluster import Cluster, from_plan
from sfx_duck.engine.spark.jobs import wait_for
from sfx_duck.engine.spark.leases import Lease
from sfx_duck.private_names import java_classes, java_frame
from sfx_duck.sqltext import POSITION

# The operators of a plan that only reads files, and selects from their rows and columns.
_FILE_SCAN_OPERATORS = frozenset({"Project", "Filter", "LogicalRelation"})
# Operators that give the same rows each time. Limits, samples, windows and aggregates such as
# first() are not among them, since they depend on the order of their input.
_REPEATABLE_OPERATORS = _FILE_SCAN_OPERATORS | {
    "DataSourceV2ScanRelation", "Generate", "HiveTableRelation", "InMemoryRelation", "Join",
    "LocalRelation", "Range", "Repartition", "RepartitionByExpression", "Sort", "Union",
}  # fmt: skip

# Working columns.
_FILE = "__sfx_file"
_INDEX_IN_FILE = "__sfx_in_file"  # from 0
_ROWS_IN_EARLIER_FILES = "__sfx_before"


def gives_same_rows(frame: Any) -> bool:
    """Whether the frame gives the same rows each time that it is run, in whatever order."""
    return _is_deterministic_with_only(_optimized_plan(frame), _REPEATABLE_OPERATORS)


def number_by_place_in_files(cluster: Cluster, frame: Any) -> Any | None:
    """The frame with a POSITION column from 1, over its files in the order of their paths.

    Nothing is copied. It gives None unless the frame is a plain scan of Parquet.
    """
    located = _with_file_and_index(cluster.session, frame)
    if located is None:
        return None
    if len(frame.inputFiles()) == 1:
        numbered = located.withColumn(POSITION, located[_INDEX_IN_FILE] + 1)
        return numbered.drop(_FILE, _INDEX_IN_FILE)
    offsets = _file_offsets(cluster, located)
    if not len(offsets):
        return None
    joined = located.join(functions.broadcast(cluster.session.createDataFrame(offsets)), _FILE)
    position = joined[_ROWS_IN_EARLIER_FILES] + joined[_INDEX_IN_FILE] + 1
    numbered = joined.withColumn(POSITION, position)
    return numbered.drop(_FILE, _INDEX_IN_FILE, _ROWS_IN_EARLIER_FILES)


def _with_file_and_index(session: Any, frame: Any) -> Any | None:
    """The frame with each row's file and its index there. None if Spark cannot tell them."""
    plan = _optimized_plan(frame)
    if "_metadata" in frame.columns or not _is_deterministic_with_only(plan, _FILE_SCAN_OPERATORS):
        return None
    try:
        # Views hide the files' metadata, and the optimised plan has no views left.
        located = from_plan(plan, session).select(
            "*",
            functions.col("_metadata.file_path").alias(_FILE),
            functions.col("_metadata.row_index").alias(_INDEX_IN_FILE),
        )
    except AnalysisException:  # a format without row indices
        return None
    return located.toDF(*frame.columns, _FILE, _INDEX_IN_FILE)


def _file_offsets(cluster: Cluster, located: Any) -> pa.Table:
    """A row for each file, with the number of positions that earlier files take up."""
    cluster.traffic.queries += 1
    last_indices = located.groupBy(_FILE).agg(functions.max(_INDEX_IN_FILE).alias("last"))
    files = cluster.collect(last_indices).sort_by(_FILE)
    sizes = pc.add(files["last"], 1)
    offsets = pc.subtract(pc.cumulative_sum(sizes), sizes)
    return pa.table({_FILE: files[_FILE], _ROWS_IN_EARLIER_FILES: offsets})


def number_and_checkpoint(cluster: Cluster, frame: Any) -> tuple[Any, Lease]:
    """A stored copy of the frame with a POSITION column, and the lease that frees it.

    A checkpoint has no lineage: if part of it is lost, Spark fails rather than number rows anew. It
    goes to the session's checkpoint folder if there is one, and else stays on the executors.
    """
    session = cluster.session
    numbered = frame.withColumn(POSITION, functions.monotonically_increasing_id())
    has_folder = session.sparkContext.getCheckpointDir() is not None
    make_checkpoint = numbered.checkpoint if has_folder else numbered.localCheckpoint
    # Lazily, so that the lease exists before anything is stored.
    checkpoint = wait_for(session, lambda: make_checkpoint(eager=False))
    rdd = java_frame(checkpoint).queryExecution().analyzed().rdd()

    def release() -> None:
        rdd.unpersist(False)  # False: do not wait for it
        if rdd.getCheckpointFile().isDefined():
            path = java_classes(session).hadoop.fs.Path(rdd.getCheckpointFile().get())
            file_system = path.getFileSystem(rdd.context().hadoopConfiguration())
            file_system.delete(path, True)  # True: with all that it holds

    lease = Lease(release)
    cluster.traffic.queries += 1
    try:
        wait_for(session, rdd.doCheckpoint if has_folder else rdd.count)
    except BaseException:
        lease.end()
        raise
    return checkpoint, lease


def _optimized_plan(frame: Any) -> Any:
    return java_frame(frame).queryExecution().optimizedPlan()


def _is_deterministic_with_only(plan: Any, operators: frozenset[str]) -> bool:
    return plan.deterministic() and all(node.nodeName() in operators for node in _plan_nodes(plan))


def _plan_nodes(plan: Any) -> Iterator[Any]:
    yield plan
    children = plan.children()  # a Scala sequence
    for index in range(children.size()):
        yield from _plan_nodes(children.apply(index))
