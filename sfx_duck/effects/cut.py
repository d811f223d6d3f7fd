"""The two thresholds that cut the least and the most affected off a population."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array

# Wherever an axis runs over the two sides, they are in this order.
SIDES = ("least", "most")
LEAST, MOST = 0, 1
# Times `effect - threshold`, these make a gap negative inside the group on either side.
GAP_SIGNS = np.array([1.0, -1.0])

_SAMPLE_ONLY = slice(0, 1)  # draw 0


@dataclass(frozen=True)
class Cut:
    """In each draw, the least affected lie at or below one threshold, and the most affected at
    or above the other."""

    thresholds: Array  # (draws + 1, 2 sides)
    tolerance: float  # an effect so close to a threshold ties with it, and is in the group

    def gaps(self, effects: Array, draws: slice = _SAMPLE_ONLY) -> Array:
        """(2 sides, draws, units): how far (draws, units) effects lie outside each group."""
        least, most = self.thresholds[draws].T[:, :, None]
        gaps = np.empty((2, *effects.shape))
        np.subtract(effects, least, out=gaps[LEAST])
        np.subtract(most, effects, out=gaps[MOST])
        return gaps

    def is_inside(self, effects: Array, side: int, draws: slice) -> Array:
        """Whether (units, draws) effects lie in one side's group."""
        if side == LEAST:
            return effects <= self.thresholds[draws, LEAST] + self.tolerance
        return effects >= self.thresholds[draws, MOST] - self.tolerance

    def inside(self, effects: Array, draws: slice = _SAMPLE_ONLY) -> Array:
        """(2 sides, draws, units): whether (draws, units) effects lie in each group."""
        least, most = self.thresholds[draws].T[:, :, None]
        inside = np.empty((2, *effects.shape), bool)
        np.less_equal(effects, least + self.tolerance, out=inside[LEAST])
        np.greater_equal(effects, most - self.tolerance, out=inside[MOST])
        return inside
