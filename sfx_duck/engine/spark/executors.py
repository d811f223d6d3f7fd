"""What runs on the executors. Batches and summaries travel as rows of one binary column."""

from __future__ import annotations

import pickle
import sys
import zipimport
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import TaskContext, cloudpickle

from sfx_duck.engine.batch import KEY, Batch, Wrap
from sfx_duck.engine.rows import Task
from sfx_duck.engine.summaries import add
from sfx_duck.engine.workers import single_threaded_blas
from sfx_duck.errors import SfxError

Batches = Iterator[pa.RecordBatch]
Work = Callable[[Batches], Batches]


def run(parcel: Any, batches: Batches) -> Batches:
    """Run pickled work, given as bytes or as a broadcast of them, on one partition."""
    work: Work = pickle.loads(parcel if isinstance(parcel, bytes) else parcel.value)
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield from work(batches)
    # Spark reuses a Python process only if it has read all of its input.
    for _ in batches:
        pass
    _forget_archives()


def _forget_archives() -> None:
    """Before each task PySpark rereads its zip file once for each of these: 0.15 s in all."""
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimport.zipimporter):
            del sys.path_importer_cache[path]


def pack(names: list[str], rows: int, in_key_order: bool, batches: Batches) -> Batches:
    """Spark's batches, cut to `rows` rows and serialised."""
    for table in _regrouped(batches, rows):
        named = table.rename_columns(names)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, named.schema) as writer:
            writer.write_table(named.sort_by(KEY) if in_key_order else named.combine_chunks())
        yield _row(sink.getvalue())


def unpack(blob: Any) -> pa.Table:
    return pa.ipc.open_stream(blob).read_all()


def _regrouped(batches: Batches, rows: int) -> Iterator[pa.Table]:
    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += len(batch)
        while count >= rows:
            table = pa.Table.from_batches(waiting)
            yield table.slice(0, rows)
            waiting, count = table.slice(rows).to_batches(), count - rows
    if count:
        yield pa.Table.from_batches(waiting)


def summarise(wrap: Wrap, task: Task, parts: Sequence[Any], batches: Batches) -> Batches:
    """One row: for each part, `task` summed over the partition."""
    totals: Any = [None] * len(parts)
    try:
        for batch in _staged(wrap, batches):
            for at, part in enumerate(parts):
                totals[at] = add(totals[at], task(batch, part))
    except SfxError as error:
        # Returned rather than raised: Spark would retry it, and then turn it into text.
        totals = error
    yield _summary_row(totals)


def merge(batches: Batches) -> Batches:
    """One row for the sum of several partitions' rows."""
    yield _summary_row(added(_blobs(batches)))


def added(blobs: Iterable[Any]) -> list[Any] | SfxError | None:
    totals: Any = None
    for blob in blobs:
        summaries = pickle.loads(blob)
        if isinstance(summaries, SfxError):
            return summaries
        if totals is None or summaries is None:
            totals = totals or summaries
        else:
            totals = [add(*pair) for pair in zip(totals, summaries, strict=True)]
    return totals


def tabulate(wrap: Wrap, make: Callable[[Batch], pa.Table], batches: Batches) -> Batches:
    for batch in _staged(wrap, batches):
        yield from make(batch).to_batches()


def _staged(wrap: Wrap, batches: Batches) -> Iterator[Batch]:
    return (wrap(unpack(blob)) for blob in _blobs(batches))


def _blobs(batches: Batches) -> Iterator[pa.Buffer]:
    return (cell.as_buffer() for batch in batches for cell in batch.column("blob"))


def _summary_row(totals: Any) -> pa.RecordBatch:
    return _row(pa.py_buffer(cloudpickle.dumps(totals)))


def _row(blob: pa.Buffer) -> pa.RecordBatch:
    context = TaskContext.get()
    assert context is not None
    ends = pa.py_buffer(np.array([0, blob.size], np.int32))
    cell = pa.Array.from_buffers(pa.binary(), 1, [None, ends, blob])
    return pa.record_batch([pa.array([context.partitionId()], pa.int32()), cell], ["part", "blob"])
