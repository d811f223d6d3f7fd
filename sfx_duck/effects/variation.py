"""Do effects vary at all, or is their spread what noise alone would give?

Let V be the variance of the fitted effects, and V_b that under draw b's weights. N_b is the
variance of the draw's change in the effects, and C_b the covariance of that change with them.

If the true effects are constant, V is pure noise, and is distributed as N_b. That gives the test.
If their spread is k times the fitted one, V is distributed as k^2 V_b + 2 k C_b + N_b. So the real
standard deviation is k * sqrt(V), for the k at which V is the median of that distribution, and
its interval takes the k at which V is in either alpha / 2 tail.

Draws that lose a rare level have no spread left to scale. If they fill the lower tail, no k is too
large for the data, and the interval has no upper end. If they are half of all, there is no estimate
either. Such values are NULL.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.moments import Moments
from sfx_duck.uncertainty.inference import Inference

# The ends of the intervals (0, end) in which k is sought, in turn.
_HALVINGS = 36
_SEARCH_ENDS = (2.0, 16.0, 128.0)


def variation_row(moments: Moments, inference: Inference) -> dict[str, float | None]:
    """One population's columns of the table `variation`.

    p_value = (1 + draws with N_b >= V) / (draws + 1), and noise_share = min(1, mean(N_b) / V).
    """
    variance = max(float(moments.variance[0]), 0)
    sd = variance**0.5
    # (3, draws): each draw's coefficients of k^2, k and 1.
    polynomials = np.array([moments.variance, 2 * moments.covariance, moments.noise])
    polynomials = polynomials[:, inference.used_draws]
    polynomials = polynomials[:, np.isfinite(polynomials).all(axis=0)]
    noise = polynomials[2]
    if not noise.any():
        return {"sd": sd, "real_sd": sd, "real_sd_lower": sd, "real_sd_upper": sd, "p_value": None}

    real_sd = sd * _real_scale(polynomials, variance, 0.5)
    lower = min(real_sd, sd * _real_scale(polynomials, variance, 1 - inference.tail_share))
    upper = max(real_sd, sd * _real_scale(polynomials, variance, inference.tail_share))
    return {
        "sd": sd,
        "noise_share": float(np.clip(noise.mean() / variance, 0, 1)) if variance else 1.0,
        "real_sd": _unless_infinite(real_sd),
        "real_sd_lower": _unless_infinite(lower),
        "real_sd_upper": _unless_infinite(upper),
        "p_value": inference.upper_tail_p_value(noise, variance),
    }


def _real_scale(polynomials: Array, variance: float, level: float) -> float:
    """The k at which `variance` is the `level` quantile of the draws' polynomials, or infinity."""

    def excess(k: float) -> float:
        # As np.quantile, which takes twenty times as long on so few values.
        ranked = np.sort(np.polyval(polynomials, k))
        quantile = np.interp(level * (len(ranked) - 1), np.arange(len(ranked)), ranked)
        return float(quantile) - variance

    if not variance or excess(0) >= 0:
        return 0.0
    for end in _SEARCH_ENDS:
        if excess(end) > 0:
            return _root_below(end, excess)
    return np.inf


def _root_below(end: float, function: Callable[[float], float]) -> float:
    """Where a function that is negative at 0 and positive at `end` crosses zero, by bisection.

    scipy's solvers would take longer to import than a small analysis takes to run.
    """
    low, high = 0.0, end
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if function(middle) > 0:
            high = middle
        else:
            low = middle
    return (low + high) / 2


def _unless_infinite(value: float) -> float | None:
    return value if np.isfinite(value) else None
