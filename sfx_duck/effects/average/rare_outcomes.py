"""Allow for large outcomes that a sample may by chance have missed where they count most.

Take revenue that is zero for most people, and a small treated arm. If that arm happens to have no
large purchase, its mean and its variance are both too low, and no resampling of it can tell. The
other rows can: they show how large residuals get.

To first order the average's error is sum_i a_i * e_i, where e_i is a row's score and
a_i = w_i * gradient' inverse(H) z_i. Suppose that any residual could have fallen on any row, so
that e_i has the variance dispersion * c_i, for its curvature c_i, and one kurtosis for all rows.
With v_i = a_i^2 * c_i,

    pooled variance = dispersion * sum(v_i),
    outliers = sum(v_i)^2 / (sum(v_i^2) * (kurtosis - 3)).

`outliers` is about how many large residuals are expected among the rows that decide the average.
Normal residuals make it infinite. The fewer they are, the less a small variance is believed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.average.left_out_fits import FittedRows
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch

_NORMAL_KURTOSIS = 3
# With so many expected outliers, the sample's variance and the pooled one are believed equally.
_EVEN_OUTLIERS = 4


@dataclass(frozen=True)
class PooledResiduals:
    """What a population's residuals, pooled over its rows, say of its average."""

    variance: float = 0.0
    outliers: float = math.inf

    def raised(self, variance: float) -> float:
        """The sample's `variance`, moved towards the pooled one if that is larger."""
        belief = _EVEN_OUTLIERS / (_EVEN_OUTLIERS + self.outliers)
        return variance + belief * max(0.0, self.variance - variance)


def pool_residuals(
    fitted: FittedSample, whitener: Array, gradients: Mapping[int, Array]
) -> dict[int, PooledResiduals]:
    """For independent rows, in one pass. `gradients` has each average's, by population index."""
    fitted_rows = FittedRows.of(fitted)
    populations = [fitted.populations[index] for index in gradients]
    whitened_gradients = np.array(list(gradients.values())) @ fitted.basis.beta(whitener).T
    # Directions have length 1 and scores are in units of the outcome's range, so that fourth
    # powers neither overflow nor vanish.
    lengths = np.linalg.norm(whitened_gradients, axis=1)
    directions = whitened_gradients / np.where(lengths > 0, lengths, 1)[:, None] @ whitener
    outcome_range = float(fitted.totals.outcome_range.values.sum())

    def power_sums(batch: Batch) -> Array:
        """(populations, 6): sums of v and v^2 over all rows, then four over the population's."""
        z, score, curvature = fitted_rows(batch)
        curvature = np.abs(curvature)
        squares = (score / outcome_range) ** 2
        moments = batch.weighted(np.stack([squares, squares**2, curvature, curvature**2]))
        count = batch.count
        row_factors = (batch.weight / count) ** 2 * curvature
        sums = []
        for population, direction in zip(populations, directions, strict=True):
            v = (direction @ z) ** 2 * row_factors
            own_moments = moments[:, population.rows(batch)].sum(axis=1)
            sums.append([v @ count, v**2 @ count, *own_moments])
        return np.array(sums)

    all_sums = fitted.within.rows.sum(power_sums)
    pooled = {}
    for index, sums, length in zip(gradients, all_sums, lengths, strict=True):
        pooled[index] = _from_sums(sums, unit=length * outcome_range)
    return pooled


def _from_sums(sums: Array, unit: float) -> PooledResiduals:
    """`unit` is that in which `sums` measure the average's error."""
    if not (sums > 0).all():
        return PooledResiduals()
    v, v_squared, squares, fourth_powers, curvature, curvature_squared = sums
    dispersion = squares / curvature
    excess_kurtosis = fourth_powers / curvature_squared / dispersion**2 - _NORMAL_KURTOSIS
    if excess_kurtosis <= 0:
        return PooledResiduals()
    return PooledResiduals(dispersion * v * unit**2, v**2 / (v_squared * excess_kurtosis))
