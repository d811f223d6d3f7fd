"""Score tests, whose null distribution comes from flipping the signs of the PSUs' scores.

Under the null hypothesis each PSU's score is noise around zero, so the total might as well have had
any other signs. Flipping them keeps each score's size, which is why the test holds under heavy
tails and unequal variances, where a normal law or a bootstrap of the coefficients does not.

A `Quantity` of scores has the total as draw 0, and the total plus a flipped total as each other.
"""

from __future__ import annotations

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.sample.resampling.draws import frozen_stream
from sfx_duck.uncertainty.quantity import Quantity
from sfx_duck.uncertainty.rubin import between_multipliers

FEWEST_FLIPS = 999
_SIGNS_AT_ONCE = 1 << 18
_COLLINEAR = 1e-8  # an eigenvalue of the scores' correlations below this share of the largest
_DECIMALS = 6  # statistics that agree so far tie


def flipped_totals(by_psu: Array, flips: int, seed: int) -> Array:
    """(flips, k) totals of (k, PSUs) scores under random signs."""
    stream = frozen_stream(seed, "sign flips")
    psus = by_psu.shape[1]
    totals = []
    for block in blocks(flips, psus, values=_SIGNS_AT_ONCE):
        shape = (block.stop - block.start, -(-psus // 8))
        bits = np.unpackbits(stream.randint(0, 256, shape, np.uint8), axis=1, count=psus)
        totals.append(bits.astype(float) @ by_psu.T)
    return 2 * np.vstack(totals) - by_psu.sum(axis=1)


def rotated_totals(total: Array, deviations: Array, degrees: int, flips: int, seed: int) -> Array:
    """(flips, k), from replicates' (replicates, k) deviations, scaled to sum to the variance.

    Replicates hide their PSUs. Under the null the total is one more independent vector like the
    `degrees` that the deviations stand for, so any unit combination of them all is as likely. That
    allows for the noise in the variance, as Hotelling's test does.
    """
    # A symmetric root, so that equal designs give equal totals whatever the order of rounding.
    lengths = np.linalg.norm(deviations, axis=0)
    lengths[lengths == 0] = 1
    _, singular, directions = np.linalg.svd(deviations / lengths, full_matrices=False)
    root = (directions.T * singular) @ directions * lengths
    stream = frozen_stream(seed, "sign flips")
    normal = stream.standard_normal((flips, 1 + len(total)))
    rank = min(len(singular), degrees)
    squares = normal[:, 0] ** 2 + np.sum((normal[:, 1:] @ directions[:rank].T) ** 2, axis=1)
    if degrees > rank:
        squares += stream.chisquare(degrees - rank, flips)
    combinations = normal @ np.vstack([total, np.sqrt(degrees) * root])
    return combinations / np.sqrt(squares)[:, None]


def joint_p_value(scores: Quantity, seed: int) -> float | None:
    """Tests that all k scores have mean zero. None if none of them varies.

    The largest standardised total finds one strong term, and the quadratic form many weak ones. We
    take whichever has the smaller p-value, and calibrate that choice on the same flips.
    """
    z = _standardised_totals(scores, seed)
    z = z[:, ~np.isnan(z[0])]
    if not z.shape[1]:
        return None
    precision = np.linalg.pinv(z.T @ z / len(z), _COLLINEAR, hermitian=True)
    quadratic = np.einsum("bj,bj->b", z @ precision, z)
    smaller = np.minimum(_count_at_least(np.abs(z).max(axis=1)), _count_at_least(quadratic))
    return float(np.mean(smaller <= smaller[0]))


def adjusted_p_values(scores: Quantity, seed: int) -> Array:
    """(k,): each score's two-sided p-value, adjusted by the largest. NaN where it has none."""
    z = np.abs(_standardised_totals(scores, seed)).round(_DECIMALS)
    largest = np.fmax.reduce(z, axis=1, initial=0)
    return np.where(np.isnan(z[0]), np.nan, np.mean(largest[:, None] >= z[0], axis=0))


def _count_at_least(statistics: Array) -> Array:
    """For each, how many are at least as large."""
    negated = -statistics.round(_DECIMALS)
    return np.sort(negated).searchsorted(negated, "right")


def _standardised_totals(scores: Quantity, seed: int) -> Array:
    """(1 + flips, k): the total and then the flipped ones, over their root mean square."""
    total = scores.values[0]
    flipped = scores.values[1:] - total
    if scores.implicates is not None:  # Rubin's rules, as for draws
        count, flips = len(scores.implicates), np.arange(len(flipped))
        totals = scores.implicates[:, 0]
        flipped = scores.implicates[flips % count, 1 + flips] - totals[flips % count]
        flipped += between_multipliers(count, len(flipped), seed) @ (totals - total)
    all_totals = np.vstack([total, flipped])
    spread = np.sqrt(np.mean(all_totals**2, axis=0))
    return all_totals / np.where(spread > 0, spread, np.nan)
