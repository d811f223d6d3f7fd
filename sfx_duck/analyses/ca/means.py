"""Classification by moments: each variable's mean in the two groups, and their difference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import Coded, Features
from sfx_duck.effects.groups import Groups, GroupSizes
from sfx_duck.effects.quantiles import SLACK
from sfx_duck.effects.slopes import measure_slopes
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Estimates, Inference
from sfx_duck.uncertainty.quantity import Quantity


def _mean_features(sample: Sample, variables: Sequence[Variable]) -> Features:
    numbers = tuple(v.staged for v in variables if v.levels is None)
    return Features(
        numbers,
        tuple(name for name in numbers if sample.totals.missing.get(name)),
        tuple(Coded(v.staged, len(v.levels)) for v in variables if v.levels is not None),
    )


def measure_means(
    groups: Groups, sample: Sample, variables: Sequence[Variable]
) -> tuple[list[Quantity], dict[int, GroupSizes]]:
    """`most`, `least`, their `diff` and the `slope`, each (draws + 1, numbers and levels).

    A group's mean in draw b is sum_i w_bi * z_i / sum_i w_bi over that draw's own group, where
    z is a number or a level's indicator. Rows without z are left out of both sums.
    """
    features, quantities, sizes = _mean_features(sample, variables), [], {}
    names = [variable.staged for variable in variables]
    slopes = measure_slopes(groups.study, sample, groups.populations, features, names)
    pairs = [
        (v.name, level) for v in variables for level in ((None,) if v.levels is None else v.levels)
    ]
    for at, sums in groups.sums(sample, dict.fromkeys(groups.populations, features)).items():
        sizes[at] = groups.sizes(at, sums[:, 0, 0])
        least, most = ratio(*features.fractions(sums, names))
        size = np.fmax.reduce(np.abs(np.vstack([least, most])), axis=0)
        labels = {
            "population": sample.populations[at].label,
            "variable": [name for name, _ in pairs],
            "level": [level for _, level in pairs],
        }
        measured = {"most": most, "least": least, "diff": most - least}
        quantities += [Quantity(name, values, labels, size) for name, values in measured.items()]
        own, largest = slopes[at], groups.cuts()[at].tolerance / SLACK
        known = {"sd": own.sd, "ranges": own.ranges}
        quantities.append(Quantity("slope", own.values, labels, largest / own.sd, known))
    return quantities, sizes


def mean_rows(measurement: Measurement, inference: Inference) -> list[Row]:
    """Each difference is tested alone, among its variable's levels, and among all of them.

    Those tests assume that effects clearly vary. The slopes' joint test does not, so p_robust is
    the larger of the two joint p-values. A corrected mean is clipped to its variable's range.
    """
    rows, smooth, inference = [], inference.of("smooth"), inference.of("groups")
    for *measured, slope in measurement.named("most", "least", "diff", "slope"):
        most, least, diff = map(inference.summarise, measured)
        slopes = replace(smooth, bias_correct=False).summarise(slope)
        owner, tested = np.array(slope.labels["variable"], object), diff.statistics
        p_category = np.empty(len(owner))
        for levels in (owner == name for name in set(owner)):
            p_category[levels] = inference.p_values(diff.z[:, levels], tested[levels])
        p_joint = inference.p_values(diff.z, tested)
        p_slope = smooth.p_values(slopes.z, slopes.statistics)
        # A variable that parts the groups perfectly differs alike in every draw.
        is_certain = (diff.se == 0) & (np.abs(diff.raw) > 1e-9 * slope.known["sd"])
        low, high = slope.known["ranges"]
        gap, reach = _within(diff, low - high, high - low), inference.pointwise * diff.se
        rows += as_rows(
            **slope.labels,
            most=_within(most, low, high),
            most_se=most.se,
            least=_within(least, low, high),
            least_se=least.se,
            diff=gap,
            diff_se=diff.se,
            p_pointwise=inference.own_p_values(diff),
            p_category=p_category,
            p_joint=p_joint,
            diff_lower=gap - reach,
            diff_upper=gap + reach,
            sd=slope.known["sd"],
            slope=slopes.raw,
            slope_se=slopes.se,
            p_slope=p_slope,
            p_robust=np.maximum(np.where(is_certain, 0, p_joint), p_slope),
            slope_lower=slopes.raw - smooth.pointwise * slopes.se,
            slope_upper=slopes.raw + smooth.pointwise * slopes.se,
            most_plain=most.raw,
            least_plain=least.raw,
            imputation_share=slopes.imputed,
        )
    return rows


def _within(estimates: Estimates, low: Array, high: Array) -> Array:
    return np.minimum(np.maximum(estimates.centre, low), high)
