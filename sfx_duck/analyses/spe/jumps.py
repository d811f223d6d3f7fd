"""Percentiles at which the curve jumps, so that draws fall on both sides of a gap.

Gaps are sought in a subsample of the fitted effects. A percentile is at a jump if it is close to
the share of the weight below such a gap, if its draws reach across the gap, and if the gap is
wider than their standard deviation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch

# A gap counts if it is so many times as wide as the stretches of units on its two sides together.
_GAP_TO_STRETCHES = 3
# Such a stretch has this share of the weight, and at least about so many units.
_STRETCH_SHARE, _STRETCH_UNITS = 0.01, 10
_CLOSE_ERRORS = 4  # in standard errors of the share below the gap
# Under `qr`: draws tie within this share of the largest effect, and a jump has more such ties.
_DRAW_TIE_TOLERANCE = 1e-7
_TIED_DRAW_SHARE = 0.25


class _Gap(NamedTuple):
    """An empty interval between two clusters of effects."""

    low: float
    high: float
    share_below: float  # of the weight


def find_jumps(fitted: FittedSample, subsample: Batch, us: Array, curve: Array) -> Array:
    """(us,): flags for the percentiles of a (draws + 1, us) curve that lie at a jump."""
    draws = np.vstack([curve[:1], curve[fitted.draws.full_variance]])
    if fitted.sample.taus:
        return _is_on_lattice(draws, size=np.nanmax(np.abs(curve)))

    lowest_draw, highest_draw = np.nanmin(draws, axis=0), np.nanmax(draws, axis=0)
    sd_of_draws = np.nanstd(draws, axis=0)
    effective_rows = subsample.effective_rows
    if fitted.sample.roles.cluster:
        effective_rows = min(effective_rows, fitted.draws.psus)

    is_jump = np.zeros(len(us), bool)
    for gap in _find_gaps(subsample.cached(fitted.effects), subsample):
        share_se = np.sqrt(gap.share_below * (1 - gap.share_below) / effective_rows)
        is_close = np.abs(us - gap.share_below) <= _CLOSE_ERRORS * share_se
        middle = (gap.low + gap.high) / 2
        is_crossed = (lowest_draw < middle) & (middle < highest_draw)
        is_jump |= is_close & is_crossed & (gap.high - gap.low > sd_of_draws)
    return is_jump


def _find_gaps(effects: Array, subsample: Batch) -> list[_Gap]:
    order = np.argsort(effects)
    order = order[subsample.weight[order] > 0]
    ranked = effects[order]
    cumulative_share = np.cumsum(subsample.weight[order]) / subsample.weight.sum()

    # From here on, arrays have an entry for each pair of neighbouring effects.
    widths = np.diff(ranked)
    share_below = cumulative_share[:-1]
    stretch = max(_STRETCH_SHARE, _STRETCH_UNITS / subsample.count.sum())

    def effect_at(shares: Array) -> Array:
        return ranked[np.minimum(cumulative_share.searchsorted(shares), len(ranked) - 1)]

    stretch_widths = effect_at(share_below + stretch) - effect_at(share_below - stretch) - widths
    is_gap = widths > _GAP_TO_STRETCHES * stretch_widths
    # A lone extreme effect is no cluster.
    is_gap &= (stretch <= share_below) & (share_below <= 1 - stretch)
    return [
        _Gap(ranked[place], ranked[place + 1], share_below[place])
        for place in np.flatnonzero(is_gap)
    ]


def _is_on_lattice(draws: Array, size: float) -> Array:
    """Quantiles of counts take few values, so that many draws tie and the rest are far off."""
    is_tie = np.diff(np.sort(draws, axis=0), axis=0) <= _DRAW_TIE_TOLERANCE * size
    return (is_tie.mean(axis=0) > _TIED_DRAW_SHARE) & ~is_tie.all(axis=0)
