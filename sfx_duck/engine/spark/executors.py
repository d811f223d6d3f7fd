"""The functions that run on Spark's executors, each on one partition.

Spark hands a partition to Python as Arrow record batches, and takes record batches back. Our own
batches and summaries travel as *blobs*: each is serialised into one row, whose columns are `part`
(the partition that made it) and `blob` (the bytes).

`pack` turns a query's rows into blobs once. In each pass, `summarise` computes on those blobs, and
`merge` and `add_summaries` add up the results.
"""

from __future__ import annotations

import pickle
import sys
import zipimport
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext, cloudpickle

from sfx_duck.engine.batch import KEY, Batch, BatchFromArrow
from sfx_duck.engine.rows import Task
from sfx_duck.engine.summaries import add
from sfx_duck.engine.workers import reuse_freed_memory, single_threaded_blas
from sfx_duck.errors import SfxError

Partition = Iterator[pa.RecordBatch]
PartitionFunction = Callable[[Partition], Partition]
# A total for each part of a scan, or the error that a task raised, or None if nothing was added.
Totals = list[Any] | SfxError | None


def run_pickled(pickled: Any, partition: Partition) -> Partition:
    """Run a `PartitionFunction` that is given as pickled bytes, or as a broadcast of them."""
    if not isinstance(pickled, bytes):
        pickled = pickled.value
    function: PartitionFunction = pickle.loads(pickled)
    reuse_freed_memory()
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield from function(partition)
    # Spark reuses a Python process only if it has read all of its input.
    for _ in partition:
        pass
    _forget_zip_importers()


def _forget_zip_importers() -> None:
    """Before each task, PySpark rereads its zip file once for each importer: 0.15 s in all."""
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimport.zipimporter):
            del sys.path_importer_cache[path]


def pack(partition: Partition, names: list[str], batch_rows: int, sort_by_key: bool) -> Partition:
    """A query's rows as blobs of at most `batch_rows` rows, whose columns are called `names`."""
    for table in _cut_into_tables(partition, batch_rows):
        table = table.rename_columns(names)
        table = table.sort_by(KEY) if sort_by_key else table.combine_chunks()
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        yield _blob_row(sink.getvalue())


def unpack(blob: pa.Buffer) -> pa.Table:
    """The rows in a blob that `pack` made."""
    return pa.ipc.open_stream(blob).read_all()


def _cut_into_tables(partition: Partition, table_rows: int) -> Iterator[pa.Table]:
    """Tables of exactly `table_rows` rows, and then one with the rest."""
    pending = []
    pending_rows = 0
    for record_batch in partition:
        pending.append(record_batch)
        pending_rows += len(record_batch)
        while pending_rows >= table_rows:
            table = pa.Table.from_batches(pending)
            yield table.slice(0, table_rows)
            pending = table.slice(table_rows).to_batches()
            pending_rows -= table_rows
    if pending_rows:
        yield pa.Table.from_batches(pending)


def summarise(
    partition: Partition, to_batch: BatchFromArrow, task: Task, parts: Sequence[Any]
) -> Partition:
    """One blob with, for each of `parts`, the sum of `task(batch, part)` over the partition."""
    totals: list[Any] = [None] * len(parts)
    try:
        for batch in _unpacked_batches(partition, to_batch):
            for index, part in enumerate(parts):
                totals[index] = add(totals[index], task(batch, part))
    except SfxError as error:
        # Returned rather than raised: Spark would retry the task, and then turn the error to text.
        yield _totals_row(error)
    else:
        yield _totals_row(totals)


def merge(partition: Partition) -> Partition:
    """One blob with the sum of the blobs that `summarise` made for several partitions."""
    yield _totals_row(add_summaries(_blobs(partition)))


def add_summaries(blobs: Iterable[pa.Buffer]) -> Totals:
    """The sum of blobs from `summarise` or `merge`, or the first error among them."""
    totals: list[Any] | None = None
    for blob in blobs:
        summaries: Totals = pickle.loads(blob)
        if isinstance(summaries, SfxError):
            return summaries
        if totals is None:
            totals = summaries
        elif summaries is not None:
            totals = [add(total, summary) for total, summary in zip(totals, summaries, strict=True)]
    return totals


def tabulate(
    partition: Partition, to_batch: BatchFromArrow, to_table: Callable[[Batch], pa.Table]
) -> Partition:
    """What `to_table` gives for each packed batch, as ordinary rows and not as blobs."""
    for batch in _unpacked_batches(partition, to_batch):
        yield from to_table(batch).to_batches()


def _unpacked_batches(partition: Partition, to_batch: BatchFromArrow) -> Iterator[Batch]:
    for blob in _blobs(partition):
        yield to_batch(unpack(blob))


def _blobs(partition: Partition) -> Iterator[pa.Buffer]:
    for record_batch in partition:
        for cell in record_batch.column("blob"):
            yield cell.as_buffer()


def _totals_row(totals: Totals) -> pa.RecordBatch:
    return _blob_row(pa.py_buffer(cloudpickle.dumps(totals)))


def _blob_row(blob: pa.Buffer) -> pa.RecordBatch:
    context = TaskContext.get()
    assert context is not None
    partition_column = pa.array([context.partitionId()], pa.int32())
    # An array of one binary cell, built on the blob's buffer so that nothing is copied.
    offsets = pa.py_buffer(np.array([0, blob.size], np.int32))
    blob_column = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, blob])
    return pa.record_batch([partition_column, blob_column], ["part", "blob"])
