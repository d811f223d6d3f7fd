"""The uniform bands around a variable's CDFs in the two groups.

The paper's band is centre +- k * se. One k serves both groups: the 1 - alpha quantile of the
largest z over their central points, from Q(0.02) to Q(0.98), whose spread is not zero.

The *robust band* holds the paper's, and mends three of its faults:

1. At a group's edge the draws' quartiles nearly meet, which can take the paper's k to 30. So its
   own se is at least the draws' root mean square, and at least one row's share.
2. The paper's band has no width where the group has no rows. So it also holds Wilson's interval.
3. The group itself may be picked by noise. So it holds the same intervals around the CDFs of the
   groups under sparser models, which the data cannot rule out.

Last, the estimate and each edge are clipped to [0, 1] and sorted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sfx_duck.analyses.ca.cdfs import CdfDetails
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.arrays import Array
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Estimates, Quantity

# The points at which the CDF is within this of one half show the group's effective size.
_INNER_DISTANCE = 0.45


def cdf_rows(measurement: Measurement, inference: Inference) -> list[Row]:
    """The rows of `ca_dist`."""
    rows = []
    for most, least in measurement.side_by_side("most_cdf", "least_cdf"):
        rows += _variable_rows({"most": most, "least": least}, inference.for_kind("groups"))
    return rows


def _variable_rows(cdfs: dict[str, Quantity], inference: Inference) -> list[Row]:
    """Of one variable in one population, from its CDF on each side."""
    is_central = cdfs["most"].details.is_central > 0
    paper, floored = {}, {}
    paper_z, floored_z = [], []
    for side, cdf in cdfs.items():
        paper[side] = inference.summarise(cdf)
        paper_z.append(paper[side].z[:, is_central & paper[side].has_spread])
        floored[side] = _with_floored_se(paper[side], cdf.details)
        floored_z.append(floored[side].z[:, is_central])
    paper_critical = inference.uniform_critical(np.hstack(paper_z))
    robust_critical = max(
        inference.uniform_critical(np.hstack(floored_z)), inference.pointwise_critical
    )

    rows = []
    for side, cdf in cdfs.items():
        centre, se = paper[side].centre, paper[side].se
        lower = centre - paper_critical * se
        upper = centre + paper_critical * se
        robust_lower, robust_upper = _robust_band(floored[side], cdf.details, robust_critical)
        rows += as_rows(
            **cdf.labels,
            affected=side,
            se=se,
            cdf=_as_cdf(centre),
            lower=_as_cdf(lower),
            upper=_as_cdf(upper),
            robust_lower=_as_cdf(np.minimum(robust_lower, lower)),
            robust_upper=_as_cdf(np.maximum(robust_upper, upper)),
        )
    return rows


def _as_cdf(values: Array) -> Array:
    return np.sort(np.clip(values, 0, 1))


def _with_floored_se(estimates: Estimates, details: CdfDetails) -> Estimates:
    """With an se no smaller than the draws' root mean square, or than one row's share."""
    root_mean_square = estimates.se * np.sqrt(np.nanmean(estimates.z**2, axis=0))
    se = np.fmax(np.fmax(estimates.se, root_mean_square), 1 / details.effective_rows)
    return replace(estimates, se=se, z=estimates.z * estimates.se / se)


def _robust_band(estimates: Estimates, details: CdfDetails, critical: float) -> tuple[Array, Array]:
    """The lower and the upper edge of all intervals together, each (points,)."""
    # (2, points): the lowest and the highest uncorrected CDF, of the fitted or a sparser model.
    cdfs = np.clip(estimates.raw + details.shifts, 0, 1)
    wilson_lower, wilson_upper = _wilson_interval(cdfs, _group_size(estimates, details), critical)
    centres = np.vstack([estimates.centre, cdfs])
    reach = critical * estimates.se
    ends = np.vstack([centres - reach, centres + reach, wilson_lower, wilson_upper])
    return ends.min(axis=0), ends.max(axis=0)


def _group_size(estimates: Estimates, details: CdfDetails) -> float:
    """So many independent rows would give a CDF as precise."""
    rows, cdf = float(details.effective_rows), estimates.raw
    is_inner = np.abs(cdf - 0.5) < _INNER_DISTANCE
    if not is_inner.any():
        return rows
    # The draws show what clusters and an uncertain threshold leave of the group's size.
    implied_rows = (cdf * (1 - cdf))[is_inner] / estimates.se[is_inner] ** 2
    return min(rows, float(np.median(implied_rows)))


def _wilson_interval(shares: Array, rows: float, critical: float) -> tuple[Array, Array]:
    shrinkage = critical * critical / rows
    middle = (shares + shrinkage / 2) / (1 + shrinkage)
    reach = np.sqrt(shrinkage * shares * (1 - shares) + shrinkage * shrinkage / 4) / (1 + shrinkage)
    return middle - reach, middle + reach
