"""The mean and the variance of a population's effects, and what each draw does to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.quantiles import TIE_TOLERANCE

# A variance of the changes below this share of their mean square is rounding error.
_NOISE_ROUNDING = 1e-10


@dataclass(frozen=True)
class Moments:
    """Each is (draws + 1,), under the draw's weights, and NaN where it has none.

    A unit's *change* is its effect under the draw's coefficients, minus its fitted effect.
    """

    mean: Array  # of the draw's effects
    variance: Array  # V_b, of the fitted effects
    covariance: Array  # C_b, of the fitted effects with their changes
    noise: Array  # N_b, the variance of the changes

    @classmethod
    def from_means(cls, centre: float, means: Array) -> Moments:
        """`means` is (5, draws + 1): the weighted means of e, e^2, c, c * e and c^2.

        Here e is a unit's fitted effect minus `centre`, and c is its change.
        """
        effect, effect_squared, change, change_by_effect, change_squared = means
        variance = effect_squared - effect**2
        covariance = change_by_effect - effect * change
        noise = change_squared - change**2
        # What is left of a constant is rounding error.
        rounding = (TIE_TOLERANCE * centre) ** 2
        variance[np.abs(variance) <= rounding + TIE_TOLERANCE * effect_squared] = 0
        noise[np.abs(noise) <= rounding + _NOISE_ROUNDING * change_squared] = 0
        return cls(centre + effect + change, variance, covariance, noise)
