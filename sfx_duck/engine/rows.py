"""The one seam: apply a pure function to each batch, and add up what comes back."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch, CachedAcrossPasses, Wrap
from sfx_duck.engine.spool import Spool
from sfx_duck.engine.summaries import add
from sfx_duck.engine.workers import Workers

# A task may run on another machine, so it must close over plain values only.
Task = Callable[[Batch, Any], Any]
Pick = Callable[[Batch], Batch]
_REMEMBERED_BYTES = 256 << 20


class Rows(ABC):
    workers: Workers
    single_batch: Batch | None = None  # set when all rows are one batch in memory

    @abstractmethod
    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        """One pass. For each part (a block of draws, say), `task` summed over all batches."""

    def sum(self, task: Callable[[Batch], Any]) -> Any:
        return self.scan(lambda batch, _: task(batch), [None])[0]

    def where(self, pick: Pick) -> Rows:
        return _Picked(self, pick)

    def without_caches(self) -> Rows:
        """The same rows in as little memory as may be."""
        return self


class LocalRows(Rows):
    @abstractmethod
    def each(self, make: Callable[[Batch], Any]) -> Iterator[Any]:
        """What `make` gives for each batch, not added up."""


class CachedRows(LocalRows):
    """Small data: one batch, whose design matrices outlive the pass."""

    single_batch: Batch

    def __init__(self, batch: Batch, workers: Workers, reports: bool = False) -> None:
        self.single_batch = batch
        self.workers = workers
        self._reports = reports

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        totals = []
        for summary in self.workers.map(lambda part: task(self.single_batch, part), list(parts)):
            totals.append(summary)
            self.workers.passed(self._reports / len(parts))
        return totals

    def each(self, make: Callable[[Batch], Any]) -> Iterator[Any]:
        yield self.sum(make)

    def where(self, pick: Pick) -> Rows:
        return CachedRows(pick(self.single_batch), self.workers)

    def without_caches(self) -> Rows:
        return CachedRows(self.single_batch.take(slice(None)), self.workers, self._reports)


class SpooledRows(LocalRows):
    def __init__(self, spool: Spool, wrap: Wrap, workers: Workers) -> None:
        self._spool = spool
        self._wrap = wrap
        self.workers = workers
        self._known: dict[int, dict[CachedAcrossPasses, Array]] = {}  # by batch

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        def jobs() -> Iterator[tuple[int, Callable[[], Batch], int]]:
            for index in range(len(self._spool)):
                load = self._loader(index)
                yield from ((index, load, at) for at in range(len(parts)))

        def run(job: tuple[int, Callable[[], Batch], int]) -> tuple[int, Any]:
            index, load, at = job
            summary = task(load(), parts[at])
            self._remember(index, load().costly())
            return at, summary

        totals: list[Any] = [None] * len(parts)
        for at, summary in self.workers.map(run, jobs()):
            totals[at] = add(totals[at], summary)
            self.workers.passed(1 / (len(parts) * len(self._spool)))
        return totals

    def each(self, make: Callable[[Batch], Any]) -> Iterator[Any]:
        count = len(self._spool)
        for made in self.workers.map(lambda at: make(self._batch(at)), range(count)):
            self.workers.passed(1 / count)
            yield made

    def without_caches(self) -> Rows:
        self._spool.spill()
        self._known = {}
        return self

    def _batch(self, index: int) -> Batch:
        return self._wrap(self._spool[index]).recalling(self._known.get(index, {}))

    def _remember(self, index: int, made: dict[CachedAcrossPasses, Array]) -> None:
        if sum(own.nbytes for own in made.values()) * len(self._spool) <= _REMEMBERED_BYTES:
            self._known[index] = made

    def _loader(self, index: int) -> Callable[[], Batch]:
        """Reads a batch once, in whichever thread wants it first."""
        lock, loaded = threading.Lock(), list[Batch]()

        def load() -> Batch:
            with lock:
                if not loaded:
                    loaded.append(self._batch(index))
                return loaded[0]

        return load


class _Picked(Rows):
    def __init__(self, rows: Rows, pick: Pick) -> None:
        self._rows = rows
        self._pick = pick
        self.workers = rows.workers

    def scan(self, task: Task, parts: Sequence[Any]) -> list[Any]:
        pick = self._pick
        return self._rows.scan(lambda batch, part: task(batch.cached(pick), part), parts)
