"""Each draw's two thresholds exactly, from the near units and from approximate thresholds.

An approximate threshold is off by few units. So put a narrow *bracket* around it, keep the effects
that fall inside, and only add up the weights of the others. Those count as one effect below the
bracket and one above, which leaves a short series. If its quantile lies in the bracket, that is the
quantile of all units too. If not, the draw's units are all sorted. So the bracket's width affects
only the time that this takes.

That argument needs weights that are not negative, as multipliers give.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.cut import GAP_SIGNS, LEAST, MOST, Cut
from sfx_duck.effects.one_step.near_draws import NearDraws, draw_slices
from sfx_duck.effects.quantiles import WeightedSeries, sorted_quantiles, tail_levels
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows

# A bracket holds so many fitted effects, times the square root of the number of near units. The
# approximate thresholds are typically off by a seventh of that, in either direction.
_BRACKET_UNITS = 4


class _InBracket(NamedTuple):
    """What some draws have in one side's bracket."""

    effects: list[Array]  # for each draw
    weights: list[Array]  # likewise
    group_weight: Array  # (draws,): of the near units beyond the bracket, inside the group


@dataclass(frozen=True, eq=False)
class _Brackets:
    near: NearDraws
    rest: WeightedSeries  # (draws + 1, k): stands for the units that are not near
    levels: Array  # (2 sides,)
    inner: Cut  # the brackets' ends that lie inside the groups
    outer: Cut  # and those outside

    def thresholds(self, batch: Batch, draws: slice) -> Array:
        """(draws, 2 sides). `batch` has all near units."""
        all_draws = self.near.units.draws
        (near_weight,) = all_draws.combine(batch.cached(self._weight_by_psu), draws).T
        thresholds = np.empty((len(near_weight), 2))
        for side, found in enumerate(self._collect(batch, draws)):
            for place, draw in enumerate(range(draws.start, draws.stop)):
                effects, weights = found.effects[place], found.weights[place]
                group_weight = found.group_weight[place]
                other_weight = max(0, near_weight[place] - group_weight - weights.sum())
                beyond = [-np.inf, np.inf] if side == LEAST else [np.inf, -np.inf]
                effects = np.append(effects, beyond)
                weights = np.append(weights, [group_weight, other_weight])
                thresholds[place, side] = self._quantiles(draw, effects, weights)[side]

        ends = np.sort([self.inner.thresholds[draws], self.outer.thresholds[draws]], axis=0)
        is_in_bracket = (ends[0] < thresholds) & (thresholds < ends[1])
        for place in np.flatnonzero(~is_in_bracket.all(axis=1)).tolist():
            draw = draws.start + place
            (effects,), (weights,) = self.near.units.in_draws(batch, slice(draw, draw + 1))
            thresholds[place] = self._quantiles(draw, effects, weights)
        return thresholds

    def _weight_by_psu(self, batch: Batch) -> Array:
        return self.near.units.draws.per_psu(batch, np.ones((1, batch.size)))

    def _quantiles(self, draw: int, effects: Array, weights: Array) -> Array:
        """(2 sides,): of these effects together with the rest."""
        effects = np.concatenate([effects, self.rest.values[draw]])
        weights = np.concatenate([weights, self.rest.weights[draw]])
        return sorted_quantiles(effects[None], weights[None], self.levels)[0]

    def _collect(self, batch: Batch, draws: slice) -> list[_InBracket]:
        """For each side."""
        draw_count = draws.stop - draws.start
        group_weights = np.zeros((2, draw_count))
        # By side, pieces of (3, pairs): the place of the draw, the effect and the weight.
        kept: dict[int, list[Array]] = defaultdict(lambda: [np.zeros((3, 0))])
        for chunk in self.near.chunks(batch, draws):
            for side in (LEAST, MOST):
                may_be_inside = self.outer.is_inside(chunk.effects, side, draws)
                if not may_be_inside.any():
                    continue
                is_inside = self.inner.is_inside(chunk.effects, side, draws)
                group_weights[side] += np.ones(len(is_inside)) @ chunk.weights_where(is_inside)
                pairs = np.flatnonzero(may_be_inside ^ is_inside)
                effects, weights = chunk.effects.take(pairs), chunk.weights_at(pairs)
                kept[side].append(np.stack([pairs % draw_count, effects, weights]))

        found = []
        for side in (LEAST, MOST):
            places, effects, weights = np.hstack(kept[side])
            places = places.astype(np.int16)
            order = np.argsort(places, kind="stable")
            ends = np.bincount(places, minlength=draw_count).cumsum()[:-1]
            by_draw = np.split(effects[order], ends), np.split(weights[order], ends)
            found.append(_InBracket(*by_draw, group_weights[side]))
        return found


def refine_thresholds(
    rows: Rows, near: NearDraws, rest: WeightedSeries, u: float, approximate: Array
) -> Array:
    """(draws + 1, 2 sides), like `approximate`. `rows` has the near units, in a single batch."""
    assert rows.single_batch is not None
    effects = rows.single_batch.cached(near.units.effects)
    distances = np.abs(effects - approximate[0][:, None])
    last = min(len(effects) - 1, int(_BRACKET_UNITS * np.sqrt(len(effects))))
    outwards = np.partition(distances, last, axis=1)[:, last] * GAP_SIGNS
    inner, outer = Cut(approximate - outwards, 0.0), Cut(approximate + outwards, 0.0)
    brackets = _Brackets(near, rest, tail_levels(u), inner, outer)
    return np.concatenate(rows.scan(brackets.thresholds, draw_slices(near.units.draws)))
