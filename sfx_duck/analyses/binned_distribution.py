"""`refit="linear"`: exact estimates, with draws that cost the same at any number of rows.

Bins are right while rows of equal effect move alike. Where they move far apart, measured against
the spread of the effects, a draw blurs the distribution, and bins cannot show that. Then the
population's units are evaluated in each draw: all of them, or a large random sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.analyses.distribution import Distribution, exact_means
from sfx_duck.analyses.effect_bins import bin_effects
from sfx_duck.analyses.quantiles import Selector, Stack, levels_for
from sfx_duck.analyses.study import Study, whole
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import KEY, Batch, lottery
from sfx_duck.engine.rows import CachedRows
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population

SMALL_POPULATION = 4_096
EVALUATED_UNITS = 200_000
# Errors of a draw, in standard errors: the first is let pass, the second is reported.
_NEGLIGIBLE, _NOTABLE = 0.04, 0.15
_PROBES = levels_for([0.1, 0.3, 0.5, 0.7, 0.9])
_PROBE_DRAWS = 48


@dataclass(frozen=True)
class _UnitSample:
    effects: Effects
    population: Population
    rate: float

    def __call__(self, batch: Batch) -> Batch:
        members = batch.memo(self.population.pick)
        taus = np.arange(self.effects.taus)[:, None]
        numbers = lottery(members.columns[KEY] * 1009 + taus).ravel()
        return self.effects.take(members, numbers < self.rate)


class BinnedDistribution(Distribution):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.bins = bin_effects(study)
        # The share of each population's units to evaluate in each draw, where bins will not do.
        self.rates = {at: rate for at in study.summarised if (rate := self._rate(at))}
        self._kept: dict[int, Batch] = {}

    def _rate(self, at: int) -> float:
        study = self.study
        count = study.staged(at) * study.units.effects.taus
        if count <= SMALL_POPULATION:
            return 1.0
        blur, spread, se = self._blur(at)
        if blur <= 1e-9 * se or not se:
            return 0.0
        rate = min(1.0, EVALUATED_UNITS / count)
        relative = min(1.0, blur / max(spread, 1e-300))
        binned_error = blur / se * relative
        sampled_error = blur / se * np.sqrt((1 - rate) / (0.3 * EVALUATED_UNITS * relative))
        if min(binned_error, sampled_error) > _NOTABLE:
            self.notes.append(
                f"In population {study.population(at).label!r} the linear draws may be off by "
                f"{min(binned_error, sampled_error):.2f} standard errors. "
                "Check them with refit='exact'."
            )
        return rate if binned_error > max(_NEGLIGIBLE, sampled_error) else 0.0

    def _blur(self, at: int) -> tuple[float, float, float]:
        """How far units stray from their bin in a draw, the effects' spread, and a typical se."""
        study, bins, effects = self.study, self.bins[at], self.study.units.effects
        pilot = study.sample.population_pilot(at)
        pilot = _UnitSample(effects, study.population(at), 8192 / (pilot.size * effects.taus))(
            pilot
        )
        probes = slice(0, _PROBE_DRAWS + 1)
        moved = effects.in_draws(pilot, probes)
        cell = bins.filled.searchsorted(bins.edges.searchsorted(pilot.memo(effects)))
        strays = (moved - moved[0] - bins.shifts[probes, np.minimum(cell, len(bins.filled) - 1)])[
            1:
        ]
        blur = np.sqrt(np.median(strays**2 @ pilot.weight) / max(pilot.weight.sum(), 1e-300))
        quantiles = bins.first(probes.stop).quantiles(_PROBES, study.sample.rows.workers)
        se = np.sqrt(np.nanmedian(np.nanmean((quantiles[1:] - quantiles[0]) ** 2, axis=0)))
        return float(blur), float(quantiles[0, -1] - quantiles[0, 0]) / 2.56, float(se)

    def _evaluated(self, at: int) -> CachedRows:
        study = self.study
        units = self._kept.get(at)
        if units is None:
            pick = _UnitSample(study.units.effects, study.population(at), self.rates[at])
            pilot = study.sample.population_pilot(at)
            if pilot.size == study.staged(at):
                units = Batch.join([pick(pilot)])
            else:
                units = Batch.join(study.sample.rows.sum(lambda batch: [pick(batch)]))
            if units.size + sum(kept.size for kept in self._kept.values()) < 2 * EVALUATED_UNITS:
                self._kept[at] = units
        return CachedRows(units, study.sample.rows.workers, reports=True)

    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        study = self.study
        populations = [study.population(at) for at in study.summarised]
        selector = Selector(study.sample.rows, study.units.estimated, levels)
        found = selector.finish(populations, [self.bins[at].histogram for at in study.summarised])
        return {at: row for at, (row,) in zip(study.summarised, found, strict=True)}

    def quantiles(self, levels: Array) -> dict[int, Array]:
        exact = self.estimated_quantiles(levels)
        draws = {at: self._draws(at, levels) for at in exact}
        return {at: draws[at] - draws[at][0] + exact[at] for at in exact}

    def _draws(self, at: int, levels: Array) -> Array:
        units, workers = self.study.units, self.study.sample.rows.workers
        if at not in self.rates:
            return self.bins[at].quantiles(levels, workers)
        rows = self._evaluated(at)

        def unweighted(batch: Batch, draws: slice) -> Stack:
            values = units.effects.in_draws(batch, draws)
            return values, np.broadcast_to(batch.weight, values.shape)

        is_all = self.rates[at] == 1
        selector = Selector(rows, units.stack if is_all else unweighted, levels)
        found = np.concatenate(
            selector.select(units.blocks(rows, rows.only.size), lambda _: rows.only)
        )
        # A sample shows what the coefficients do. The bins show what reweighting all rows does.
        return found if is_all else found + self.bins[at].quantiles(levels, workers, moving=False)

    def means(self) -> dict[int, Array]:
        units = self.study.units
        means = {at: bins.mean for at, bins in self.bins.items()}
        for at in (at for at, rate in self.rates.items() if rate == 1):
            rows = self._evaluated(at)
            parts = [(whole, block) for block in units.blocks(rows, rows.only.size)]
            means |= exact_means(rows, units, {at: parts})
        return means

    def extremes(self) -> dict[int, Array]:
        return {at: bins.extremes for at, bins in self.bins.items()}
