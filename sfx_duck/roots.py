"""The root of a function of one number. Importing scipy's takes as long as a small analysis."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

_RELATIVE_TOLERANCE = 4 * sys.float_info.epsilon


class _Point(NamedTuple):
    x: float
    y: float


def root_between(
    function: Callable[[float], float], low: float, high: float, tolerance: float
) -> float:
    """Where a continuous function crosses 0, between two ends at which its signs differ.

    This is Brent's method. It keeps the root between the `best` point so far and one `opposite`
    it in sign. It steps by interpolation while steps shrink fast, and else halves the bracket. The
    steps are those of scipy's `brentq`, so of several roots the two find the same.
    """
    previous, best = _Point(low, function(low)), _Point(high, function(high))
    opposite = previous
    step = step_before = high - low
    while True:
        if (previous.y < 0) != (best.y < 0):
            opposite = previous
            step = step_before = best.x - previous.x
        if abs(opposite.y) < abs(best.y):
            previous, best, opposite = best, opposite, best
        least_step = (tolerance + _RELATIVE_TOLERANCE * abs(best.x)) / 2
        to_middle = (opposite.x - best.x) / 2
        if best.y == 0 or abs(to_middle) < least_step:
            return best.x

        proposed = math.inf
        if abs(step_before) > least_step and abs(best.y) < abs(previous.y):
            proposed = _interpolated_step(previous, best, opposite)
        if 2 * abs(proposed) < min(abs(step_before), 3 * abs(to_middle) - least_step):
            step_before, step = step, proposed
        else:
            step_before = step = to_middle
        x = best.x + (step if abs(step) > least_step else math.copysign(least_step, to_middle))
        previous, best = best, _Point(x, function(x))


def _interpolated_step(previous: _Point, best: _Point, opposite: _Point) -> float:
    """From `best` to the root of the line, or of the inverse parabola, through the points."""
    if previous.x == opposite.x:
        return -best.y * (best.x - previous.x) / (best.y - previous.y)
    near_slope = (previous.y - best.y) / (previous.x - best.x)
    far_slope = (opposite.y - best.y) / (opposite.x - best.x)
    divisor = far_slope * near_slope * (opposite.y - previous.y)
    if divisor == 0:
        return math.inf
    return -best.y * (opposite.y * far_slope - previous.y * near_slope) / divisor
