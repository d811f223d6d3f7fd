"""The root of a function of one number. Importing scipy's takes as long as a small analysis."""

from __future__ import annotations

from collections.abc import Callable


def root_between(
    function: Callable[[float], float], low: float, high: float, tolerance: float
) -> float:
    """Where a continuous function that is negative at `low` and positive at `high` crosses 0.

    By bisection, which ends with a straight line between the two ends once they are within
    `tolerance` of each other.
    """
    below, above = function(low), function(high)
    while high - low > tolerance:
        middle = (low + high) / 2
        value = function(middle)
        if value < 0:
            low, below = middle, value
        else:
            high, above = middle, value
    return low - below * (high - low) / (above - below)
