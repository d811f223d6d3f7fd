"""The values of each variable at which its distribution functions are evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.effects.quantiles import WeightedSeries, levels_for, present_values
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import OptionError
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable

# Only the points between these quantiles of the variable set the width of its band.
_CENTRAL_RANGE = (0.02, 0.98)


class CdfGrid(NamedTuple):
    points: Array  # sorted and distinct
    is_central: Array  # flags for those from Q(0.02) to Q(0.98)


def find_grids(
    sample: Sample,
    indices: Sequence[int],
    variables: Sequence[Variable],
    probabilities: Sequence[float] | None,
) -> dict[int, list[CdfGrid]]:
    """By the index of each of these populations, a grid for each variable.

    Its points are the variable's distinct Q(p) in the population, for p in `probabilities`.
    Without those, they are all of its distinct values.
    """
    names = [variable.staged for variable in variables]
    populations = sample.populations

    def values_of(batch: Batch, index: int) -> WeightedSeries:
        members = batch.cached(populations[index].pick)
        return present_values(np.stack([members.columns[name] for name in names]), members.weight)

    levels = levels_for([*_CENTRAL_RANGE, *(probabilities or ())])
    selector = QuantileSelector(sample.rows, values_of, levels)
    all_quantiles = selector.select(indices, pilot_of=sample.population_pilot)

    grids: dict[int, list[CdfGrid]] = {}
    for index, by_variable in zip(indices, all_quantiles, strict=True):
        grids[index] = []
        for variable, (low, high, *quantiles) in zip(variables, by_variable, strict=True):
            if probabilities:
                points = np.unique(quantiles)
                points = points[~np.isnan(points)]
            else:
                points = _distinct_values(sample, populations[index], variable)
            grids[index].append(CdfGrid(points, (low <= points) & (points <= high)))
    return grids


def _distinct_values(sample: Sample, population: Population, variable: Variable) -> Array:
    def distinct_in(batch: Batch) -> _DistinctValues:
        members = batch.cached(population.pick)
        return _DistinctValues(members.columns[variable.staged][members.weight > 0])

    values = sample.rows.sum(distinct_in).values
    if len(values) > limits.GRID_POINTS:
        raise OptionError(
            f"{variable.name!r} has more than {limits.GRID_POINTS:,} distinct values. "
            "Leave grid out to use its percentiles, or round the variable."
        )
    return values


class _DistinctValues:
    """Adds up over batches. It keeps one value more than the limit, which shows an excess."""

    def __init__(self, values: Array) -> None:
        self.values = np.unique(values[~np.isnan(values)])[: limits.GRID_POINTS + 1]

    def __add__(self, other: _DistinctValues) -> _DistinctValues:
        return _DistinctValues(np.concatenate([self.values, other.values]))
