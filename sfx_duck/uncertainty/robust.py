"""The robust interval of an average effect, its test, and its ratio to the baseline.

The interval is average +- t * se. That of the ratio is Fieller's: every r for which
average - r * baseline is within t of its own standard errors of zero. They share t, so both leave
out zero exactly when the p-value is below alpha.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.uncertainty.quantity import Quantity

# A baseline is clearly above zero if its own interval misses zero by so many standard errors.
_BASELINE_MARGIN = 1.0
# A baseline below this share of the average is what rounding or separation leaves of zero.
_VANISHING_BASELINE = 1e-6


class RobustErrors(NamedTuple):
    """The errors of the pair (average, baseline). Both fields can be averaged over implicates."""

    covariance: Array  # (2, 2)
    inverse_degrees: float  # 1 / the degrees of freedom of the average's variance; 0 if infinite


def robust_columns(pair: Quantity, alpha: float) -> dict[str, float]:
    """Columns of `ape`, with NaN for NULL.

    `pair` has the (1, 2) average and baseline as values, and `RobustErrors` as details.
    """
    average, baseline = pair.values[0]
    covariance, inverse_degrees = _pooled_errors(pair)
    degrees = 1 / inverse_degrees if inverse_degrees else math.inf
    critical = _critical_value(degrees, alpha)
    se = math.sqrt(covariance[0, 0])
    relative, lower, upper = _ratio_with_interval(average, baseline, covariance, critical)
    return {
        "plain": average,
        "robust_lower": average - critical * se,
        "robust_upper": average + critical * se,
        "p_value": _p_value(average, se, degrees),
        "baseline": baseline,
        "relative": relative,
        "relative_lower": lower,
        "relative_upper": upper,
    }


def _pooled_errors(pair: Quantity) -> RobustErrors:
    """Rubin's rules. The M implicates' part of the variance has M - 1 degrees of freedom."""
    within = RobustErrors(*pair.details)
    if pair.implicates is None:
        return within
    count = len(pair.implicates)
    from_mean = pair.implicates[:, 0] - pair.values[0]
    between = (1 + 1 / count) * from_mean.T @ from_mean / (count - 1)
    covariance = within.covariance + between
    share = between[0, 0] / covariance[0, 0] if between[0, 0] else 0.0
    inverse_degrees = (1 - share) ** 2 * within.inverse_degrees + share**2 / (count - 1)
    return RobustErrors(covariance, inverse_degrees)


def _critical_value(degrees: float, alpha: float) -> float:
    if math.isinf(degrees):
        return float(-special.ndtri(alpha / 2))
    return float(-special.stdtrit(degrees, alpha / 2))


def _p_value(average: float, se: float, degrees: float) -> float:
    if se == 0:
        return 0.0 if average else math.nan
    if math.isinf(degrees):
        return float(2 * special.ndtr(-abs(average) / se))
    return float(2 * special.stdtr(degrees, -abs(average) / se))


def _ratio_with_interval(
    average: float, baseline: float, covariance: Array, critical: float
) -> tuple[float, float, float]:
    """The ratio and Fieller's ends, or NaN unless the baseline is clearly above zero."""
    clear_level = (critical + _BASELINE_MARGIN) * np.sqrt(covariance[1, 1])
    is_clear = baseline > clear_level and baseline > _VANISHING_BASELINE * abs(average)
    if not is_clear:
        return math.nan, math.nan, math.nan
    ratio = average / baseline
    (of_average, of_both), (_, of_baseline) = covariance * (critical / baseline) ** 2
    # The ends are ratio + s, for the roots s of (1 - of_baseline) * s^2 - 2 * tilt * s - spread.
    tilt = ratio * of_baseline - of_both
    spread = max(0.0, of_average - 2 * ratio * of_both + ratio**2 * of_baseline)
    reach = math.sqrt(tilt**2 + (1 - of_baseline) * spread)
    lower = ratio + (tilt - reach) / (1 - of_baseline)
    upper = ratio + (tilt + reach) / (1 - of_baseline)
    return ratio, lower, upper
