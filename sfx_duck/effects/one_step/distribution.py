"""`refit="linear"`: exact estimates, with draws that cost the same at any number of rows.

Bins are right while rows of equal effect move alike. Where they move far apart, measured against
the spread of the effects, a draw blurs the distribution, and bins cannot show that. Then the
population's units are evaluated in each draw: all of them, or a large random sample.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.distribution import Distribution
from sfx_duck.effects.moments import Moments, exact_moments
from sfx_duck.effects.one_step.bins import bin_effects
from sfx_duck.effects.quantiles import Selector, Stack, levels_for
from sfx_duck.effects.units import UnitSample, whole
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows
from sfx_duck.notes import Notes, warning

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

SMALL_POPULATION = 4_096
EVALUATED_UNITS, _FEWEST_EVALUATED = 200_000, 65_536
# Errors of a draw, in standard errors: a bias that is let pass, such noise, and what is reported.
_NEGLIGIBLE, _ROUGH, _NOTABLE = 0.04, 0.07, 0.15
_PROBES = levels_for(np.arange(1, 20) / 20)
_PROBE_DRAWS = 48


@dataclass(frozen=True)
class _Blur:
    """Measured on the pilot, around each decile of the effects."""

    effects: Array
    strays: Array  # how far units stray from their bin in a draw
    spread: Array  # the standard deviation of a normal law that is as dense
    se: Array

    def bias(self) -> float:
        """The error of draws from bins, in standard errors."""
        return self._in_errors(self.strays * self.strays / np.maximum(self.spread, self.strays))

    def noise(self, units: int) -> float:
        """What it matters which of so many units cross a quantile, in standard errors."""
        return self._in_errors(
            np.sqrt(7 * self.strays * np.maximum(self.spread, self.strays) / units)
        )

    def _in_errors(self, errors: Array) -> float:
        return float(np.sqrt(np.mean(np.nan_to_num(ratio(errors, self.se)) ** 2)))


class BinnedDistribution(Distribution):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.bins = bin_effects(study)
        # The share of each population's units to evaluate in each draw, where bins will not do.
        self.rates: dict[int, float] = {}
        self._kept: dict[int, Batch] = {}
        for at in study.summarised:
            count = study.staged_rows(at) * study.taus
            if count <= SMALL_POPULATION:
                self.rates[at] = 1.0
                continue
            blur = self._blur(at)
            if (blur.strays > 1e-9 * blur.se).any():
                self.bins[at] = self.bins[at].smoothed(blur.effects, blur.strays)
                rate, notes = self._rate(at, count, blur)
                self.rates |= {at: rate} if rate else {}
                self.notes += notes

    def _rate(self, at: int, count: int, blur: _Blur) -> tuple[float, Notes]:
        study = self.study
        # Which units happen to cross a quantile is noise of an exact draw that bins smooth away.
        # It does no harm, so it is followed only where all populations together are small.
        total = sum(map(study.staged_rows, study.summarised)) * study.taus
        if total <= EVALUATED_UNITS and blur.noise(count) > _ROUGH:
            return 1.0, ()
        enough = (2 * blur.noise(1) / _NEGLIGIBLE) ** 2
        units = int(np.clip(enough, _FEWEST_EVALUATED, EVALUATED_UNITS))
        rate = min(1.0, units / count)
        sampled_error = blur.noise(units) * np.sqrt(1 - rate)
        error = min(blur.bias(), sampled_error)
        note = warning(
            f"In population {study.label(at)!r} the linear draws may be off by "
            f"{error:.2f} standard errors. Check them with refit='exact'."
        )
        is_needed = blur.bias() > max(_NEGLIGIBLE, sampled_error)
        return rate * is_needed, (note,) if error > _NOTABLE else ()

    def _blur(self, at: int) -> _Blur:
        study, bins, effects = self.study, self.bins[at], self.study.effects
        pilot = study.probe(at)
        probes = bins.first(_PROBE_DRAWS + 1)
        moved = effects.in_draws(pilot, slice(0, len(probes.steps)))
        cell = bins.filled.searchsorted(bins.edges.searchsorted(pilot.cached(effects)))
        shifts = probes.steps @ bins.slopes
        strays = (moved - moved[0] - shifts[:, np.minimum(cell, len(bins.filled) - 1)])[1:] ** 2
        quantiles = probes.quantiles(_PROBES, study.workers)
        middles, ends = quantiles[:, 1::2], quantiles[0, ::2]
        tenth = np.searchsorted(ends, moved[0]) == np.arange(1, len(ends))[:, None]
        shares = np.nan_to_num(ratio(tenth * pilot.weight, (tenth @ pilot.weight)[:, None]))
        return _Blur(
            effects=middles[0],
            strays=np.sqrt(np.mean(strays @ shares.T, axis=0)),
            spread=3 * np.diff(ends),
            se=np.sqrt(np.nanmean((middles[1:] - middles[0]) ** 2, axis=0)),
        )

    def _evaluated(self, at: int) -> CachedRows:
        study = self.study
        units = self._kept.get(at)
        if units is None:
            pick = UnitSample(study.effects, study.populations[at], self.rates[at])
            pilot = study.pilot(at)
            if pilot.size == study.staged_rows(at):
                units = Batch.join([pick(pilot)])
            else:
                units = Batch.join(study.rows.sum(lambda batch: [pick(batch)]))
            if units.size + sum(kept.size for kept in self._kept.values()) < 2 * EVALUATED_UNITS:
                self._kept[at] = units
        return CachedRows(units, study.workers, reports=True)

    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        study = self.study
        populations = [study.populations[at] for at in study.summarised]
        selector = Selector(study.rows, study.units.estimated, levels)
        found = selector.finish(populations, [self.bins[at].histogram for at in study.summarised])
        return {at: row for at, (row,) in zip(study.summarised, found, strict=True)}

    def quantiles(self, levels: Array) -> dict[int, Array]:
        exact = self.estimated_quantiles(levels)
        draws = {at: self._draws(at, levels) for at in exact}
        return {at: draws[at] - draws[at][0] + exact[at] for at in exact}

    def _draws(self, at: int, levels: Array) -> Array:
        units, workers = self.study.units, self.study.workers
        if at not in self.rates:
            return self.bins[at].quantiles(levels, workers)
        rows = self._evaluated(at)

        def unweighted(batch: Batch, draws: slice) -> Stack:
            values = units.effects.in_draws(batch, draws)
            return values, np.broadcast_to(batch.weight, values.shape)

        is_all = self.rates[at] == 1
        selector = Selector(rows, units.stack if is_all else unweighted, levels)
        found = np.concatenate(
            selector.select(units.blocks(rows, rows.single_batch.size), lambda _: rows.single_batch)
        )
        # A sample shows what the coefficients do. The bins show what reweighting all rows does.
        return found if is_all else found + self.bins[at].quantiles(levels, workers, moving=False)

    @functools.cached_property
    def moments(self) -> dict[int, Moments]:
        study = self.study
        moments = {at: bins.moments for at, bins in self.bins.items()}
        for at in (at for at, rate in self.rates.items() if rate == 1):
            rows = self._evaluated(at)
            blocks = study.units.blocks(rows, rows.single_batch.size)
            moments |= exact_moments(study, rows, {at: [(whole, block) for block in blocks]})
        return moments

    def extremes(self) -> dict[int, Array]:
        return {at: bins.extremes for at, bins in self.bins.items()}
