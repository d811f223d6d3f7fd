"""The slopes of the effect on variables, with effects that follow each draw to first order.

A slope is Cov_w(effect, z) / Var_w(z). In draw b a row's effect is its fitted effect plus its
change, gradient @ step_b, so the covariance has two parts. That of the fitted effects follows
exactly from sums per PSU (a cluster, or a bucket of rows). That of the changes is taken under the
sample's weights, since reweighting it too is a second-order matter. Only where the changes rival
the fitted effects are they reweighted, which takes sums per PSU for each coefficient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.features import Features, PsuSums
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.slopes import SlopeRegression, Slopes, SlopeSums
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.sample import Sample

# Changes are reweighted if their variance is over this share of that of the fitted effects, and if
# coefficients times features are at most so many.
_NOISY_SHARE = 0.01
_MOST_GRADIENT_SUMS = 2_000


class BatchSums(NamedTuple):
    """What a pass adds up for the slopes."""

    variables: PsuSums  # of the features
    squares: Array  # (numbers, PSUs)
    effects: PsuSums  # of the features, each times the fitted effect
    # Of the features, each times the gradient: a `PsuSums` for each coefficient if the changes
    # are reweighted, and else one (coefficients, features) array.
    gradients: Any
    extremes: Maximum


@dataclass(frozen=True, eq=False)
class FirstOrderSlopes:
    """Of one population: `sums` is a task for a pass, and `solve` takes its total."""

    regression: SlopeRegression
    reweights_changes: bool

    @classmethod
    def of(
        cls, fitted: FittedSample, sample: Sample, index: int, features: Features, moments: Moments
    ) -> FirstOrderSlopes:
        """For population `index`, whose effects have these moments."""
        has_room = fitted.effects.steps().shape[2] * features.count <= _MOST_GRADIENT_SUMS
        noise = np.nanmean(moments.noise[fitted.draws.full_variance])
        is_noisy = noise > _NOISY_SHARE * moments.variance[0]
        return cls(SlopeRegression.of(fitted, sample, index, features), is_noisy and has_room)

    def sums(self, batch: Batch) -> BatchSums:
        regression = self.regression
        features, units, draws = regression.features, regression.units, regression.units.draws
        members = batch.cached(regression.pick)
        (effects,) = regression.centred_effects(members.cached(units.effects)[None])
        gradient = members.cached(units.effects.gradient)
        gradient_sums: Any
        if self.reweights_changes:
            gradient_sums = tuple(
                features.per_psu(members, derivative, draws) for derivative in gradient
            )
        else:
            gradient_sums = features.sums(members, members.weighted(gradient))
        return BatchSums(
            variables=features.per_psu(members, None, draws),
            squares=draws.per_psu(members, features.squares(members)),
            effects=features.per_psu(members, effects, draws),
            gradients=gradient_sums,
            extremes=regression.extremes(batch),
        )

    def solve(self, sums: BatchSums, names: Sequence[str]) -> Slopes:
        regression, draws = self.regression, self.regression.units.draws
        steps = regression.units.effects.steps().mean(axis=1)  # over the taus
        variable_sums = draws.combine(np.vstack(sums.variables))
        square_sums = draws.combine(sums.squares)
        effect_sums = draws.combine(np.vstack(sums.effects))
        slopes_of_changes: Array | float = 0.0
        if self.reweights_changes:
            for step, per_psu in zip(steps.T, sums.gradients, strict=True):
                effect_sums += step[:, None] * draws.combine(np.vstack(per_psu))
        else:
            of_changes = SlopeSums(variable_sums[:1], square_sums[:1], steps @ sums.gradients)
            slopes_of_changes = regression.solve(of_changes, sums.extremes, names).values
        in_draws = SlopeSums(variable_sums, square_sums, effect_sums)
        slopes = regression.solve(in_draws, sums.extremes, names)
        return replace(slopes, values=slopes.values + slopes_of_changes)
