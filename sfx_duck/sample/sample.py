"""The rows that a fit uses, staged for scanning."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import COUNT, KEY, UNIT, WEIGHT, Batch
from sfx_duck.engine.rows import CachedRows, Rows
from sfx_duck.errors import DataError
from sfx_duck.formula.layout import Layout
from sfx_duck.sample.census import take_census
from sfx_duck.sample.frame import Frame
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling import Resampling
from sfx_duck.sample.staged import Staged

ONE_BATCH_ROWS = 131_072
# Threads gain only while numpy, and not Python, has the work.
BATCH_ROWS = 131_072
_ONE_BATCH_VALUES = 8_000_000
_BATCH_VALUES = 2_000_000
_PILOT_ROWS = 131_072
_PILOT_ROWS_PER_POPULATION = 16_384
_HEAD_ROWS = 20_000
_TRUSTED_ROWS = 30_000_000


@dataclass(frozen=True)
class Recipe:
    """How to get the rows out of the database."""

    frame: Frame
    layout: Layout
    key: str
    weight: str | None
    replicates: tuple[str, ...]  # staged names
    resampling: Resampling | None
    rows: int
    taus: int

    def numbered(self, columns: Sequence[str]) -> str:
        """The complete rows with these columns, their KEY and their UNIT."""
        design = self.resampling.columns if self.resampling else []
        rows = self.frame.select([*columns, f"{self.key} AS {KEY}", *design])
        return self.resampling.numbered(rows) if self.resampling else rows

    def staging(self, staged: Staged, aggregate: bool) -> Staging:
        columns = [f"{sql} AS {name}" for sql, name in staged.names.items()]
        sums = [*self.replicates, *[WEIGHT] * bool(self.weight)]
        groups = [name for name in staged.labels if name not in sums]
        cells = self._cells(staged, groups) if aggregate else None
        groups += [UNIT] * bool(self.resampling)
        rows = self.numbered(columns + [f"{self.weight} AS {WEIGHT}"] * bool(self.weight))
        width = max(len(self.layout.names), self.taus, len(columns))
        one_batch = min(ONE_BATCH_ROWS, _ONE_BATCH_VALUES // width)
        if cells is None:
            sql = f"SELECT {', '.join([*groups, *sums, KEY])} FROM ({rows}) AS staged"
        else:
            totals = [f"sum({name}) AS {name}" for name in sums]
            totals += [f"CAST(count(*) AS DOUBLE) AS {WEIGHT}"] * (not self.weight)
            # Rows of zero weight would be counted with the rest.
            apart = [f"{WEIGHT} > 0"] * bool(self.weight)
            sql = (
                f"SELECT {', '.join([*groups, *totals])}, count(*) AS {COUNT}, min({KEY}) AS {KEY} "
                f"FROM ({rows}) AS staged GROUP BY {', '.join(groups + apart)}"
            )
        is_small = self.rows <= one_batch
        return Staging(
            # Windows, joins and groups would give the rows in an order that the threads decide.
            sql=f"{sql} ORDER BY {KEY}" if is_small or cells else sql,
            wrap=functools.partial(Batch.from_arrow, self.layout),
            rows=max(cells, BATCH_ROWS + 1) if cells else self.rows,
            batch_rows=one_batch if is_small else min(BATCH_ROWS, _BATCH_VALUES // width),
        )

    def _cells(self, staged: Staged, groups: list[str]) -> int | None:
        """About how many rows aggregation would leave, if that is at most half of them."""
        units = self.resampling.units if self.resampling else 1
        most = min(self.rows // (2 * units), _HEAD_ROWS // 2)
        if self.rows <= ONE_BATCH_ROWS or not most:
            return None
        rows = self.frame.select([f"{staged.sql(name)} AS {name}" for name in groups])
        # A misleading head costs time and changes no result. On a huge table, make sure.
        for source in [f"{rows} LIMIT {_HEAD_ROWS}", *[rows] * (self.rows > _TRUSTED_ROWS)]:
            distinct = f"SELECT DISTINCT * FROM ({source}) AS cells"
            found = self.frame.engine.fetch(f"SELECT count(*) AS n FROM ({distinct}) AS d")
            if found["n"][0].as_py() > most:
                return None
        return found["n"][0].as_py() * units


class Sample:
    def __init__(
        self,
        recipe: Recipe,
        staged: Staged,
        populations: Sequence[Population],
        aggregate: bool = True,
    ) -> None:
        self.recipe = recipe
        self.staged = staged
        self.populations = list(populations)
        self.rows: Rows = recipe.frame.engine.stage(recipe.staging(staged, aggregate))
        # The census draws the pilot on its way, which serves unless some population is rare.
        self._early_rate = self._pilot_rows / recipe.rows if self.rows.only is None else 0.0
        self.census = take_census(
            self.rows, staged, populations, UNIT if recipe.resampling else None, self._early_rate
        )
        if self.census.rows != recipe.rows:
            raise DataError("The table has changed since the fit began. Call fit again.")
        self._pilot: Batch | None = self.rows.only
        self._population_pilots: dict[int, Batch] = {}
        self._wider: Sample | None = None

    @property
    def is_aggregated(self) -> bool:
        return self.census.staged < self.census.rows

    def having(self, staged: Staged, each_row: bool = False) -> Sample:
        """The same rows with more columns, and not aggregated if `each_row`."""
        for sample in filter(None, (self, self._wider)):
            has_all = staged.names.items() <= sample.staged.names.items()
            if has_all and not (each_row and sample.is_aggregated):
                return sample
        wider = Sample(self.recipe, staged, self.populations, aggregate=not each_row)
        if not np.allclose(wider.census.fingerprint, self.census.fingerprint, rtol=1e-11, atol=0):
            raise DataError("The table has changed since the fit. Call fit again.")
        self._wider = wider
        return wider

    @property
    def _pilot_rows(self) -> int:
        return min(_PILOT_ROWS, _ONE_BATCH_VALUES // len(self.recipe.layout.names))

    @property
    def pilot_rate(self) -> float:
        return self._pilot_rows / self.census.staged

    def _population_rate(self, at: int) -> float:
        rows = np.clip(200_000 // len(self.populations), 1024, _PILOT_ROWS_PER_POPULATION)
        return rows / max(1, self.census.population_staged[at])

    def _drawn(self) -> Batch:
        """A random subsample, which starts fits and places bins but decides no estimate."""
        if self._pilot is None:
            rate = self.pilot_rate
            rates = [(p, self._population_rate(at)) for at, p in enumerate(self.populations)]

            def pick(batch: Batch) -> list[Batch]:
                limit = np.full(batch.size, rate)
                for population, own_rate in rates:
                    if own_rate > rate:
                        rows = population.rows(batch)
                        limit[rows] = np.maximum(limit[rows], own_rate)
                return [batch.take(batch.lottery < limit)]

            is_drawn = max(rate, *(own for _, own in rates)) <= self._early_rate
            self._pilot = Batch.join(self.census.lucky if is_drawn else self.rows.sum(pick))
            self.census.lucky.clear()
        return self._pilot

    def pilot(self) -> Rows:
        """All rows where they are few."""
        if self.pilot_rate >= 1 and self.rows.only is not None:
            return self.rows
        drawn = self._drawn()
        return CachedRows(drawn.take(drawn.lottery < self.pilot_rate), self.rows.workers)

    def population_pilot(self, at: int) -> Batch:
        if at not in self._population_pilots:
            members = self.populations[at].pick(self._drawn())
            self._population_pilots[at] = members.take(members.lottery < self._population_rate(at))
        return self._population_pilots[at]
