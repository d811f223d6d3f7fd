"""The bands around a curve of sorted effects, or around the difference of two curves.

The paper's bands are centre +- k * se, where the centre is the bias-corrected estimate. Pointwise,
k is the normal quantile. Uniformly, it is the 1 - alpha quantile of the largest z over the curve.
They assume that effects vary clearly and smoothly. Two remedies cover the other cases.

The *robust band* allows for the bias that noise gives a flat stretch of the curve, of which the
bootstrap sees too little. Take several centres: the corrected estimate, the uncorrected one, and
the uncorrected one minus the bias that it would have under each sparser model that the data cannot
rule out. The band runs from the lowest centre to the highest, plus 1.08 times the uniform band's
reach on either side.

At a *jump*, a gap between two clusters of effects, draws fall on both sides. That percentile gets
no bias correction and has no say in k, and its bands span the draws themselves.

Last, a curve that must rise is rearranged: the estimates and each edge are sorted. That can only
bring them closer to a rising truth (Chernozhukov, Fernández-Val and Galichon, Biometrika, 2009).
Sorting carries nothing across a jump.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sfx_duck.analyses.spe.curves import CurveDetails
from sfx_duck.arrays import Array
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Estimates, Quantity

# For the noise that bias correction and estimated errors add to the paper's band.
_ROBUST_WIDENING = 1.08


def curve_bands(
    curve: Quantity, inference: Inference, rises: bool
) -> tuple[Estimates, dict[str, Array]]:
    """The curve's unsorted estimates, and its table's columns, each (us,).

    Those are `estimate`, and the `_lower` and `_upper` edges of `pointwise`, `uniform` and
    `robust`. If the curve `rises`, they are rearranged.
    """
    details: CurveDetails = curve.details
    is_jump = details.is_jump > 0
    curve_inference = inference.for_kind("curves")
    estimates = curve_inference.summarise(curve)
    estimates = replace(estimates, centre=np.where(is_jump, estimates.raw, estimates.centre))

    centre = _rising_centre(estimates.centre, is_jump) if rises else estimates.centre
    bands = curve_inference.bands(replace(estimates, centre=centre, z=estimates.z[:, ~is_jump]))

    reach = _ROBUST_WIDENING * (bands["uniform_upper"] - bands["estimate"])
    centres = np.vstack([bands["estimate"], estimates.raw, estimates.raw - details.biases])
    bands["robust_lower"] = centres.min(axis=0) - reach
    bands["robust_upper"] = centres.max(axis=0) + reach

    if is_jump.any():
        _span_jumps(bands, curve, is_jump, inference)
    if rises:
        for name, edge in bands.items():
            bands[name] = _rising_edge(edge, is_jump, is_lower=name.endswith("lower"))
    return estimates, bands


def _span_jumps(
    bands: dict[str, Array], curve: Quantity, is_jump: Array, inference: Inference
) -> None:
    """At each jump, set the bands to the range of the draws and the estimate."""
    by_implicate = curve.values[None] if curve.implicates is None else curve.implicates
    draws = np.concatenate(by_implicate[:, inference.used_draws])[:, is_jump]
    estimate = curve.values[0][is_jump]
    shares_left_out = {"pointwise": inference.tail_share / 2, "uniform": 0, "robust": 0}
    for band, share in shares_left_out.items():
        low, high = np.nanquantile(draws, [share, 1 - share], axis=0)
        bands[f"{band}_lower"][is_jump] = np.minimum(low, estimate)
        bands[f"{band}_upper"][is_jump] = np.maximum(high, estimate)


def _sorted_between_jumps(values: Array, is_jump: Array) -> Array:
    # Each jump gets an odd number of its own, and each stretch between jumps an even one.
    stretches = 2 * np.cumsum(is_jump) - is_jump
    return values[np.lexsort([values, stretches])]


def _rising_centre(centre: Array, is_jump: Array) -> Array:
    """Sorted between jumps, and kept from passing the estimates at them."""
    floor = np.maximum.accumulate(np.where(is_jump, centre, -np.inf))
    ceiling = _minimum_from_here_on(np.where(is_jump, centre, np.inf))
    return np.clip(_sorted_between_jumps(centre, is_jump), floor, ceiling)


def _rising_edge(edge: Array, is_jump: Array, is_lower: bool) -> Array:
    """A lower bound of a rising curve also holds further on, and an upper bound further back."""
    edge = _sorted_between_jumps(edge, is_jump)
    if is_lower:
        return np.maximum.accumulate(edge)
    return _minimum_from_here_on(edge)


def _minimum_from_here_on(values: Array) -> Array:
    return np.minimum.accumulate(values[::-1])[::-1]
