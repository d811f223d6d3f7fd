"""Exact weighted quantiles of values that are in memory.

`Q(u)` is the smallest value whose cumulative weight reaches the share `u` of the total. It never
interpolates. A *level* is such a share, lowered a little so that rounding in the running total
cannot move a quantile. Functions here take many *series* at once, such as one for each draw.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array

# Weights or effects that differ by less than this share of their size are taken to be equal.
TIE_TOLERANCE = 1e-12

# A long series is cut down before it is sorted, if few quantiles are wanted.
_LONG_SERIES = 16_000
_FEW_LEVELS = 3
_GUIDE_VALUES = 2_048  # the size of the subsample that tells where to cut
# A series may end with up to this many values that each stand for many rows.
_AGGREGATE_VALUES = 64
_BRACKET_MARGIN = 1e-9  # the share by which a bracket must clear its level, against rounding


class WeightedSeries(NamedTuple):
    values: Array  # (series, rows)
    weights: Array  # (series, rows)


def levels_for(us: Sequence[float] | Array) -> Array:
    """The levels at which to look for Q(u)."""
    return np.asarray(us) * (1 - TIE_TOLERANCE)


def tail_levels(u: float) -> Array:
    """The levels of the least affected's threshold and of its mirror image, the most affected's."""
    return np.array([u * (1 - TIE_TOLERANCE), 1 - u * (1 - TIE_TOLERANCE)])


def present_values(values: Array, weights: Array) -> WeightedSeries:
    """(series, rows) values with the same (rows,) weights, but none for a missing value."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return WeightedSeries(values, np.broadcast_to(weights, values.shape))
    return WeightedSeries(np.where(is_missing, 0, values), np.where(is_missing, 0, weights))


def first_reaching(cumulative: Array, levels: Array, may_fall: bool = True) -> Array:
    """For each level, the first place at which a running total reaches that share of its end."""
    peaks = np.maximum.accumulate(cumulative) if may_fall else cumulative
    return peaks.searchsorted(levels * cumulative[-1])


def sorted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """For each series, the smallest value whose cumulative weight reaches level * total.

    `values` and `weights` are (series, rows), and the answer is (series, levels). A series
    without weight gives NaN. Under negative weights it is the first value to reach the level.
    """
    quantiles = np.full((len(values), len(levels)), np.nan)
    if not values.shape[1]:
        return quantiles
    distinct_weights = weights[:1] if weights.strides[0] == 0 else weights  # if it is broadcast
    lightest = distinct_weights.min()
    if 0 < lightest == distinct_weights.max():
        return _order_statistics(values, levels)

    has_negative = lightest < 0
    can_shorten = not has_negative and len(levels) <= _FEW_LEVELS and values.shape[1] > _LONG_SERIES
    for answer, series, series_weights in zip(quantiles, values, weights, strict=True):
        if can_shorten:
            series, series_weights = _shortened(series, series_weights, levels)
        order = series.argsort()
        cumulative = series_weights[order].cumsum()
        if has_negative:
            # The running total may fall, and means something only at the end of a tie.
            cumulative[:-1][np.diff(series[order]) == 0] = -np.inf
        if cumulative[-1] > 0:
            answer[:] = series[order[first_reaching(cumulative, levels, has_negative)]]
    return quantiles


def _order_statistics(values: Array, levels: Array) -> Array:
    """The quantiles under equal weights, where the values alone need be put in order."""
    count = values.shape[1]
    places = np.clip(np.ceil(levels * count).astype(int) - 1, 0, count - 1)
    if len(levels) > _FEW_LEVELS or count <= _LONG_SERIES:
        return np.sort(values, axis=1)[:, places]
    # One place at a time: numpy is far slower when it is given several.
    ranked, start = values.copy(), 0
    for place in np.unique(places):
        ranked[:, start:].partition(place - start, axis=1)
        start = place + 1
    return ranked[:, places]


def _shortened(values: Array, weights: Array, levels: Array) -> tuple[Array, Array]:
    """A much shorter series with the same quantiles, as its values and weights.

    It keeps the values in a bracket around each quantile, and merges each stretch between two
    brackets into one value. If a bracket misses its quantile, the series is returned whole.
    """
    total = weights.sum()
    ends = _bracket_ends(values, weights, total, levels)
    is_ordered = (np.diff(ends) >= 0).all()
    brackets_touch = (ends[1:-1:2] == ends[2::2]).any()
    if not is_ordered or brackets_touch:
        return values, weights

    kept_values: list[Array] = []
    kept_weights: list[Array] = []
    weight_so_far = 0.0
    for level, (low, high) in zip(levels, ends.reshape(-1, 2), strict=True):
        is_below = values < low
        inside = np.flatnonzero((values <= high) ^ is_below)
        weight_below = weights @ is_below
        weight_through = weight_below + weights[inside].sum()
        lowest = weight_below * (1 + _BRACKET_MARGIN)
        highest = weight_through * (1 - _BRACKET_MARGIN)
        if not lowest < level * total < highest:
            return values, weights
        kept_values += [np.array([low]), values[inside]]
        kept_weights += [np.array([max(weight_below - weight_so_far, 0)]), weights[inside]]
        weight_so_far = weight_through
    return np.hstack([*kept_values, np.inf]), np.hstack([*kept_weights, total - weight_so_far])


def _bracket_ends(values: Array, weights: Array, total: float, levels: Array) -> Array:
    """(2 * levels,): a value below and a value above each quantile, as a subsample suggests."""
    stride = len(values) // _GUIDE_VALUES + 1
    # Evenly spaced places, and then the last ones, which may each weigh as much as many rows.
    guide = np.append(np.arange(0, len(values), stride), np.arange(-_AGGREGATE_VALUES, 0))
    guide_weights = weights[guide] * np.where(guide < 0, 1, stride)
    is_sampled = ~(np.isinf(values[guide]) | (guide < 0))
    # About four standard errors of a share in the subsample.
    reach = 2 * guide_weights[is_sampled].sum() / np.sqrt(len(guide)) / max(total, 1e-300)
    shares = np.column_stack([levels - reach, levels + reach]).ravel()
    shares = np.clip(shares, 0, 1 - TIE_TOLERANCE)
    order = values[guide].argsort()
    places = first_reaching(guide_weights[order].cumsum(), shares, may_fall=False)
    return values[guide][order[places]]
