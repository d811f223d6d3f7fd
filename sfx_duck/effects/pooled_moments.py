"""The moments of effects under multiple imputations.

The pooled effects are those under the mean of the M implicates' coefficients. Let D_m be the
effects under implicate m's coefficients minus the pooled ones. The implicates' mean variance
overstates that of the pooled effects by the mean variance of D_m. And the pooled effects err by
more than sampling alone, so each draw's change in the effects gains a Gaussian combination of
the D_m, whose variance is that of Rubin's rules.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.uncertainty.rubin import between_multipliers, mean_over_implicates


@dataclass(frozen=True)
class ImputationNoise:
    """What the implicates' disagreement adds to each field of `Moments`."""

    variance: float  # the mean variance of D_m
    covariance: Array  # (draws + 1,)
    noise: Array  # (draws + 1,)


def imputation_noise(fitted: FittedSample, index: int) -> ImputationNoise:
    """Measured on a subsample of one population's units, in one implicate."""
    assert fitted.implicate_coefficients is not None
    subsample, beta = fitted.unit_subsample(index), fitted.effects.beta
    shares = subsample.weight / subsample.weight.sum()

    def centred_effects(coefficients: Array) -> Array:
        effects = fitted.effects.under(subsample, coefficients)
        return effects - (effects @ shares)[:, None]

    by_implicate = centred_effects(fitted.implicate_coefficients)  # (M, units)
    pooled = by_implicate.mean(axis=0)
    deviations = by_implicate - pooled  # the D_m
    rounding = TIE_TOLERANCE * abs(fitted.typical_effect(index))
    deviations[:, np.abs(deviations).max(axis=0) <= rounding] = 0
    weighted_deviations = (deviations * shares).T
    between = deviations @ weighted_deviations  # (M, M): Cov(D_m, D_n)

    estimated = centred_effects(beta[:1])
    with_changes = []  # (draws + 1, M) once stacked: Cov(a draw's change, D_m)
    for draws in fitted.draws.blocks(subsample.size):
        with_changes.append((centred_effects(beta[draws]) - estimated) @ weighted_deviations)

    count = len(by_implicate)
    multipliers = between_multipliers(count, len(beta), fitted.options.seed)
    return ImputationNoise(
        variance=float(np.trace(between)) / count,
        covariance=multipliers @ (pooled @ weighted_deviations),
        noise=np.sum(multipliers * (multipliers @ between + 2 * np.vstack(with_changes)), axis=1),
    )


def pooled_moments(by_implicate: Sequence[Moments], imputation: ImputationNoise) -> Moments:
    """The moments of the pooled effects.

    Draw b takes its changes from implicate b modulo M, so the draws have the mean sampling
    variance.
    """
    fields = np.array([astuple(moments) for moments in by_implicate])  # (M, 4, draws + 1)
    averaged = Moments(*mean_over_implicates(fields))
    draws = np.arange(len(averaged.mean))
    in_turn = Moments(*fields[draws % len(by_implicate), :, draws].T)
    return Moments(
        mean=averaged.mean,
        variance=np.maximum(averaged.variance - imputation.variance, 0),
        covariance=in_turn.covariance + imputation.covariance,
        noise=in_turn.noise + imputation.noise,
    )
