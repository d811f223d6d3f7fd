"""Classification by distribution: each variable's CDF in the two groups, in every draw.

Noise in the coefficients also decides who is in a group. So with each CDF comes how far it would
move if the truth were a sparser model that the data cannot rule out. The robust band uses that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.analyses.ca.cdf_grids import CdfGrid, find_grids
from sfx_duck.analyses.classification import Classification
from sfx_duck.analyses.measurement import Measurement
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.cut import LEAST, MOST, SIDES
from sfx_duck.effects.features import CodedVariable, Features
from sfx_duck.effects.groups import Groups, GroupSizes
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.quantiles import present_values, sorted_quantiles, tail_levels
from sfx_duck.effects.sparser_models import sparser_models
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.quantity import Quantity

# A sparser model whose group differs by a smaller share would move a band only by the chance of
# the subsample.
_NOTABLE_CHANGE = 0.1
# A curve hardly depends on which faint term is real, but the groups' members do.
_RIVAL_TERMS = 16
_TIE_TOLERANCE = 1e-9  # of a sparser model's effects, as a share of the largest fitted one


class CdfDetails(NamedTuple):
    """The `details` of one group's CDF."""

    is_central: Array  # (points,): above zero for the points that set the width of the band
    shifts: Array  # (2, points): the least and the most that sparser models move the CDF
    effective_rows: float  # Kish's effective size of the group


def measure_cdfs(
    implicate: Implicate, classification: Classification, probabilities: Sequence[float] | None
) -> Measurement:
    """For each population and variable, `most_cdf` and `least_cdf`, each (draws + 1, points).

    F_b(t) = sum_i w_bi * 1{z_i <= t} / sum_i w_bi over draw b's own group. The points t are the
    distinct Q(p) of z in the population, for p in `probabilities`, or else all values of z.
    """
    groups, sample = classification.groups, classification.sample
    variables = classification.variables
    # Implicates are pooled point by point, so they must share their grids.
    key = ("grids", *sample.staged.sql.values(), *variables, probabilities, *groups.indices)
    grids = implicate.shared_choice(
        key, lambda: find_grids(sample, groups.indices, variables, probabilities)
    )
    features = {index: _grid_features(variables, grids[index]) for index in grids}

    quantities, sizes = [], {}
    for index, sums in groups.sums(sample, features).items():
        sizes[index] = groups.sizes(index, group_weights=sums[:, 0, 0])
        quantities += _population_cdfs(
            classification, index, grids[index], features[index], sums, sizes[index]
        )
    return classification.measurement(quantities, sizes)


def _grid_features(variables: Sequence[Variable], grids: Sequence[CdfGrid]) -> Features:
    """For each variable, a cell up to each point, and one above the last."""
    coded = []
    for variable, grid in zip(variables, grids, strict=True):
        coded.append(CodedVariable(variable.staged, len(grid.points) + 1, grid.points))
    return Features(coded=tuple(coded))


def _population_cdfs(
    classification: Classification,
    index: int,
    grids: Sequence[CdfGrid],
    features: Features,
    sums: Array,
    sizes: GroupSizes,
) -> list[Quantity]:
    """From one population's (2 sides, draws + 1, features) sums."""
    fitted = classification.groups.fitted
    subsample = fitted.unit_subsample(index, classification.sample)
    all_shifts = _sparser_shifts(classification.groups, subsample, features)
    efficiency = subsample.effective_rows / subsample.count.sum()
    effective_rows = efficiency * fitted.totals.population_rows[index]

    quantities = []
    by_variable = zip(
        classification.variables, grids, features.shares(sums), all_shifts, strict=True
    )
    for variable, grid, cell_shares, shifts in by_variable:
        if not len(grid.points):
            continue
        labels = {
            "population": fitted.label(index),
            "variable": variable.name,
            "value": grid.points,
        }
        for side in (MOST, LEAST):
            cdf = np.cumsum(cell_shares[side], axis=1)[:, :-1]
            group_rows = effective_rows * sizes.columns[f"{SIDES[side]}_share"]
            details = CdfDetails(grid.is_central, shifts[side], group_rows)
            quantities.append(Quantity(f"{SIDES[side]}_cdf", cdf, labels, 1.0, details))
    return quantities


def _sparser_shifts(groups: Groups, subsample: Batch, features: Features) -> list[Array]:
    """For each variable, (2 sides, 2, points): the least and the most that its CDFs move.

    They move from the fitted groups to those of each sparser model, all within the subsample.
    """
    fitted, weights = groups.fitted, subsample.weight
    # Model 0 is the fitted one.
    models = np.vstack([fitted.effects.beta[:1], sparser_models(fitted, subsample, _RIVAL_TERMS)])
    effects = fitted.effects.under(subsample, models)
    thresholds = sorted_quantiles(*present_values(effects, weights), tail_levels(groups.u))
    tolerance = _TIE_TOLERANCE * np.abs(effects[0]).max()
    is_least = effects <= thresholds[:, :1] + tolerance
    is_most = effects >= thresholds[:, 1:] - tolerance
    inside = np.stack([is_least, is_most])  # (2 sides, models, units)

    inside_fitted = inside[:, :1]
    changed_share = ratio((inside != inside_fitted) @ weights, inside_fitted @ weights)
    is_notable = changed_share > _NOTABLE_CHANGE
    sums = np.stack([features.sums(subsample, side * weights) for side in inside])

    shifts = []
    for cell_shares in features.shares(sums):
        cdfs = np.cumsum(cell_shares, axis=2)[..., :-1]
        moves = np.where(is_notable[..., None], np.nan_to_num(cdfs - cdfs[:, :1]), 0.0)
        shifts.append(np.stack([moves.min(axis=1), moves.max(axis=1)], axis=1))
    return shifts
