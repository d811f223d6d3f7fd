"""The rows that a fit uses, staged (copied out of the database) for scanning.

A sample also gives pilots. A pilot is a random subsample in memory, which starts fits and places
bins but decides no estimate. Each row has a uniform random number that is fixed by its key, and a
pilot holds the rows whose number is below some rate. So a smaller pilot lies within a larger one,
and all are cut from one pool of rows that is collected once.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sfx_duck.columns import Column
from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows, RowFilter, Rows
from sfx_duck.engine.workers import Workers
from sfx_duck.formula.layout import Layout
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.reading import Reading, read_again, read_rows
from sfx_duck.sample.staging import ONE_BATCH_VALUES, SamplePlan
from sfx_duck.sample.totals import Totals

_PILOT_ROWS = 131_072
# The populations' pilots share these rows equally, within the two bounds below.
_POPULATION_PILOT_BUDGET = 200_000
_SMALLEST_POPULATION_PILOT = 1024
_LARGEST_POPULATION_PILOT = 16_384

# The SQL of the staged columns, and whether equal rows may be aggregated.
_StagingKey = tuple[tuple[str, ...], bool]


@dataclass(frozen=True, eq=False)
class Sample(SamplePlan):
    """A plan together with its staged rows and their totals. It is fixed once made."""

    rows: Rows
    totals: Totals
    # Pilot rows that the first pass collected. They serve as the pool unless a population is rare.
    _first_pass_pilot: Batch | None
    _first_staging: Staging
    # Caches that save a pass. Each entry would be the same whenever it was computed.
    _population_pilots: dict[int, Batch] = field(default_factory=dict, init=False)
    # The comparisons of one fit share this one, so that further columns are read once for all.
    _restaged_samples: dict[_StagingKey, Sample] = field(default_factory=dict)

    @classmethod
    def read(cls, plan: SamplePlan, aggregate: bool = True) -> Sample:
        """Stage the plan's rows and total them. If `aggregate`, equal rows may be staged as one."""
        return cls._of(plan, read_rows(plan, aggregate, _pilot_size(plan)))

    @classmethod
    def _of(cls, plan: SamplePlan, reading: Reading) -> Sample:
        return cls(
            **_plan_fields(plan),
            rows=reading.rows,
            totals=reading.totals,
            _first_pass_pilot=reading.pilot,
            _first_staging=reading.first_staging,
        )

    @property
    def workers(self) -> Workers:
        return self.engine.workers

    @property
    def is_aggregated(self) -> bool:
        """Whether some equal rows of the source were staged as one row with a count."""
        return self.totals.staged_rows < self.totals.rows

    @property
    def checksum(self) -> int:
        """The sum of the source rows' hashes, at the time when they were staged."""
        return self.totals.checksum

    # The same rows in other forms

    def of_comparison(self, position: int) -> Sample:
        """The same staged rows, with the effects of one of the fit's comparisons. It reads nothing.

        Its batches start without caches, and so it also serves to let those go.
        """
        layout = self.layout.of_comparison(position)
        pilot = self._first_pass_pilot
        return replace(
            self,
            treatment=self.treatment.of_comparison(position),
            layout=layout,
            rows=self.rows.with_layout(layout),
            _first_pass_pilot=None if pilot is None else Batch(pilot.columns, layout),
            _first_staging=replace(self._first_staging, layout=layout),
        )

    def by_comparison(self) -> list[Sample]:
        """Itself, which is of the first comparison, and then each other one."""
        return [self, *map(self.of_comparison, range(1, self.treatment.comparison_count))]

    def widened(self, columns: Sequence[Column], staged: StagedColumns) -> Sample:
        """The same rows with more staged columns, which are computed from `columns`."""
        if staged.sql == self.staged.sql:
            return self
        return self._restaged(columns, staged, aggregate=True)

    def row_by_row(self) -> Sample:
        """The same rows with none aggregated, so that each has the key of one source row."""
        if not self.is_aggregated:
            return self
        return self._restaged((), self.staged, aggregate=False)

    def without_caches(self) -> Sample:
        """The same rows, without anything in memory that can be computed again."""
        rows = self.rows.without_caches()
        return replace(self, rows=rows, _first_pass_pilot=None, _restaged_samples={})

    def transformed(self, change: RowFilter, layout: Layout) -> Sample:
        """The same rows, with `change` applied to each batch as it is read.

        `layout` is that of the changed batches.
        """
        pilot = change(self._pilot_pool) if self.rows.single_batch is None else None
        rows = self.rows.where(change)
        return replace(
            self, rows=rows, layout=layout, _first_pass_pilot=pilot, _restaged_samples={}
        )

    def _restaged(
        self, columns: Sequence[Column], staged: StagedColumns, aggregate: bool
    ) -> Sample:
        """Read the source again, and make sure that it still holds the same rows."""
        key = (tuple(staged.sql.values()), aggregate)
        restaged = self._restaged_samples.get(key)
        if restaged is not None:
            position = self.treatment.position
            is_ours = restaged.treatment.position == position
            return restaged if is_ours else restaged.of_comparison(position)
        plan = SamplePlan(**_plan_fields(self))
        plan = replace(plan, selection=self.selection.including(columns), staged=staged)
        earlier = Reading(self.rows, self.totals, self._first_pass_pilot, self._first_staging)
        added = [name for name in staged.sql if name not in self.staged.sql]
        restaged = self._of(plan, read_again(plan, aggregate, _pilot_size(plan), earlier, added))
        # Keep only the latest, because each may hold a copy of the columns.
        self._restaged_samples.clear()
        self._restaged_samples[key] = restaged
        return restaged

    # Pilots

    @property
    def pilot_rate(self) -> float:
        """The share of the staged rows that the pilot holds. At 1 or more, it holds all."""
        return _pilot_size(self) / self.totals.staged_rows

    def pilot(self) -> Rows:
        """The pilot of the whole sample, as a single batch. It has all rows if they are few."""
        if self.pilot_rate >= 1 and self.rows.single_batch is not None:
            return self.rows
        pool = self._pilot_pool
        return CachedRows(pool.take(pool.random_keys < self.pilot_rate), self.workers)

    def population_pilot(self, index: int) -> Batch:
        """The pilot of `populations[index]`, which has enough rows even if that is rare."""
        if index not in self._population_pilots:
            members = self.populations[index].pick(self._pilot_pool)
            is_in_pilot = members.random_keys < self._population_pilot_rate(index)
            self._population_pilots[index] = members.take(is_in_pilot)
        return self._population_pilots[index]

    def _population_pilot_rate(self, index: int) -> float:
        equal_share = _POPULATION_PILOT_BUDGET // len(self.populations)
        size = np.clip(equal_share, _SMALLEST_POPULATION_PILOT, _LARGEST_POPULATION_PILOT)
        return size / max(1, self.totals.population_staged_rows[index])

    @functools.cached_property
    def _pilot_pool(self) -> Batch:
        """All rows that are in the sample's pilot or in any population's."""
        if self.rows.single_batch is not None:
            return self.rows.single_batch
        # `collect` may run on another machine, so it must not refer to `self`.
        populations = self.populations
        overall_rate = self.pilot_rate
        rates = [self._population_pilot_rate(index) for index in range(len(populations))]
        first_pass_rate = _pilot_size(self) / self.totals.rows
        if self._first_pass_pilot is not None and max(overall_rate, *rates) <= first_pass_rate:
            return self._first_pass_pilot

        def collect(batch: Batch) -> list[Batch]:
            row_rates = np.full(batch.size, overall_rate)
            for population, rate in zip(populations, rates, strict=True):
                if rate > overall_rate:
                    members = population.rows(batch)
                    row_rates[members] = np.maximum(row_rates[members], rate)
            return [batch.take(batch.random_keys < row_rates)]

        return Batch.join(self.rows.sum(collect))


def _plan_fields(plan: SamplePlan) -> dict[str, Any]:
    """The fields that `SamplePlan` declares, without those that `Sample` adds."""
    return {declared.name: getattr(plan, declared.name) for declared in fields(SamplePlan)}


def _pilot_size(plan: SamplePlan) -> int:
    """The rows that a pilot aims at: fewer for a wide design, so that it fits in one batch."""
    return min(_PILOT_ROWS, ONE_BATCH_VALUES // len(plan.layout.names))
