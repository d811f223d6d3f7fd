"""The table `arms`: which arm is highest on average, and is it clearly above the others?

All comparisons come from one set of draws, so the difference of any two arms has draws too, even
if no comparison is between those two. The highest arm is chosen after seeing the data. So its lead
is judged within the family of all pairs, by the largest |t| among them in each draw: Tukey's
method, with the draws in place of his normal law. The chance that any interval misses is then
about alpha, whichever arms are really equal.

Draws understate the error where a few rows or clusters decide the fit. So each pair's error is
widened as much as the robust interval of the table `ape` widens the averages that it is made of.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.analyses.measurement import Row
from sfx_duck.arrays import Array
from sfx_duck.tables.arms import Arms, Step
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity


@dataclass(frozen=True)
class ComparedAverage:
    """One comparison's average effects."""

    draws: Quantity  # (draws + 1, populations)
    rows: Sequence[Row]  # of the table `ape`, for the same populations


def can_rank(arms: Arms, scale: str) -> bool:
    """Averages of ratios neither add up nor turn round, so each must start from the reference."""
    if arms.unlinked:
        return False
    if scale == "difference":
        return True
    routes = [arms.routes[name] for name in arms.names[1:]]
    return all(route == [Step(route[0].comparison, 1)] for route in routes)


def arm_rows(arms: Arms, averages: Sequence[ComparedAverage], inference: Inference) -> list[Row]:
    """A row for each population and arm. `averages` has an entry for each comparison."""
    inference = replace(inference.for_kind("smooth"), bias_correct=False).by_root_mean_square()
    signs = np.zeros((len(arms.names), len(averages)))  # each arm as a sum of comparisons
    for arm, name in enumerate(arms.names):
        for comparison, sign in arms.routes[name]:
            signs[arm, comparison] = sign

    rows = []
    for place, first_row in enumerate(averages[0].rows):
        effects = _of_population(averages, place)
        robust_rows = [average.rows[place] for average in averages]
        gaps = _Gaps.of(effects, signs, _widening(effects, robust_rows, inference), inference)
        heights = signs @ effects.values[0]
        order = np.argsort(-heights, kind="stable").tolist()
        highest, lowest = order[0], order[-1]
        for arm, name in enumerate(arms.names):
            gap, reach = heights[arm] - heights[highest], gaps.reach[arm, highest]
            rows.append(
                {
                    "population": first_row["population"],
                    "arm": name,
                    "reference": arms.reference,
                    "estimate": heights[arm],
                    "rank": 1 + order.index(arm),
                    "gap": gap,
                    "se": gaps.se[arm, highest],
                    "lower": gap - reach,
                    "upper": gap + reach,
                    "p_value": gaps.p_values[arm, highest],
                    "p_lowest": gaps.p_values[arm, lowest],
                }
            )
    return rows


def _of_population(averages: Sequence[ComparedAverage], place: int) -> Quantity:
    """(draws + 1, comparisons)"""
    quantities = [average.draws for average in averages]
    values = np.stack([quantity.values[..., place] for quantity in quantities], axis=-1)
    by_implicate = [
        quantity.implicates[..., place]
        for quantity in quantities
        if quantity.implicates is not None
    ]
    implicates = np.stack(by_implicate, axis=-1) if by_implicate else None
    return Quantity("ape", values, {}, implicates=implicates)


def _widening(effects: Quantity, robust_rows: Sequence[Row], inference: Inference) -> Array:
    """(comparisons,): each robust interval's width over that of the draws, or 1 without one."""
    ends = np.array([[row["robust_lower"], row["robust_upper"]] for row in robust_rows], float)
    plain_width = 2 * inference.pointwise_critical * inference.summarise(effects).se
    ratios = (ends[:, 1] - ends[:, 0]) / np.where(plain_width > 0, plain_width, np.nan)
    return np.where(ratios > 0, ratios, 1)


@dataclass(frozen=True)
class _Gaps:
    """Of the difference between any two arms. Each is (arms, arms), with NaN on its diagonal."""

    se: Array
    reach: Array  # half the width of its interval
    p_values: Array

    @classmethod
    def of(cls, effects: Quantity, signs: Array, widening: Array, inference: Inference) -> _Gaps:
        first, second = np.array(list(itertools.combinations(range(len(signs)), 2))).T
        contrasts = (signs[second] - signs[first]).T  # (comparisons, pairs)
        differences = replace(
            effects,
            values=effects.values @ contrasts,
            implicates=None if effects.implicates is None else effects.implicates @ contrasts,
            size=np.nanmax(np.abs(effects.values)),
        )
        estimates = inference.summarise(differences)
        pair_widening = (np.abs(contrasts) * widening[:, None]).max(axis=0)
        reach = inference.uniform_critical(estimates.z) * estimates.se * pair_widening
        p_values = inference.joint_p_values(estimates.z, estimates.statistics / pair_widening)

        matrices = np.full((3, len(signs), len(signs)), np.nan)
        matrices[:, first, second] = matrices[:, second, first] = estimates.se, reach, p_values
        return cls(*matrices)
