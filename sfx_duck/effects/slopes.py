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


def with_squares(features: Features) -> Features:
    """These features, and the square of each number."""
    return replace(
        features,
        numbers=(*features.numbers, *map(_square_name, features.numbers)),
        incomplete=(*features.incomplete, *map(_square_name, features.incomplete)),
    )


def _square_name(name: str) -> str:
    return f"{name}^2"


@dataclass(frozen=True, eq=False)
class SlopeRegression:
    """The regressions of one population's effects on each variable.

    Numbers and effects are taken about a centre, so that sums of their products do not cancel.
    """

    units: Units
    pick: RowFilter  # takes the population's rows from a batch
    features: Features
    number_centres: dict[str, float]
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
        return cls(fitted.units, pick, features, medians, fitted.typical_effect(index))

    def centred_rows(self, batch: Batch) -> Batch:
        """The population's rows, with each number centred, and with a column for its square."""
        members = batch.cached(self.pick)
        columns = {}
        for name, centre in self.number_centres.items():
            centred = members.columns[name] - centre
            columns[name] = centred
            columns[_square_name(name)] = centred * centred
        return members.take(slice(None), **columns)

    def centred_effects(self, effects: Array) -> Array:
        """(draws, rows) from (draws, units): each row's mean over the taus, centred."""
        by_tau = effects.reshape(len(effects), self.units.effects.taus, -1)
        return by_tau.mean(axis=1) - self.effect_centre

    def extremes(self, batch: Batch) -> Maximum:
        """(numbers, 2): minus the minimum, and the maximum, over the rows of positive weight."""
        members = batch.cached(self.pick)
        counted = slice(None) if members.weight.all() else members.weight > 0
        extremes = []
        for name in self.number_centres:
            values = members.columns[name][counted]
            smallest = np.fmin.reduce(values, initial=np.inf)
            largest = np.fmax.reduce(values, initial=-np.inf)
            extremes.append((-smallest, largest))
        return Maximum(np.array(extremes).reshape(-1, 2))

    def solve(
        self, variable_sums: Array, effect_sums: Array, extremes: Maximum, names: Sequence[str]
    ) -> Slopes:
        """The slopes of the named variables, from weighted sums over `centred_rows`.

        `variable_sums` is (draws + 1, features) for `with_squares(features)`. `effect_sums` is
        the same for `features`, each times the centred effect.
        """
        squared = with_squares(self.features)
        # A level's indicator is its own square.
        square_names = [
            _square_name(name) if name in self.number_centres else name for name in names
        ]
        totals, weights = squared.totals_and_weights(variable_sums, names)
        square_totals, _ = squared.totals_and_weights(variable_sums, square_names)
        product_totals, effect_totals = self.features.totals_and_weights(effect_sums, names)

        mean = ratio(totals, weights)
        mean_square = ratio(square_totals, weights)
        variance = mean_square - mean**2
        variance = np.where(variance > _VARIANCE_ROUNDING * mean_square, variance, 0)
        covariance = ratio(product_totals, weights) - ratio(effect_totals, weights) * mean
        sd = np.where(np.isnan(mean[0]), np.nan, np.sqrt(variance[0]))
        return Slopes(ratio(covariance, variance), sd, self._ranges(extremes, names))

    def _ranges(self, extremes: Maximum, names: Sequence[str]) -> Array:
        number_ranges = dict(zip(self.number_centres, extremes.values * [-1, 1], strict=True))
        level_counts = {variable.staged: variable.cells for variable in self.features.coded}
        ranges = []
        for name in names:
            if name in level_counts:
                ranges += [(0, 1)] * level_counts[name]
            else:
                ranges.append(number_ranges[name])
        return np.array(ranges).T
