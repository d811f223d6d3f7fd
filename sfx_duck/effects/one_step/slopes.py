"""The slopes of the effect on variables, with effects that follow each draw to first order.

A slope is Cov_w(effect, z) / Var_w(z). In draw b a row's effect is its fitted effect plus its
change, gradient @ step_b, so the covariance has two parts. That of the fitted effects follows
exactly from sums per PSU (a cluster, or a bucket of rows). That of the changes is taken under the
sample's weights, since reweighting it too is a second-order matter. Only where the changes rival
the fitted effects are they reweighted, which takes sums per PSU for each coefficient.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.features import Features, PsuSums
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.slopes import SlopeRegression, Slopes, with_squares
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.sample import Sample

# Changes are reweighted if their variance is over this share of that of the fitted effects, and if
# coefficients times features are at most so many.
_NOISY_SHARE = 0.01
_MOST_GRADIENT_SUMS = 2_000


class _SlopeSums(NamedTuple):
    variables: PsuSums  # of the features and their squares
    effects: PsuSums  # of the features, each times the fitted effect
    # Of the features, each times the gradient: a `PsuSums` for each coefficient if the changes
    # are reweighted, and else one (coefficients, features) array.
    gradients: Any
    extremes: Maximum


@dataclass(frozen=True, eq=False)
class _FirstOrderSlopes:
    """Of one population."""

    regression: SlopeRegression
    reweights_changes: bool

    def sums(self, batch: Batch) -> _SlopeSums:
        regression = self.regression
        features, units = regression.features, regression.units
        members = batch.cached(regression.pick)
        rows = regression.centred_rows(batch)
        (effects,) = regression.centred_effects(members.cached(units.effects)[None])
        gradient = members.cached(units.effects.gradient)
        gradient_sums: Any
        if self.reweights_changes:
            gradient_sums = tuple(
                features.per_psu(rows, derivative, units.draws) for derivative in gradient
            )
        else:
            gradient_sums = features.sums(rows, members.weighted(gradient))
        return _SlopeSums(
            variables=with_squares(features).per_psu(rows, None, units.draws),
            effects=features.per_psu(rows, effects, units.draws),
            gradients=gradient_sums,
            extremes=regression.extremes(batch),
        )

    def solve(self, sums: _SlopeSums, steps: Array, names: Sequence[str]) -> Slopes:
        """`steps` is (draws + 1, coefficients)."""
        regression, draws = self.regression, self.regression.units.draws
        variable_sums = draws.combine(np.vstack(sums.variables))
        effect_sums = draws.combine(np.vstack(sums.effects))
        slopes_of_changes: Array | float = 0.0
        if self.reweights_changes:
            for step, per_psu in zip(steps.T, sums.gradients, strict=True):
                effect_sums += step[:, None] * draws.combine(np.vstack(per_psu))
        else:
            change_sums = steps @ sums.gradients
            of_changes = regression.solve(variable_sums[:1], change_sums, sums.extremes, names)
            slopes_of_changes = of_changes.values
        slopes = regression.solve(variable_sums, effect_sums, sums.extremes, names)
        return replace(slopes, values=slopes.values + slopes_of_changes)


def first_order_slopes(
    fitted: FittedSample,
    moments: Mapping[int, Moments],
    sample: Sample,
    indices: Sequence[int],
    features: Features,
    names: Sequence[str],
) -> dict[int, Slopes]:
    """The named variables' slopes in these populations, in one pass over `sample`."""
    if not indices:
        return {}
    steps = fitted.effects.steps().mean(axis=1)  # over the taus
    has_room = steps.shape[1] * features.count <= _MOST_GRADIENT_SUMS
    tasks = []
    for index in indices:
        noise = np.nanmean(moments[index].noise[fitted.draws.full_variance])
        is_noisy = noise > _NOISY_SHARE * moments[index].variance[0]
        regression = SlopeRegression.of(fitted, sample, index, features)
        tasks.append(_FirstOrderSlopes(regression, reweights_changes=is_noisy and has_room))

    all_sums = sample.rows.scan(lambda batch, task: task.sums(batch), tasks)
    slopes = {}
    for index, task, sums in zip(indices, tasks, all_sums, strict=True):
        slopes[index] = task.solve(sums, steps, names)
    return slopes
