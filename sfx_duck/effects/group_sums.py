"""Weighted sums of variables over the two groups, with each draw's own members."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.features import Features
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Pick

SIGNS = np.array([1.0, -1.0])
# So many rows in a block of draws stay in the processor's cache.
CHUNK_ROWS, _CHUNK_VALUES = 8_192, 1 << 17
# A group's edge is so wide, as a share of the distance between the thresholds, and is measured
# on this share of the rows.
_EDGE_WIDTH, _EDGE_ROWS = 0.02, 1 / 8


@dataclass(frozen=True)
class Cut:
    thresholds: Array  # (draws + 1, 2)
    tolerance: float

    def gaps(self, effects: Array, draws: slice) -> Array:
        """(2, draws, units): at most `tolerance` inside a group, on either side."""
        return (effects - self.thresholds[draws].T[:, :, None]) * SIGNS[:, None, None]

    def inside(self, effects: Array, draws: slice = slice(0, 1)) -> Array:
        least, most = self.thresholds[draws].T[:, :, None]
        inside = np.empty((2, *effects.shape), bool)
        np.less_equal(effects, least + self.tolerance, out=inside[0])
        np.greater_equal(effects, most - self.tolerance, out=inside[1])
        return inside


class _Edges(Cut):
    """The units that are about to join or leave each group."""

    def inside(self, effects: Array, draws: slice = slice(0, 1)) -> Array:
        width = _EDGE_WIDTH * np.abs(np.diff(self.thresholds[draws]))
        return np.abs(self.gaps(effects, draws)) <= width


@dataclass(frozen=True, eq=False)
class GroupSums:
    units: Units
    pick: Pick
    cut: Cut
    features: Features

    def __call__(self, batch: Batch, draws: slice) -> Array:
        """(draws, 2, features)"""
        members, effects = batch.cached(self.pick), self.units.effects
        if members.size <= CHUNK_ROWS:
            return self._sums(members, effects.in_draws(members, draws), draws)
        parts = blocks(draws.stop, CHUNK_ROWS * effects.taus, draws.start, _CHUNK_VALUES)
        each = (
            np.concatenate([self._sums(chunk, effects.anew(chunk, own), own) for own in parts])
            for chunk in members.cached(_chunks)
        )
        return functools.reduce(np.add, each)

    def _sums(self, rows: Batch, effects: Array, draws: slice) -> Array:
        inside = self.cut.inside(effects, draws)
        if inside.shape[2] > rows.size:  # under `qr` a row counts once for each of its units
            inside = inside.reshape(*inside.shape[:2], -1, rows.size).sum(axis=2)
        weights = self.units.draws.weights(rows, draws)
        return np.stack([self.features.sums(rows, weights * side) for side in inside], axis=1)

    def at_edges(self) -> GroupSums:
        return replace(self, pick=self._thinned, cut=_Edges(self.cut.thresholds, 0))

    def _thinned(self, batch: Batch) -> Batch:
        members = batch.cached(self.pick)
        return members.take(members.random_keys < _EDGE_ROWS)


def _chunks(batch: Batch) -> list[Batch]:
    return [batch.take(rows) for rows in blocks(batch.size, 1, values=CHUNK_ROWS)]
