"""How far a segment's standard error can be trusted.

It is itself an estimate, and is often too small where few PSUs decide it: in a thin segment, under
a rare value of `var`, or with a heavy-tailed outcome. So each segment gets degrees of freedom for
Student's t, and one that is too thin for any error gets none.
"""

from __future__ import annotations

import numpy as np

from sfx_duck.analyses.segments.sums import SegmentSums
from sfx_duck.arrays import Array, ratio

FEWEST_ROWS = 5
FEWEST_PSUS = 3


def degrees_of_predictions(sums: SegmentSums) -> Array:
    """(segments,). The model's effects draw on all rows, so only the design limits them.

    But the formula may give a segment a coefficient of its own. If that rests on one or two
    clusters, no draw can show its error.
    """
    rows = sums.rows_taking_part.sum(axis=(1, 2))
    psus = np.sum((sums.by_bucket or sums.by_psu).weight[:-1] > 0, axis=1)
    return np.where((rows >= FEWEST_ROWS) & (psus >= FEWEST_PSUS), np.inf, np.nan)


def degrees_of_scores(sums: SegmentSums, is_relative: bool) -> Array:
    """(segments,): the smaller of two counts, or NaN for a segment that is too thin.

    The first is Kish's effective number of PSUs at the rarer value of `var`, less one. The second
    is Satterthwaite's, 2 V^2 / Var(V), for the variance V = sum u^2 of the PSUs' centred scores u.
    It is about the number of PSUs if u is normal, and falls to 2 if one of them outweighs the rest.

    A segment is too thin with under FEWEST_ROWS rows or FEWEST_PSUS PSUs at either value of `var`.
    So is one in which nearly all outcomes sit at the sample's lowest or highest: without events,
    its scores would hardly vary. A relative effect needs that many events at the low value alone,
    since it divides by them.
    """
    by_psu = sums.by_bucket or sums.by_psu
    scores = by_psu.effect[:-1]  # (segments, PSUs)
    by_value = by_psu.by_value[:-1]
    weights = by_value.sum(axis=1)

    effective_psus = ratio(by_value.sum(axis=2) ** 2, np.sum(by_value**2, axis=2)).min(axis=1)
    means = ratio(scores.sum(axis=1), weights.sum(axis=1))
    squares = (scores - means[:, None] * weights) ** 2
    variance_shares = ratio(squares, squares.sum(axis=1, keepdims=True))
    # Var(V) / V^2
    unevenness = np.sum(variance_shares**2, axis=1) - 1 / np.maximum(np.sum(weights > 0, axis=1), 1)
    degrees = np.fmin(effective_psus - 1, ratio(np.array(2), unevenness))

    rows = sums.rows_taking_part
    at_lowest, between, at_highest = rows.sum(axis=1).T
    has_rows = rows.sum(axis=2).min(axis=1) >= FEWEST_ROWS
    has_events = between + np.minimum(at_lowest, at_highest) >= FEWEST_ROWS
    if is_relative:
        has_events &= (rows[:, 0, 1:].sum(axis=1) >= FEWEST_ROWS) & ~np.isnan(means)
    has_psus = np.sum(by_value > 0, axis=2).min(axis=1) >= FEWEST_PSUS
    return np.where(has_rows & has_events & has_psus, np.maximum(degrees, 1), np.nan)
