"""Staged rows, and the one way to compute on them: a scan.

The rows of a fit are copied out of the database once ("staged") and kept as batches. A *scan*, or
pass, applies a pure function (a *task*) to each batch and adds up the small summaries that it
returns; summaries.py says how they add. So the statistics need not know whether the batches are in
memory, in a temporary file or in a Spark cluster.

One scan can run its task for several *parts*, such as blocks of bootstrap draws. Each part gets a
total of its own, and each batch is read only once for all of them.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch, CachedAcrossPasses
from sfx_duck.engine.narrow import Columns
from sfx_duck.engine.spool import Spool
from sfx_duck.engine.summaries import add
from sfx_duck.engine.workers import Workers
from sfx_duck.formula.layout import Layout

# From a batch and a part to a summary. It may run on another machine, so it must close over plain
# values only.
Task = Callable[[Batch, Any], Any]
# From a batch to a batch of some of its rows.
RowFilter = Callable[[Batch], Batch]

# The most memory, over all batches, for values that are cached from one pass to the next.
_CACHE_BYTES = 256 << 20


class Rows(ABC):
    """Batches that can be scanned any number of times."""

    workers: Workers
    single_batch: Batch | None = None  # all the rows, if they are one batch in this process

    @abstractmethod
    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        """For each part, the sum of `task(batch, part)` over all batches. It takes one pass."""

    def sum(self, task: Callable[[Batch], Any]) -> Any:
        """The sum of `task(batch)` over all batches."""
        return self.scan(lambda batch, _: task(batch), [None])[0]

    def where(self, pick: RowFilter) -> Rows:
        """The rows that `pick` chooses from each batch."""
        return _FilteredRows(self, pick)

    def with_layout(self, layout: Layout) -> Rows:
        """The same staged columns, multiplied out in another way. Nothing is read again."""
        return self.where(lambda batch: Batch(batch.columns, layout))

    def without_caches(self) -> Rows:
        """The same rows, holding as little memory as they can until they are scanned again."""
        return self


class LocalRows(Rows):
    """Rows that are on this machine."""

    @abstractmethod
    def map_batches(self, function: Callable[[Batch], Any]) -> Iterator[Any]:
        """What `function` gives for each batch, in order and not added up."""


class CachedRows(LocalRows):
    """Small data: one batch in memory, which keeps its design matrices between passes.

    Threads share out the parts. A scan moves the progress bar only if `reports` is set.
    """

    single_batch: Batch

    def __init__(self, batch: Batch, workers: Workers, reports: bool = False) -> None:
        self.single_batch = batch
        self.workers = workers
        self._reports_progress = reports

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        passes = 1 if self._reports_progress else 0
        totals = []
        for summary in self.workers.map(lambda part: task(self.single_batch, part), list(parts)):
            totals.append(summary)
            self.workers.passed(passes / len(parts))
        return totals

    def map_batches(self, function: Callable[[Batch], Any]) -> Iterator[Any]:
        yield self.sum(function)

    def where(self, pick: RowFilter) -> Rows:
        return CachedRows(pick(self.single_batch), self.workers)

    def with_layout(self, layout: Layout) -> Rows:
        batch = Batch(self.single_batch.columns, layout)
        return CachedRows(batch, self.workers, self._reports_progress)

    def without_caches(self) -> Rows:
        uncached = self.single_batch.take(slice(None))
        return CachedRows(uncached, self.workers, self._reports_progress)


class _SharedBatch:
    """A batch that several threads work on. Whichever wants it first reads it."""

    def __init__(self, index: int, read: Callable[[int], Batch]) -> None:
        self.index = index
        self._read = read
        self._lock = threading.Lock()
        self._batch: Batch | None = None

    def load(self) -> Batch:
        with self._lock:
            if self._batch is None:
                self._batch = self._read(self.index)
            return self._batch


class _BatchAndPart(NamedTuple):
    """One call of a scan's task."""

    shared_batch: _SharedBatch
    part_index: int


class SpooledRows(LocalRows):
    """Large data: batches in memory or in a temporary file, read again in each pass.

    The first of the `spools` has the fit's columns, and any other has later ones for the same rows.
    Threads share out the pairs of a batch and a part. Their summaries are added in the order of
    the batches, so that rounding does not depend on the number of threads.
    """

    def __init__(self, spools: Sequence[Spool], layout: Layout, workers: Workers) -> None:
        self.spools = spools
        self.layout = layout
        self._batch_count = len(spools[0])
        self.workers = workers
        self._cache_by_batch: dict[int, dict[CachedAcrossPasses, Array]] = {}

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        def run(call: _BatchAndPart) -> tuple[int, Any]:
            batch = call.shared_batch.load()
            summary = task(batch, parts[call.part_index])
            self._save_cache(call.shared_batch.index, batch)
            return call.part_index, summary

        totals: list[Any] = [None] * len(parts)
        for part_index, summary in self.workers.map(run, self._calls(len(parts))):
            totals[part_index] = add(totals[part_index], summary)
            self.workers.passed(1 / (len(parts) * self._batch_count))
        return totals

    def map_batches(self, function: Callable[[Batch], Any]) -> Iterator[Any]:
        batches = self._batch_count
        for output in self.workers.map(lambda index: function(self._read(index)), range(batches)):
            self.workers.passed(1 / batches)
            yield output

    def with_layout(self, layout: Layout) -> Rows:
        return SpooledRows(self.spools, layout, self.workers)

    def without_caches(self) -> Rows:
        for spool in self.spools:
            spool.spill()
        self._cache_by_batch = {}
        return self

    def columns(self, index: int) -> Columns:
        """Those of one batch."""
        columns = self.spools[0][index]
        for spool in self.spools[1:]:
            columns |= spool[index]
        return columns

    def _calls(self, part_count: int) -> Iterator[_BatchAndPart]:
        """Lazily, so that a batch is freed once all of its parts are done."""
        for batch_index in range(self._batch_count):
            shared_batch = _SharedBatch(batch_index, self._read)
            for part_index in range(part_count):
                yield _BatchAndPart(shared_batch, part_index)

    def _read(self, index: int) -> Batch:
        batch = Batch(self.columns(index), self.layout)
        batch.restore_cache(self._cache_by_batch.get(index, {}))
        return batch

    def _save_cache(self, index: int, batch: Batch) -> None:
        entries = batch.cache_for_later_passes()
        batch_bytes = sum(values.nbytes for values in entries.values())
        if batch_bytes * self._batch_count <= _CACHE_BYTES:
            self._cache_by_batch[index] = entries


class _FilteredRows(Rows):
    """Some of another `Rows`, chosen again from each batch in each pass."""

    def __init__(self, rows: Rows, pick: RowFilter) -> None:
        self._rows = rows
        self._pick = pick
        self.workers = rows.workers

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        pick = self._pick  # the task may be sent to Spark, so it must not close over `self`
        return self._rows.scan(lambda batch, part: task(batch.cached(pick), part), parts)
