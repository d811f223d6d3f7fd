"""Each population's average effect and baseline, with errors from the source that suits the fit.

Draws understate the error where a few PSUs decide the fit, since those PSUs' residuals are small.
Leaving out one PSU at a time does not, and needs no random numbers. Draws serve in three cases:
under `qr`, which is not smooth enough for a jackknife; under replicate weights, whose PSUs are
unknown; and on a large table in which no PSU stands out, where they agree with the jackknife and
cost less.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.average.baseline import baselines_in_draws
from sfx_duck.effects.average.left_out_fits import leave_out_psus
from sfx_duck.effects.average.left_out_means import LeftOutMeans, left_out_means
from sfx_duck.effects.average.rare_outcomes import PooledResiduals, pool_residuals
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.models.mean.families import Family
from sfx_duck.sample.resampling.draws import Multipliers
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.jackknife import Jackknife
from sfx_duck.uncertainty.quantity import Quantity, zero_if_rounding
from sfx_duck.uncertainty.robust import RobustErrors

_LARGE_ROWS = 500_000  # as staged
# A PSU stands out if it carries this share of a variance, by so many errors of the draws' estimate.
_HEAVY_SHARE = 0.05
_CLEAR_Z = 5


@dataclass(frozen=True)
class RobustAverage:
    """Of one population."""

    average: float
    baseline: float  # NaN under `qr`
    errors: RobustErrors
    # The variance is as uncertain as if so many PSUs carried it equally. Infinite if not measured.
    carriers: float = math.inf


def robust_averages(fitted: FittedSample, means: Mapping[int, Array]) -> dict[int, RobustAverage]:
    """By the population's index. `means` has each one's (draws + 1,) average effect."""
    inference = fitted.inference.for_kind("smooth")
    if not isinstance(fitted.effects.estimand.link, Family):
        no_baselines = {index: np.full_like(mean, np.nan) for index, mean in means.items()}
        return _from_draws(inference, means, no_baselines)
    resampling = fitted.sample.resampling
    if resampling is None:
        return _from_draws(inference, means, baselines_in_draws(fitted))
    is_large = resampling.is_bucketed and fitted.totals.staged_rows > _LARGE_ROWS
    if is_large and not _has_heavy_psu(fitted, means):
        return _from_draws(inference.by_root_mean_square(), means, baselines_in_draws(fitted))
    return _from_jackknife(fitted, Jackknife.for_design(resampling), means)


def _has_heavy_psu(fitted: FittedSample, means: Mapping[int, Array]) -> bool:
    """Whether one PSU carries much of some average's variance. It takes no pass.

    A PSU's share is the squared correlation, over the draws, of its multiplier with the average.
    """
    draws = fitted.draws
    assert isinstance(draws, Multipliers)
    multipliers = _standardised(draws.multipliers[1:].astype(float))
    averages = _standardised(np.column_stack([mean[1:] for mean in means.values()]))
    largest_share = np.max((averages.T @ multipliers) ** 2)
    if np.isnan(largest_share):  # some draw left a population without weight
        return True
    threshold = max(_HEAVY_SHARE, _CLEAR_Z**2 / draws.count)
    # So few draws could not show even a PSU with half of the variance.
    return bool(largest_share > threshold or threshold > 0.5)


def _standardised(columns: Array) -> Array:
    """Each column centred and of length 1, or 0 if it is constant."""
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1)


def _from_draws(
    inference: Inference, means: Mapping[int, Array], baselines: Mapping[int, Array]
) -> dict[int, RobustAverage]:
    degrees = inference.degrees_of_freedom or math.inf
    averages = {}
    for index, mean in means.items():
        pair = Quantity("pair", np.column_stack([mean, baselines[index]]), labels={})
        errors = RobustErrors(inference.covariance(pair), 1 / degrees)
        averages[index] = RobustAverage(mean[0], baselines[index][0], errors)
    return averages


def _from_jackknife(
    fitted: FittedSample, jackknife: Jackknife, means: Mapping[int, Array]
) -> dict[int, RobustAverage]:
    fits = leave_out_psus(fitted, jackknife)
    left_out = left_out_means(fitted, jackknife, fits.steps)
    design_degrees = fitted.inference.degrees_of_freedom
    if design_degrees is None:  # no clusters or strata, so the rows are independent
        gradients = {index: left_out[index].gradient for index in means}
        pooled = pool_residuals(fitted, fits.whitener, gradients)
    else:
        pooled = dict.fromkeys(means, PooledResiduals())

    most_degrees = design_degrees or fitted.draws.psus - 1
    averages = {}
    for index, mean in means.items():
        averages[index] = _one_average(
            mean[0], jackknife, left_out[index], pooled[index], most_degrees
        )
    return averages


def _one_average(
    average: float,
    jackknife: Jackknife,
    left_out: LeftOutMeans,
    pooled: PooledResiduals,
    most_degrees: int,
) -> RobustAverage:
    covariance = jackknife.covariance(left_out.deviations)
    is_constant = not zero_if_rounding(np.sqrt(covariance[0, 0]), abs(average))
    if is_constant:
        covariance[0] = covariance[:, 0] = 0
        return RobustAverage(average, left_out.baseline, RobustErrors(covariance, 0.0))
    covariance[0, 0] = pooled.raised(covariance[0, 0])
    deviations = left_out.deviations[0]
    degrees = min(most_degrees, jackknife.degrees_of_freedom(deviations))
    carriers = min(1 / np.sum(jackknife.variance_shares(deviations) ** 2), pooled.outliers)
    errors = RobustErrors(covariance, 1 / degrees)
    return RobustAverage(average, left_out.baseline, errors, carriers)
