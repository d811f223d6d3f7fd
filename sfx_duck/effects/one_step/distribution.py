"""`refit="linear"`: exact estimates, with draws that cost the same at any number of rows.

One pass counts each population's fitted effects into fine bins. The estimated quantiles are then
selected exactly, from the few values in the bins that hold them. A draw's quantile is that
estimate plus the draw's deviation, which comes from one of three sources:

- The bins, each with its weight in the draw and moved by its mean gradient times the draw's change
  in the coefficients. This is right while units of equal effect move alike.
- All units, evaluated in every draw. This is for small populations.
- A large random sample of units, evaluated in every draw. This is for large populations in which
  units of equal effect move far apart, measured against the spread of the effects. A draw then
  widens the distribution, and bins cannot show that. The sample shows what the coefficients do,
  and the bins add what reweighting all rows does.

Each `dict` is keyed by the population's index.
"""

from __future__ import annotations

import functools

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.distribution import Distribution
from sfx_duck.effects.exact.moments import exact_moments
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.one_step.accuracy import EVALUATED_UNITS, BinAccuracy, plan_evaluation
from sfx_duck.effects.one_step.binning import bin_effects
from sfx_duck.effects.one_step.groups import OneStepGroups
from sfx_duck.effects.quantiles import WeightedSeries
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.effects.units import DrawBlock, UnitSample, all_rows
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows
from sfx_duck.notes import warning

_SMALL_POPULATION = 4_096  # units, all of which are evaluated in every draw
_NOTABLE_ERROR = 0.15  # in standard errors: a warning reports a larger error of the draws


class OneStepDistribution(Distribution):
    """`Distribution` says what each public method returns."""

    def __init__(self, fitted: FittedSample) -> None:
        super().__init__(fitted)
        self._bins = bin_effects(fitted)
        # The share of a population's units to evaluate in every draw, where bins will not do.
        self._evaluated_rates: dict[int, float] = {}
        self._cached_units: dict[int, Batch] = {}
        for index in fitted.summarised:
            self._choose_source(index)

    def quantiles(self, levels: Array) -> dict[int, Array]:
        quantiles = {}
        for index, estimate in self.estimated_quantiles(levels).items():
            approximate = self._approximate_quantiles(index, levels)
            quantiles[index] = approximate - approximate[0] + estimate
        return quantiles

    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        fitted = self.fitted
        populations = [fitted.populations[index] for index in fitted.summarised]
        histograms = [self._bins[index].histogram for index in fitted.summarised]
        selector = QuantileSelector(fitted.rows, fitted.units.estimated, levels)
        answers = selector.select_from(populations, histograms)
        return {index: answer[0] for index, answer in zip(fitted.summarised, answers, strict=True)}

    @functools.cached_property
    def moments(self) -> dict[int, Moments]:
        moments = {index: bins.moments for index, bins in self._bins.items()}
        for index, rate in self._evaluated_rates.items():
            if rate == 1:
                rows = self._evaluated_units(index)
                draw_slices = self.fitted.units.draw_slices(rows, rows.single_batch.size)
                blocks = [DrawBlock(index, all_rows, draws) for draws in draw_slices]
                moments |= exact_moments(self.fitted, rows, blocks)
        return moments

    def extremes(self) -> dict[int, Array]:
        return {index: bins.extremes for index, bins in self._bins.items()}

    def groups(self, u: float) -> Groups:
        large = [index for index in self.fitted.summarised if not self._is_small(index)]
        moments = {index: self.moments[index] for index in large}
        return OneStepGroups(self.fitted, u, self._bins, moments, self.quantiles)

    def _is_small(self, index: int) -> bool:
        return self.fitted.staged_units(index) <= _SMALL_POPULATION

    def _choose_source(self, index: int) -> None:
        """Settle whether a population's draws come from its bins or from its units."""
        fitted = self.fitted
        if self._is_small(index):
            self._evaluated_rates[index] = 1.0
            return
        accuracy = BinAccuracy.measure(fitted, index, self._bins[index])
        if not accuracy.has_scatter:
            return
        self._bins[index] = self._bins[index].smoothed(accuracy.deciles, accuracy.scatter)
        units_in_all = sum(map(fitted.staged_units, fitted.summarised))
        plan = plan_evaluation(accuracy, fitted.staged_units(index), units_in_all)
        if plan.rate is not None:
            self._evaluated_rates[index] = plan.rate
        if plan.error > _NOTABLE_ERROR:
            note = warning(
                f"In population {fitted.label(index)!r} the linear draws may be off by "
                f"{plan.error:.2f} standard errors. Check them with refit='exact'."
            )
            self.notes = (*self.notes, note)

    def _approximate_quantiles(self, index: int, levels: Array) -> Array:
        """(draws + 1, levels), of which only the deviations from draw 0 are of use."""
        bins, units, workers = self._bins[index], self.fitted.units, self.fitted.workers
        if index not in self._evaluated_rates:
            return bins.quantiles(levels, workers)

        def under_sample_weights(batch: Batch, draws: slice) -> WeightedSeries:
            effects = units.effects.in_draws(batch, draws)
            return WeightedSeries(effects, np.broadcast_to(batch.weight, effects.shape))

        has_all_units = self._evaluated_rates[index] == 1
        series_of = units.in_draws if has_all_units else under_sample_weights
        rows = self._evaluated_units(index)
        draw_slices = units.draw_slices(rows, rows.single_batch.size)
        selector = QuantileSelector(rows, series_of, levels)
        answers = selector.select(draw_slices, pilot_of=lambda _: rows.single_batch)
        quantiles = np.concatenate(answers)
        if has_all_units:
            return quantiles
        # A sample shows what the coefficients do. The bins show what reweighting all rows does.
        return quantiles + bins.quantiles(levels, workers, moving=False)

    def _evaluated_units(self, index: int) -> CachedRows:
        """The units of a population that are evaluated in every draw, one to a row, in memory."""
        units = self._cached_units.get(index)
        if units is None:
            units = self._collect_units(index)
            cached_count = sum(batch.size for batch in self._cached_units.values())
            if units.size + cached_count < 2 * EVALUATED_UNITS:
                self._cached_units[index] = units
        return CachedRows(units, self.fitted.workers, reports=True)

    def _collect_units(self, index: int) -> Batch:
        fitted = self.fitted
        pick = UnitSample(fitted.effects, fitted.populations[index], self._evaluated_rates[index])
        pilot = fitted.pilot(index)
        if pilot.size == fitted.staged_rows(index):
            return Batch.join([pick(pilot)])  # the pilot has all rows, which saves a pass
        return Batch.join(fitted.rows.sum(lambda batch: [pick(batch)]))
