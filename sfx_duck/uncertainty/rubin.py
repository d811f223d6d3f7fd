"""Rubin's rules, which pool a quantity over the M implicates of a multiple imputation.

The estimate is the implicates' mean. Its variance is their mean sampling variance, plus
(1 + 1/M) times the variance between them. Bands and joint tests need draws with that variance too.
So pooled draw b is that of implicate b modulo M, plus a Gaussian combination of the implicates'
deviations from their mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sfx_duck.arrays import Array
from sfx_duck.sample.resampling.draws import frozen_stream
from sfx_duck.uncertainty.quantity import Estimates, Quantity, zero_if_rounding


def mean_over_implicates(by_implicate: ArrayLike) -> Array:
    """The mean along the first axis. Of equal values, it is exactly that value."""
    values = np.array(by_implicate, float)
    with np.errstate(invalid="ignore"):
        return np.where((values == values[0]).all(axis=0), values[0], values.mean(axis=0))


def between_multipliers(implicates: int, draws: int, seed: int) -> Array:
    """(draws, implicates) Gaussian multipliers for the implicates' deviations from their mean.

    The combinations have (1 + 1/M) times the variance between the implicates.
    """
    normal = frozen_stream(seed, "implicates").standard_normal((draws, implicates))
    return normal * np.sqrt((1 + 1 / implicates) / (implicates - 1))


def pooled_quantity(by_implicate: Sequence[Quantity]) -> Quantity:
    """Their mean, which keeps each one's values for `pooled_estimates`."""
    first = by_implicate[0]
    if len(by_implicate) == 1:
        return first
    values = np.array([quantity.values for quantity in by_implicate])
    size = None
    if first.size is not None:
        size = mean_over_implicates(np.array([quantity.size for quantity in by_implicate]))
    details = None
    if first.details is not None:
        by_field = zip(*(quantity.details for quantity in by_implicate), strict=True)
        details = first.details._make(map(mean_over_implicates, by_field))
    return replace(
        first, values=mean_over_implicates(values), size=size, details=details, implicates=values
    )


def pooled_estimates(
    quantity: Quantity, by_implicate: Sequence[Estimates], deviations: Array, seed: int
) -> Estimates:
    """The estimates of a pooled quantity, from each implicate's alone.

    `deviations` is (implicates, draws, k): how far each implicate's draws are from its estimate.
    """
    assert quantity.implicates is not None
    count, draw_count, _ = deviations.shape
    raw = quantity.values[0]
    corrections = [estimates.centre - estimates.raw for estimates in by_implicate]

    from_mean = quantity.implicates[:, 0] - raw
    between_se = np.sqrt((1 + 1 / count) * np.sum(from_mean**2, axis=0) / (count - 1))
    size = np.abs(raw) if quantity.size is None else quantity.size
    between_se = zero_if_rounding(between_se, size)
    within_variance = np.mean([estimates.se**2 for estimates in by_implicate], axis=0)
    se = np.sqrt(within_variance + between_se**2)

    draws = np.arange(draw_count)
    pooled_deviations = deviations[draws % count, draws]
    pooled_deviations += between_multipliers(count, draw_count, seed) @ from_mean
    divisor = np.where(se > 0, se, np.inf)
    return Estimates(
        raw=raw,
        centre=raw + np.mean(corrections, axis=0),
        se=se,
        z=np.abs(pooled_deviations) / divisor,
        has_spread=np.any([estimates.has_spread for estimates in by_implicate], axis=0),
        imputation_share=np.where(se > 0, between_se / divisor, np.nan) ** 2,
    )
