"""How the effect goes with each variable across a whole population.

A variable's slope in a draw is Cov_w(effect, z) / Var_w(z), over the rows where it has a value.
z is a number or a level's indicator, and under `qr` a row's effect is its mean over the taus.
Unlike a difference between the tails, this is smooth in the coefficients when effects are
constant, so its bootstrap holds there.

This file turns weighted sums into slopes. `exact/` and `one_step/` each collect those sums.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import RowFilter
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.sample import Sample

# A variance below this share of the mean square is what rounding leaves of a constant.
_VARIANCE_ROUNDING = 1e-12


@dataclass(frozen=True)
class Slopes:
    """Of k variables along the last axis: each number, and each level of a factor."""

    values: Array  # (draws + 1, k)
    sd: Array  # (k,): the variable's standard deviation in the sample
    ranges: Array  # (2, k): its smallest and its largest value


class SlopeSums(NamedTuple):
    """Weighted sums over a population, of the features of its `SlopeRegression`."""

    variables: Array  # (draws + 1, features)
    squares: Array  # (draws + 1, numbers): of their squares
    effects: Array  # (draws + 1, features): of each times the centred effect


@dataclass(frozen=True, eq=False)
class SlopeRegression:
    """The regressions of one population's effects on each variable.

    Numbers and effects are taken about a centre, so that sums of their products do not cancel.
    """

    units: Units
    pick: RowFilter  # takes the population's rows from a batch
    features: Features  # with a centre for each number
    effect_centre: float

    @classmethod
    def of(
        cls, fitted: FittedSample, sample: Sample, index: int, features: Features
    ) -> SlopeRegression:
        """For population `index`, centred on the medians of its pilot."""
        pilot = sample.population_pilot(index)
        medians = {}
        for name in features.numbers:
            values = pilot.columns[name]
            present = np.sort(values[~np.isnan(values)])
            medians[name] = float(present[len(present) // 2]) if len(present) else 0.0
        pick = fitted.populations[index].pick
        centred = replace(features, centres=medians)
        return cls(fitted.units, pick, centred, fitted.typical_effect(index))

    def centred_effects(self, effects: Array) -> Array:
        """(draws, rows) from (draws, units): each row's mean over the taus, centred."""
        taus = self.units.effects.taus
        if taus > 1:
            effects = effects.reshape(len(effects), taus, -1).mean(axis=1)
        return effects - self.effect_centre

    def extremes(self, batch: Batch) -> Maximum:
        """(numbers, 2): minus the minimum, and the maximum, over the rows of positive weight."""
        members = batch.cached(self.pick)
        counted = slice(None) if members.weight.all() else members.weight > 0
        extremes = []
        for name in self.features.numbers:
            values = members.columns[name][counted]
            smallest = np.fmin.reduce(values, initial=np.inf)
            largest = np.fmax.reduce(values, initial=-np.inf)
            extremes.append((-smallest, largest))
        return Maximum(np.array(extremes).reshape(-1, 2))

    def solve(self, sums: SlopeSums, extremes: Maximum, names: Sequence[str]) -> Slopes:
        """The slopes of the named variables."""
        features = self.features
        square_sums = features.sums_of_squares(sums.variables, sums.squares)
        totals, weights = features.totals_and_weights(sums.variables, names)
        square_totals, _ = features.totals_and_weights(square_sums, names)
        product_totals, effect_totals = features.totals_and_weights(sums.effects, names)

        mean = ratio(totals, weights)
        mean_square = ratio(square_totals, weights)
        variance = mean_square - mean**2
        variance = np.where(variance > _VARIANCE_ROUNDING * mean_square, variance, 0)
        covariance = ratio(product_totals, weights) - ratio(effect_totals, weights) * mean
        sd = np.where(np.isnan(mean[0]), np.nan, np.sqrt(variance[0]))
        return Slopes(ratio(covariance, variance), sd, self._ranges(extremes, names))

    def _ranges(self, extremes: Maximum, names: Sequence[str]) -> Array:
        number_ranges = dict(zip(self.features.numbers, extremes.values * [-1, 1], strict=True))
        level_counts = {variable.staged: variable.cells for variable in self.features.coded}
        ranges = []
        for name in names:
            if name in level_counts:
                ranges += [(0, 1)] * level_counts[name]
            else:
                ranges.append(number_ranges[name])
        return np.array(ranges).T
