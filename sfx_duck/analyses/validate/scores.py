"""What the held-out half of one split says about a ranking, in the sample and in every draw.

A model that never saw these rows predicts each one's outcome at the two values of `var`, m0 and m1,
and so its effect S = m1 - m0. With d for `var` at its high value and e for the chance of that,

    score = S + d (y - m1) / e - (1 - d) (y - m0) / (1 - e)

is a noisy but doubly robust measure of the row's real effect. Rows are ranked by S. A *tier* is a
quantile group of that ranking, and its real effect is its mean score.

One pass sums the scores by PSU (what a draw resamples) within cells of S. The draws then reweight
those sums, with the predictions and the cells held fixed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.quantiles import WeightedSeries
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.models.half_fits import Predictor
from sfx_duck.models.propensity import Assignment
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws

TARGETED_SHARES = tuple(tenths / 10 for tenths in range(1, 10))
# A variance of S below this share of its mean square is rounding error, and gives no slope.
_VARIANCE_ROUNDING = 1e-10


class ScoreSums(NamedTuple):
    """Weighted sums per PSU, with S taken about the middle edge so that nothing cancels.

    Cell 2k + 1 has the rows whose S is exactly on edge k, and cell 2k those just below it.
    """

    weight: Any  # (cells, PSUs), perhaps sparse
    score: Any  # likewise
    predicted: Any  # likewise, of S
    products: Array  # (2, PSUs): of S^2, and of S * score


class RankingStatistics(NamedTuple):
    # (draws + 1, 2 + tiers + shares): the slope of the score on S, the top tier minus the bottom
    # one, each tier's mean score, and the gain of each of TARGETED_SHARES.
    values: Array
    predicted: Array  # (tiers,): the mean of S in the sample


@dataclass(frozen=True, eq=False)
class HeldOutHalf:
    """One population's rows in the half that one split holds out."""

    index: int  # of the population
    population: Population
    split: int
    is_training: Array  # (PSUs,)
    predict: Predictor  # m0 and S, from the training half
    assignment: Assignment

    def predicted_effects(self, batch: Batch) -> WeightedSeries:
        """S, as one series."""
        held_out = self._pick(batch)
        _, predicted = self.predict(held_out)
        return WeightedSeries(predicted[None], held_out.weight[None])

    def sums(self, batch: Batch, edges: Array, draws: Draws) -> ScoreSums:
        """`edges` are the distinct quantiles of S at which tiers and targeted shares end."""
        held_out = self._pick(batch)
        low_outcome, predicted = self.predict(held_out)
        chance = self.assignment.chance(held_out)
        is_high = self.assignment.is_high(held_out)
        residual = held_out.y - low_outcome - is_high * predicted
        score = predicted + residual / np.where(is_high, chance, chance - 1)

        cells = edges.searchsorted(predicted) + edges.searchsorted(predicted, "right")
        cell_count = 2 * len(edges) + 1
        centred = predicted - _middle(edges)
        return ScoreSums(
            weight=draws.per_cell(held_out, slice(None), cells, cell_count, None),
            score=draws.per_cell(held_out, slice(None), cells, cell_count, score),
            predicted=draws.per_cell(held_out, slice(None), cells, cell_count, centred),
            products=draws.per_psu(held_out, np.stack([centred * centred, centred * score])),
        )

    def _pick(self, batch: Batch) -> Batch:
        members = batch.cached(self.population.pick)
        is_held_out = ~self.is_training[members.columns[PSU]]
        return members.take(is_held_out & members.cached(self.assignment.takes_part))


def ranking_statistics(
    sums: ScoreSums, edges: Array, tier_bounds: Array, draws: Draws
) -> RankingStatistics:
    """`tier_bounds` runs from 0 to 1. Rows that tie across a bound count on each side in part.

    The slope is Cov(score, S) / Var(S). A share's gain is the mean score in that top share of the
    ranking, minus the mean score of all.
    """
    in_draws = draws.combine(np.vstack(sums))
    weight, score, predicted = np.split(in_draws[:, :-2], 3, axis=1)  # each (draws + 1, cells)
    mean_square, mean_product = ratio(in_draws[:, -2:].T, weight.sum(axis=1))
    # The shares of the sample's ranking at which the cells start and end.
    cell_bounds = ratio(np.append(0, np.cumsum(weight[0])), weight[0].sum())

    def mean_between(cell_sums: Array, low: Array | float, high: Array | float) -> Array:
        """(draws + 1, intervals): the mean over each interval of shares of the ranking."""
        overlap = np.minimum(cell_bounds[1:, None], high) - np.maximum(cell_bounds[:-1, None], low)
        part_inside = np.nan_to_num(ratio(np.maximum(overlap, 0), np.diff(cell_bounds)[:, None]))
        return ratio(cell_sums @ part_inside, weight @ part_inside)

    mean_score = mean_between(score, 0, 1)[:, 0]
    mean_predicted = mean_between(predicted, 0, 1)[:, 0]
    variance = mean_square - mean_predicted**2
    variance = np.where(variance > _VARIANCE_ROUNDING * mean_square, variance, 0)
    slope = ratio(mean_product - mean_predicted * mean_score, variance)

    tier_scores = mean_between(score, tier_bounds[:-1], tier_bounds[1:])
    top_minus_bottom = tier_scores[:, -1] - tier_scores[:, 0]
    gains = mean_between(score, 1 - np.array(TARGETED_SHARES), 1) - mean_score[:, None]
    tier_predictions = mean_between(predicted, tier_bounds[:-1], tier_bounds[1:])[0]
    return RankingStatistics(
        values=np.column_stack([slope, top_minus_bottom, tier_scores, gains]),
        predicted=tier_predictions + _middle(edges),
    )


def _middle(edges: Array) -> float:
    return edges[len(edges) // 2]
