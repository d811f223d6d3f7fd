"""A population's average effect and baseline when each PSU is left out.

Each is a weighted mean of a function f of the row and the coefficients. Without a PSU it is

    (sum of w * f + sum of w * gradient of f @ the coefficients' step) / sum of w,

where all three sums lack that PSU too. Under least squares that is the exact refit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.average.baseline import RowBaselines
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.populations import Population
from sfx_duck.uncertainty.jackknife import Jackknife

_VALUES_PER_PASS = 24_000_000
# A replicate that keeps less than this share of a population's weight keeps only rounding error.
_EMPTY_SHARE = 1e-10


@dataclass(frozen=True)
class LeftOutMeans:
    """Of one population."""

    baseline: float
    deviations: Array  # (2, psus): of the average and of the baseline, from the sample's
    gradient: Array  # (design columns,): of the average


class _PsuSums(NamedTuple):
    """A population's weighted sums in each PSU."""

    weight: Array  # (1, psus)
    effect: Array  # (1 + coefficients, psus): of the effects, and then of their gradients
    baseline: Array  # (1 + design columns, psus): likewise


def left_out_means(
    fitted: FittedSample, jackknife: Jackknife, steps: Array
) -> dict[int, LeftOutMeans]:
    """Those of each summarised population, by its index. `steps` is (design columns, psus)."""
    effects = fitted.effects
    used_columns = effects.changed if effects.estimand.is_linear else slice(None)
    means = {}
    for index, sums in _sum_by_psu(fitted):
        weight = sums.weight.sum()
        deviations = [
            _deviations(jackknife, sums.weight[0], sums.effect, steps[used_columns]),
            _deviations(jackknife, sums.weight[0], sums.baseline, steps),
        ]
        gradient = np.zeros(len(steps))
        gradient[used_columns] = sums.effect[1:].sum(axis=1) / weight
        means[index] = LeftOutMeans(sums.baseline[0].sum() / weight, np.array(deviations), gradient)
    return means


def _sum_by_psu(fitted: FittedSample) -> Iterator[tuple[int, _PsuSums]]:
    """Each population's index and sums. They share a pass while their sums fit in memory."""
    effects, draws, baselines = fitted.effects, fitted.draws, RowBaselines.of(fitted)
    beta = effects.beta[0, 0]

    def psu_sums(batch: Batch, population: Population) -> _PsuSums:
        members = batch.cached(population.pick)

        def with_gradient(values: Array, gradient: Array) -> Array:
            return np.vstack([draws.per_psu(members, part) for part in (values[None], gradient)])

        return _PsuSums(
            draws.per_psu(members, np.ones((1, members.size))),
            with_gradient(members.cached(effects), effects.gradient(members)),
            with_gradient(baselines.value(members, beta), baselines.gradient(members, beta)),
        )

    values_per_population = 2 * len(beta) * draws.psus
    for block in blocks(len(fitted.summarised), values_per_population, values=_VALUES_PER_PASS):
        indices = fitted.summarised[block]
        populations = [fitted.populations[index] for index in indices]
        yield from zip(indices, fitted.rows.scan(psu_sums, populations), strict=True)


def _deviations(jackknife: Jackknife, weights: Array, sums: Array, steps: Array) -> Array:
    """(psus,): each replicate's mean less the sample's. `sums` is a field of `_PsuSums`."""
    weight = weights.sum()
    centred = sums[0] - weights * (sums[0].sum() / weight)
    gradients = sums[1:]
    shifts = jackknife.changes(centred) + np.einsum("ij,ij->j", jackknife.totals(gradients), steps)
    kept_weights = jackknife.totals(weights)
    # Without the PSU that holds the whole population, only the coefficients can move.
    is_empty = kept_weights < _EMPTY_SHARE * weight
    shifts[is_empty] = gradients.sum(axis=1) @ steps[:, is_empty]
    kept_weights[is_empty] = weight
    return shifts / kept_weights
