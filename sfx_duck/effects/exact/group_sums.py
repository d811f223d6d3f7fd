"""Weighted sums of variables over the two groups, with each draw's own members."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.cut import Cut
from sfx_duck.effects.features import Features
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import RowFilter

# A larger batch is summed in chunks of so many rows and so many effects, which stay in the
# processor's cache.
CHUNK_ROWS = 8_192
_CHUNK_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class GroupSums:
    """A task for a pass: sum_i w_bi * 1{unit i is in the group in draw b} * feature_i."""

    units: Units
    pick: RowFilter  # takes the rows to be summed from a batch
    cut: Cut
    features: Features

    def __call__(self, batch: Batch, draws: slice) -> Array:
        """(draws, 2 sides, features)"""
        members = batch.cached(self.pick)
        if members.size <= CHUNK_ROWS:
            return self._sums(members, self.units.effects.in_draws(members, draws), draws)
        first_chunk, *other_chunks = members.cached(_chunks)
        total = self._chunk_sums(first_chunk, draws)
        for chunk in other_chunks:
            total = total + self._chunk_sums(chunk, draws)
        return total

    def _chunk_sums(self, chunk: Batch, draws: slice) -> Array:
        effects = self.units.effects
        sums = []
        for few_draws in blocks(draws.stop, CHUNK_ROWS * effects.taus, draws.start, _CHUNK_VALUES):
            sums.append(self._sums(chunk, effects.in_draws_uncached(chunk, few_draws), few_draws))
        return np.concatenate(sums)

    def _sums(self, rows: Batch, effects: Array, draws: slice) -> Array:
        inside = self.cut.inside(effects, draws)
        sides, draw_count, unit_count = inside.shape
        if unit_count > rows.size:
            # Under `qr` a row counts once for each of its units in the group.
            inside = inside.reshape(sides, draw_count, -1, rows.size).sum(axis=2)
        weights = self.units.draws.weights(rows, draws)
        return np.stack([self.features.sums(rows, weights * side) for side in inside], axis=1)


def _chunks(batch: Batch) -> list[Batch]:
    return [batch.take(rows) for rows in blocks(batch.size, 1, values=CHUNK_ROWS)]
