"""Allow for events that a segment may by chance have missed in the rows that count most.

A row's score holds its residual r times a sensitivity s, which is about one over the chance of its
value of `var`. Where events are rare, the few rows with a large s often have none. The segment's
estimate and its variance are then both too low, and no resampling can tell. The model can: it
gives each row's outcome a variance in proportion to some v. At each value of `var`,

    expected = dispersion * sum(w^2 s^2 v),   where dispersion = sum(w^2 r^2) / sum(w^2 v),
    observed = sum(w^2 s^2 r^2),
    events = sum(w^2 s^2 v)^2 / sum(w^4 s^4 v).

The dispersion is the segment's own, so the two agree wherever s is constant. That of an outcome of
0 or 1 is 1 if the model is right, and is drawn towards 1 as if by a few more events. What
`observed` lacks of `expected` is added to the variance, or a part of it if `events` are many.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.engine.batch import Batch

_PRIOR_EVENTS = 10
_FEW_EVENTS = 20  # up to which the whole shortfall is added


class Noise(NamedTuple):
    """Of each row's score. Each field is (rows,)."""

    residual: Array
    variance: Array  # v
    sensitivity: Array  # s, which is 0 in a row that takes no part

    def amounts(self, rows: Batch) -> list[Array]:
        """What each row adds to the five sums that `missed_variance` takes."""
        # An aggregated row stands for `count` rows that share its weight.
        squared_weight = rows.weight**2 / rows.count
        of_model, of_outcome = squared_weight * self.variance, squared_weight * self.residual**2
        squared = self.sensitivity**2
        expected = of_model * squared
        fourth = expected * squared * squared_weight / rows.count
        return [of_model, of_outcome, expected, of_outcome * squared, fourth]


def missed_variance(sums: Array, row_weight: Array, is_binary: bool) -> Array:
    """(segments,): what to add to the variance of each one's weighted total of scores.

    `sums` is (5, segments, 2), by the value of `var`, and `row_weight` (segments, 2) has the mean
    weight of a row.
    """
    of_model, of_outcome, expected, observed, fourth = sums
    prior = _PRIOR_EVENTS * row_weight**2 if is_binary else 0.0
    shortfall = expected * ratio(of_outcome + prior, of_model + prior) - observed
    belief = np.minimum(1, _FEW_EVENTS * ratio(fourth, expected**2))
    return np.nansum(belief * np.maximum(shortfall, 0), axis=1)


def widened(in_draws: Array, se: Array, added_variance: Array) -> Array:
    """(draws + 1, segments) values whose error was `se`, spread so that their variance is more."""
    factors = np.sqrt(1 + np.nan_to_num(ratio(added_variance, se**2)))
    return in_draws[0] + (in_draws - in_draws[0]) * factors
