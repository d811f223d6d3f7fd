"""Classification by moments: each variable's mean in the two groups, and their difference.

A factor gives one indicator for each level, so a quantity here has k numbers and levels.

Each difference is tested alone, among its variable's levels, and among all of them. Those tests
assume that effects clearly vary. The joint test of the effect's slopes on the variables does not,
so `p_robust` is the larger of the two joint p-values. All of those take the formula as true.
`p_outcomes` does not: it tests each trait on the outcomes, once for the whole sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.analyses.classification import Classification
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import CodedVariable, Features
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.outcomes.questions import trait_scores
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Estimates, Quantity
from sfx_duck.uncertainty.sign_flips import adjusted_p_values

# A difference below this share of the variable's standard deviation is rounding error.
_DIFFERENCE_ROUNDING = 1e-9


class _VariableDetails(NamedTuple):
    """The `details` of the quantity `slope`: each variable in the whole population."""

    sd: Array  # (k,)
    ranges: Array  # (2, k): its smallest and its largest value


def measure_means(implicate: Implicate, classification: Classification) -> Measurement:
    """Each population's `most`, `least`, their `diff` and the `slope`, each (draws + 1, k).

    A group's mean in draw b is sum_i w_bi * z_i / sum_i w_bi over that draw's own group, where
    z is a number or a level's indicator. Rows without z are left out of both sums.
    """
    groups, sample = classification.groups, classification.sample
    features = _mean_features(sample, classification.variables)
    names = [variable.staged for variable in classification.variables]
    all_sums, all_slopes = groups.sums_and_slopes(sample, features, names)
    variable_labels = _variable_labels(classification.variables)

    quantities, sizes = [], {}
    for index, sums in all_sums.items():
        sizes[index] = groups.sizes(index, group_weights=sums[:, 0, 0])
        labels = {"population": sample.populations[index].label, **variable_labels}
        least, most = ratio(*features.totals_and_weights(sums, names))
        largest_mean = np.fmax.reduce(np.abs(np.vstack([least, most])), axis=0)
        slopes = all_slopes[index]
        largest_effect = groups.cuts()[index].tolerance / TIE_TOLERANCE
        details = _VariableDetails(slopes.sd, slopes.ranges)
        quantities += [
            Quantity("most", most, labels, largest_mean),
            Quantity("least", least, labels, largest_mean),
            Quantity("diff", most - least, labels, largest_mean),
            Quantity("slope", slopes.values, labels, largest_effect / slopes.sd, details),
        ]
    traits = classification.recorded["traits"]
    scores = trait_scores(implicate.fitted, sample, classification.variables, traits)
    if scores is not None:
        quantities.append(Quantity("trait_scores", scores, variable_labels, is_stored=False))
    return classification.measurement(quantities, sizes)


def _mean_features(sample: Sample, variables: Sequence[Variable]) -> Features:
    numbers, incomplete, factors = [], [], []
    for variable in variables:
        if variable.levels is not None:
            factors.append(CodedVariable(variable.staged, len(variable.levels)))
            continue
        numbers.append(variable.staged)
        if sample.totals.missing.get(variable.staged):
            incomplete.append(variable.staged)
    return Features(tuple(numbers), tuple(incomplete), tuple(factors))


def _variable_labels(variables: Sequence[Variable]) -> dict[str, list[Any]]:
    """The columns `variable` and `level`, for each of the k. A number has no level."""
    labels: dict[str, list[Any]] = {"variable": [], "level": []}
    for variable in variables:
        levels = [None] if variable.levels is None else variable.levels
        for level in levels:
            labels["variable"].append(variable.name)
            labels["level"].append(level)
    return labels


def mean_rows(measurement: Measurement, inference: Inference) -> list[Row]:
    """The rows of `ca_moments`. A corrected mean is clipped to its variable's range."""
    of_groups = inference.for_kind("groups")
    of_slopes = replace(inference.for_kind("smooth"), bias_correct=False)
    p_outcomes: Array | None = None
    for scores in measurement.named("trait_scores"):
        p_outcomes = adjusted_p_values(scores, inference.seed)
    rows = []
    for *means, slope in measurement.side_by_side("most", "least", "diff", "slope"):
        most, least, diff = map(of_groups.summarise, means)
        slopes = of_slopes.summarise(slope)
        details: _VariableDetails = slope.details
        smallest, largest = details.ranges
        clipped_diff = _clipped(diff, smallest - largest, largest - smallest)
        diff_reach = of_groups.pointwise_critical * diff.se
        slope_reach = of_slopes.pointwise_critical * slopes.se

        p_joint = of_groups.joint_p_values(diff.z, diff.statistics)
        p_slope = of_slopes.joint_p_values(slopes.z, slopes.statistics)
        # A variable that parts the groups perfectly differs alike in every draw.
        is_certain = (diff.se == 0) & (np.abs(diff.raw) > _DIFFERENCE_ROUNDING * details.sd)
        rows += as_rows(
            **slope.labels,
            most=_clipped(most, smallest, largest),
            most_se=most.se,
            least=_clipped(least, smallest, largest),
            least_se=least.se,
            diff=clipped_diff,
            diff_se=diff.se,
            p_pointwise=of_groups.pointwise_p_values(diff),
            p_category=_p_values_by_variable(diff, slope.labels["variable"], of_groups),
            p_joint=p_joint,
            diff_lower=clipped_diff - diff_reach,
            diff_upper=clipped_diff + diff_reach,
            sd=details.sd,
            slope=slopes.raw,
            slope_se=slopes.se,
            p_slope=p_slope,
            p_robust=np.maximum(np.where(is_certain, 0, p_joint), p_slope),
            slope_lower=slopes.raw - slope_reach,
            slope_upper=slopes.raw + slope_reach,
            most_plain=most.raw,
            least_plain=least.raw,
            imputation_share=slopes.imputation_share,
            p_outcomes=p_outcomes,
        )
    return rows


def _p_values_by_variable(diff: Estimates, variables: Sequence[str], inference: Inference) -> Array:
    """(k,): each difference's p-value, adjusted for all levels of its variable."""
    names, statistics = np.array(variables, object), diff.statistics
    p_values = np.empty(len(names))
    for name in set(variables):
        is_level = names == name
        p_values[is_level] = inference.joint_p_values(diff.z[:, is_level], statistics[is_level])
    return p_values


def _clipped(estimates: Estimates, low: Array, high: Array) -> Array:
    return np.minimum(np.maximum(estimates.centre, low), high)
