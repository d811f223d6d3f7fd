"""The rows that a fit uses, staged for scanning."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sfx_duck.columns import Column
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.engine.rows import CachedRows, Pick, Rows
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError
from sfx_duck.formula.layout import Layout
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.staging import MARK, ONE_BATCH_VALUES, SamplePlan
from sfx_duck.sample.totals import Totals, take_totals

_PILOT_ROWS = 131_072
_PILOT_ROWS_PER_POPULATION = 16_384


@dataclass(frozen=True, eq=False)
class Sample(SamplePlan):
    rows: Rows
    totals: Totals
    # The rows of the pilot, where the first pass drew them. They serve unless a population is rare.
    _early: Batch | None
    # Answers that are kept to save a pass. Each is the same whenever it is asked for.
    _population_pilots: dict[int, Batch] = field(default_factory=dict, init=False)
    _wider: dict[Any, Sample] = field(default_factory=dict, init=False)

    @classmethod
    def read(cls, plan: SamplePlan, aggregate: bool = True) -> Sample:
        """If `aggregate`, equal rows may be staged as one."""
        rows, count = plan.engine.stage(plan.staging(aggregate)), plan.completeness.used
        rate = _pilot_rows(plan) / count if rows.single_batch is None else 0.0
        psu = PSU if plan.resampling else None
        totals, early = take_totals(rows, plan.staged, plan.populations, psu, rate)
        if totals.rows != count:
            raise DataError(
                "The table has changed since the fit began. Call fit again. If another thread "
                "uses this connection, give each its own con.cursor()."
            )
        return cls(**_planned(plan), rows=rows, totals=totals, _early=early)

    @property
    def workers(self) -> Workers:
        return self.engine.workers

    @property
    def is_aggregated(self) -> bool:
        return self.totals.staged_rows < self.totals.rows

    @functools.cached_property
    def checksum(self) -> int:
        """Of the source's rows as they were staged."""
        return self.rows.sum(lambda batch: int(batch.columns[MARK].sum(dtype=np.int64)))

    def widened(self, columns: Sequence[Column], staged: StagedColumns) -> Sample:
        """The same rows with more staged columns, which are made from `columns`."""
        return self if staged.sql == self.staged.sql else self._again(columns, staged, True)

    def without_caches(self) -> Sample:
        """Without all that it can work out again."""
        return replace(self, rows=self.rows.without_caches(), _early=None)

    def transformed(self, change: Pick, layout: Layout) -> Sample:
        """The same rows, with each batch changed as it is read, to one of this layout."""
        pilot = None if self.rows.single_batch is not None else change(self._drawn)
        return replace(self, rows=self.rows.where(change), layout=layout, _early=pilot)

    def row_by_row(self) -> Sample:
        return self._again((), self.staged, False) if self.is_aggregated else self

    def _again(self, columns: Sequence[Column], staged: StagedColumns, aggregate: bool) -> Sample:
        key = (tuple(staged.sql.values()), aggregate)
        if (wider := self._wider.get(key)) is None:
            plan, selection = SamplePlan(**_planned(self)), self.selection.including(columns)
            wider = Sample.read(replace(plan, selection=selection, staged=staged), aggregate)
            marks = wider.totals.fingerprint, self.totals.fingerprint
            if wider.checksum != self.checksum or not np.allclose(*marks, rtol=1e-11, atol=0):
                raise DataError("The table has changed since the fit. Call fit again.")
            self._wider.clear()  # each holds a copy of the columns
            self._wider[key] = wider
        return wider

    @property
    def pilot_rate(self) -> float:
        return _pilot_rows(self) / self.totals.staged_rows

    def _population_rate(self, at: int) -> float:
        rows = np.clip(200_000 // len(self.populations), 1024, _PILOT_ROWS_PER_POPULATION)
        return rows / max(1, self.totals.population_staged_rows[at])

    @functools.cached_property
    def _drawn(self) -> Batch:
        """A random subsample, which starts fits and places bins but decides no estimate."""
        if self.rows.single_batch is not None:
            return self.rows.single_batch
        rate = self.pilot_rate
        rates = [(p, self._population_rate(at)) for at, p in enumerate(self.populations)]
        needed = max(rate, *(own for _, own in rates))
        if self._early is not None and needed <= _pilot_rows(self) / self.totals.rows:
            return self._early

        def pick(batch: Batch) -> list[Batch]:
            limit = np.full(batch.size, rate)
            for population, own_rate in rates:
                if own_rate > rate:
                    rows = population.rows(batch)
                    limit[rows] = np.maximum(limit[rows], own_rate)
            return [batch.take(batch.random_keys < limit)]

        return Batch.join(self.rows.sum(pick))

    def pilot(self) -> Rows:
        """All rows where they are few."""
        if self.pilot_rate >= 1 and self.rows.single_batch is not None:
            return self.rows
        return CachedRows(self._drawn.take(self._drawn.random_keys < self.pilot_rate), self.workers)

    def population_pilot(self, at: int) -> Batch:
        if at not in self._population_pilots:
            members = self.populations[at].pick(self._drawn)
            self._population_pilots[at] = members.take(
                members.random_keys < self._population_rate(at)
            )
        return self._population_pilots[at]


def _planned(plan: SamplePlan) -> dict[str, Any]:
    return {own.name: getattr(plan, own.name) for own in fields(SamplePlan)}


def _pilot_rows(plan: SamplePlan) -> int:
    return min(_PILOT_ROWS, ONE_BATCH_VALUES // len(plan.layout.names))
