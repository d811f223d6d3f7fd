"""A population's effects in fine bins, whose weights and positions follow each draw.

Cut the fitted effects into about a thousand bins. Let W_gk be the weight of PSU g (a cluster, or a
bucket of rows) in bin k, and G_k the weighted mean gradient of the bin's effects with respect to
the coefficients. In draw b, with multipliers m_bg and coefficients beta_b, bin k

    has the weight  sum_g m_bg * W_gk,   and moves by  (beta_b - beta) @ G_k.

Each bin's weight is spread evenly between its smallest and its largest effect. The draw's
distribution function is then piecewise linear, with a knot at each end of each moved bin, and is
inverted exactly. Moved bins may overlap or swap places. A value that many rows share has a bin of
its own, of no width, at which the function jumps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.histogram import Histogram
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.quantiles import first_reaching
from sfx_duck.engine.workers import Workers

# A bin that is narrower than this share of the effects' range is a point.
_POINT_WIDTH = 1e-9
_TINY = 1e-300  # keeps a divisor from being zero


@dataclass(frozen=True)
class EffectBins:
    edges: Array  # (cells - 1,)
    histogram: Histogram  # of the fitted effects, as one series
    extremes: Array  # (2,): the smallest and the largest effect among rows of positive weight
    filled: Array  # (bins,): the histogram's cells that hold rows. Only these are bins below.
    weights: Array  # (draws + 1, bins)
    gradients: Array  # (coefficients, bins): G_k
    steps: Array  # (draws + 1, coefficients): beta_b - beta
    # Those of the draws' changes are taken to first order, and under the sample's weights.
    moments: Moments

    @property
    def low(self) -> Array:
        """(bins,): the smallest fitted effect in each."""
        return self.histogram.low[0, self.filled]

    @property
    def high(self) -> Array:
        """(bins,): the largest fitted effect in each."""
        return self.histogram.high[0, self.filled]

    def first_draws(self, count: int) -> EffectBins:
        """With the sample and its first `count` draws only."""
        return replace(self, weights=self.weights[: count + 1], steps=self.steps[: count + 1])

    def smoothed(self, effects: Array, bandwidths: Array) -> EffectBins:
        """With each gradient averaged over nearby bins, by a Gaussian kernel.

        In a draw, units near `effects` scatter around their bin by `bandwidths`. So a quantile
        moves with all units that are so near, and not with the chance mix in one bin. A value
        that many rows share still moves by itself.
        """
        low, high = self.low, self.high
        is_smoothed = (high > low) | (self.histogram.count[0, self.filled] == 1)
        middles = (low + high)[is_smoothed] / 2
        bandwidth = np.interp(middles, effects, bandwidths) + _TINY
        kernel = np.exp(-(((middles[:, None] - middles) / bandwidth) ** 2) / 2)
        kernel *= self.weights[0, is_smoothed, None] + _TINY
        gradients = self.gradients.copy()
        gradients[:, is_smoothed] = gradients[:, is_smoothed] @ kernel / kernel.sum(axis=0)
        return replace(self, gradients=gradients)

    def quantiles(self, levels: Array, workers: Workers, moving: bool = True) -> Array:
        """(draws + 1, levels). Unless `moving`, the bins are reweighted but stay in place."""
        low, high = self.low, self.high
        is_point = high - low <= _POINT_WIDTH * (high[-1] - low[0])
        density = np.where(is_point, 0, 1 / (high - low))
        # Each bin has two knots. Per unit of its weight, this is what happens at them.
        knots = np.column_stack([low, high]).ravel()
        slope_changes = np.column_stack([density, -density]).ravel()
        jumps = np.column_stack([np.zeros(len(low)), is_point]).ravel()

        def quantiles_in(draws: slice) -> Array:
            weights = np.repeat(self.weights[draws], 2, axis=1)
            if moving:
                shifts = np.repeat(self.steps[draws] @ self.gradients, 2, axis=1)
            else:
                shifts = np.zeros(weights.shape)
            return _invert(knots + shifts, weights * slope_changes, weights * jumps, levels)

        draw_slices = blocks(len(self.weights), len(knots))
        return np.concatenate(list(workers.map(quantiles_in, draw_slices)))


def _invert(knots: Array, slope_changes: Array, jumps: Array, levels: Array) -> Array:
    """(draws, levels) quantiles of piecewise linear distribution functions.

    The other arguments are (draws, knots), in any order of knots. At each knot the function's
    slope changes, and the function jumps, by the given amounts. A draw without weight gives NaN.
    """
    draw_count, knot_count = knots.shape
    # Places in the flattened arrays, which is how `take` reads them.
    order = knots.argsort(axis=1) + np.arange(draw_count)[:, None] * knot_count
    knots, jumps = knots.take(order), jumps.take(order)
    slopes_before = np.zeros(knots.shape)
    np.cumsum(slope_changes.take(order[:, :-1]), axis=1, out=slopes_before[:, 1:])
    distances = np.diff(knots, axis=1, prepend=knots[:, :1])
    cumulative = np.cumsum(slopes_before * distances + jumps, axis=1)
    total = cumulative[:, -1:]

    # Find the first knot at which each level is reached, and go back along the slope before it.
    places = np.minimum([first_reaching(running, levels) for running in cumulative], knot_count - 1)
    knot = np.take_along_axis(knots, places, 1)
    slope = np.take_along_axis(slopes_before, places, 1)
    before_jump = np.take_along_axis(cumulative, places, 1) - np.take_along_axis(jumps, places, 1)
    excess = before_jump - levels * total
    quantiles = knot - np.where((excess > 0) & (slope > 0), excess / slope, 0)
    return np.where(total > 0, quantiles, np.nan)
