"""Evaluate the units near a threshold in every draw: for the thresholds, and for the groups' sums.

There may be hundreds of millions of pairs of a unit and a draw, so each must cost very little.
Arrays here are (units, draws), unlike elsewhere. A unit's multipliers in all draws then lie side by
side, and are copied at once. The units are cut into *chunks* that stay in the processor's cache,
with those of low effects apart from those of high ones. So most chunks matter to one group only.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.cut import LEAST, MOST, Cut
from sfx_duck.effects.features import Features
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import PSU, TAU, WEIGHT, Batch
from sfx_duck.engine.rows import RowFilter
from sfx_duck.sample.resampling.draws import Draws, Multipliers

_CHUNK_UNITS = 1_024
_DRAWS_AT_ONCE = 128

# A group's edge is so wide, as a share of the distance between the two thresholds.
_EDGE_WIDTH = 0.02
_EDGE_ROW_SHARE = 1 / 8  # of the rows, on which the edge is measured


def draw_slices(draws: Draws) -> list[slice]:
    """Draw 0 alone, and then the draws that are evaluated together."""
    return [slice(0, 1), *blocks(draws.count + 1, 1, start=1, values=_DRAWS_AT_ONCE)]


def multipliers_by_psu(draws: Draws) -> Array | None:
    """(PSUs, draws + 1), in one byte each if they are counts. None for replicate weights."""
    if not isinstance(draws, Multipliers):
        return None
    counts = draws.multipliers.astype(np.uint8)
    is_counts = np.array_equal(counts, draws.multipliers)
    return np.ascontiguousarray((counts if is_counts else draws.multipliers).T)


class Chunk(NamedTuple):
    """Some units in some draws. A unit's weight in a draw is its factor times its own weight."""

    units: Batch
    effects: Array  # (units, draws)
    factors: Array  # (units, draws)
    own_weights: Array | None  # (units,), or None where they are all 1

    def weights_where(self, flags: Array) -> Array:
        """(units, draws): the weights of the flagged pairs, and 0 for all others."""
        factors = self.factors * flags.view(np.uint8)
        if self.own_weights is None:
            return factors.astype(float, copy=False)
        return factors * self.own_weights[:, None]

    def weights_at(self, pairs: Array) -> Array:
        """The weights at these places of the flattened (units, draws)."""
        factors = self.factors.take(pairs).astype(float)
        if self.own_weights is None:
            return factors
        return factors * self.own_weights[pairs // self.factors.shape[1]]


@dataclass(frozen=True, eq=False)
class NearDraws:
    """Evaluates one population's near units. It may be sent to another machine."""

    units: Units
    pick: RowFilter  # takes them from a batch, one to a row
    middle: float  # between the two estimated thresholds
    multipliers: Array | None  # as `multipliers_by_psu` gives them

    def chunks(self, batch: Batch, draws: slice) -> Iterator[Chunk]:
        """All near units of a batch."""
        return self._evaluate(batch.cached(self._in_order), draws)

    def group_sums(self, batch: Batch, draws: slice, cut: Cut, features: Features) -> Array:
        """(draws, 2 sides, features): sum_i w_bi * 1{i is in the group in draw b} * feature_i."""

        def is_inside(effects: Array, side: int) -> Array:
            return cut.is_inside(effects, side, draws)

        return _sums_where(is_inside, self.chunks(batch, draws), draws, features)

    def edge_sums(self, batch: Batch, draws: slice, cut: Cut, features: Features) -> Array:
        """As `group_sums`, over some of each group's *edge*: the units about to join or leave."""
        thresholds = cut.thresholds[draws]
        width = _EDGE_WIDTH * np.abs(thresholds[:, MOST] - thresholds[:, LEAST])

        def is_at_edge(effects: Array, side: int) -> Array:
            threshold = thresholds[:, side]
            return (effects >= threshold - width) & (effects <= threshold + width)

        chunks = self._evaluate(batch.cached(self._some_in_order), draws)
        return _sums_where(is_at_edge, chunks, draws, features)

    def _in_order(self, batch: Batch) -> Batch:
        return self._low_effects_first(batch.cached(self.pick))

    def _some_in_order(self, batch: Batch) -> Batch:
        near = batch.cached(self._in_order)
        return near.take(near.random_keys < _EDGE_ROW_SHARE)

    def _low_effects_first(self, near: Batch) -> Batch:
        """Within each tau, since units must stay in the order of their taus."""
        places = near.cached(self.units.effects) > self.middle
        if TAU in near.columns:
            places = places + 2 * near.columns[TAU]
        return near.take(np.argsort(places, kind="stable"))

    def _evaluate(self, near: Batch, draws: slice) -> Iterator[Chunk]:
        multipliers = None if self.multipliers is None else self.multipliers[:, draws].copy()
        for places, units in near.cached(_chunks):
            effects = self.units.effects.by_unit(near, places, draws)
            if multipliers is None:
                weights = np.ascontiguousarray(self.units.draws.weights(units, draws).T)
                yield Chunk(units, effects, weights, None)
            else:
                factors = multipliers.take(units.columns[PSU], axis=0)
                yield Chunk(units, effects, factors, units.columns.get(WEIGHT))


def _chunks(near: Batch) -> list[tuple[slice, Batch]]:
    return [(places, near.take(places)) for places in blocks(near.size, 1, values=_CHUNK_UNITS)]


def _sums_where(
    is_counted: Callable[[Array, int], Array],
    chunks: Iterator[Chunk],
    draws: slice,
    features: Features,
) -> Array:
    """(draws, 2 sides, features). `is_counted` flags (units, draws) effects for one side."""
    sums = np.zeros((draws.stop - draws.start, 2, features.count))
    for chunk in chunks:
        for side in (LEAST, MOST):
            flags = is_counted(chunk.effects, side)
            if flags.any():
                sums[:, side] += features.sums(chunk.units, chunk.weights_where(flags).T)
    return sums
