"""The baseline: a population's mean outcome where the effect starts.

That is with `var` at its low value or, if it is continuous, as observed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.units import DrawBlock, join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.models.estimand import Estimand
from sfx_duck.sample.populations import Population


@dataclass(frozen=True, eq=False)
class RowBaselines:
    """Each row's baseline under a mean model. It may be sent to another machine.

    It is the model's prediction. Absorbed fixed effects have no coefficients to predict with, so
    with them it is the observed outcome less the part that `var` fits.
    """

    estimand: Estimand
    has_absorbed_effects: bool

    @classmethod
    def of(cls, fitted: FittedSample) -> RowBaselines:
        return cls(fitted.effects.estimand, bool(fitted.sample.fixed_effects))

    def value(self, batch: Batch, beta: Array) -> Array:
        """(columns,) coefficients give (rows,), and (k, columns) give (k, rows)."""
        if self.has_absorbed_effects:
            return batch.y + beta @ (batch.base - batch.x)
        return self.estimand.baseline(batch, beta)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        """d baseline / d beta at (columns,) coefficients, as (columns, rows)."""
        if self.has_absorbed_effects:
            return batch.base - batch.x
        link = self.estimand.link
        if link.is_identity:
            return batch.base
        return batch.base * link.slope(beta @ batch.base_design + batch.offset)

    def total_gradient(self, batch: Batch, beta: Array) -> Array:
        """`gradient @ weight`, as (columns,), without the gradient of each row."""
        if self.has_absorbed_effects or self.estimand.link.is_identity:
            return self.gradient(batch, beta) @ batch.weight
        slope = self.estimand.link.slope(beta @ batch.base_design + batch.offset)
        return batch.base_design.totals(batch.weighted(slope))


def baselines_in_draws(fitted: FittedSample) -> dict[int, Array]:
    """Each summarised population's (draws + 1,) baseline, by its index, in one pass."""
    if fitted.sample.refit == "exact":
        return _exact_baselines(fitted)
    return _first_order_baselines(fitted)


def _exact_baselines(fitted: FittedSample) -> dict[int, Array]:
    baselines, draws, beta = RowBaselines.of(fitted), fitted.draws, fitted.effects.beta[:, 0]

    def weighted_sums(batch: Batch, block: DrawBlock) -> Array:
        members = batch.cached(block.pick)
        weights = draws.weights(members, block.draws)
        values = baselines.value(members, beta[block.draws])
        return np.column_stack([np.einsum("ij,ij->i", weights, values), weights.sum(axis=1)])

    blocks = fitted.draw_blocks(fitted.summarised)
    sums = join_blocks(blocks, fitted.rows.scan(weighted_sums, blocks))
    return {index: ratio(*sums[index].T) for index in sums}


def _first_order_baselines(fitted: FittedSample) -> dict[int, Array]:
    """The fitted baselines under each draw's weights, plus their mean gradient times its step."""
    baselines, draws, beta = RowBaselines.of(fitted), fitted.draws, fitted.effects.beta[:, 0]
    estimate = beta[0]

    def weighted_sums(batch: Batch, population: Population) -> tuple[Array, Array]:
        members = batch.cached(population.pick)
        values = np.stack([baselines.value(members, estimate), np.ones(members.size)])
        return draws.per_psu(members, values), baselines.total_gradient(members, estimate)

    populations = [fitted.populations[index] for index in fitted.summarised]
    answers = fitted.rows.scan(weighted_sums, populations)
    in_draws = {}
    for index, (by_psu, total_gradient) in zip(fitted.summarised, answers, strict=True):
        totals, weights = draws.combine(by_psu).T
        in_draws[index] = ratio(totals, weights) + (beta - estimate) @ total_gradient / weights[0]
    return in_draws
