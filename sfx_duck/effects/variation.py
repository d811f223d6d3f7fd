"""Do effects vary at all, or is their spread what noise alone would give?"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from sfx_duck.arrays import Array
from sfx_duck.effects.moments import Moments
from sfx_duck.uncertainty.inference import Inference


def variation_row(moments: Moments, inference: Inference) -> dict[str, float | None]:
    """With V the variance of the fitted effects, and V_b, C_b and N_b as in `Moments`:

    p_value = (1 + draws with N_b >= V) / (draws + 1), since V is pure noise if effects are
    constant. noise_share = min(1, mean(N_b) / V). If the true spread were k times the fitted one,
    V would be distributed as k^2 V_b + 2 k C_b + N_b. So real_sd = k * sqrt(V) for the k at which
    V is its median, and the interval takes the alpha / 2 tails instead.
    """
    fitted = max(float(moments.variance[0]), 0)
    drawn = np.array([moments.variance, 2 * moments.covariance, moments.noise])[:, inference.used]
    drawn = drawn[:, np.isfinite(drawn).all(axis=0)]
    noise, sd = drawn[2], fitted**0.5
    if not noise.any():
        spreads = dict.fromkeys(("sd", "real_sd", "real_sd_lower", "real_sd_upper"), sd)
        return {**spreads, "p_value": None}
    tail = inference.tail
    real, lower, upper = (sd * _scale(drawn, fitted, share) for share in (0.5, 1 - tail, tail))
    return {
        "sd": sd,
        "noise_share": float(np.clip(noise.mean() / fitted, 0, 1)) if fitted else 1.0,
        "real_sd": real,
        "real_sd_lower": min(lower, real),
        "real_sd_upper": max(upper, real),
        "p_value": inference.upper_tail(noise, fitted),
    }


def _scale(drawn: Array, fitted: float, share: float) -> float:
    def excess(k: float) -> float:
        # As np.quantile, which takes twenty times as long on so few values.
        ranked = np.sort(np.polyval(drawn, k))
        return float(np.interp(share * (len(ranked) - 1), np.arange(len(ranked)), ranked)) - fitted

    if not fitted or excess(0) >= 0:
        return 0.0
    # Draws that lose a rare level have no spread left to scale, so there may be no such k.
    high = next((k for k in (2.0, 16.0, 128.0) if excess(k) > 0), None)
    return np.nan if high is None else optimize.brentq(excess, 0, high, xtol=1e-9)
