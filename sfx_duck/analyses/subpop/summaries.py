"""Each variable's minimum, quartiles, mean and maximum in the estimated groups.

One pass takes the totals, and also brings the groups' numbers into memory, where their quartiles
are found. If they are too many, the quartiles are selected in further passes. A level's indicator
is 0 or 1, so all of its summaries follow from the level's weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.cut import Cut
from sfx_duck.effects.quantiles import WeightedSeries, levels_for, present_values, sorted_quantiles
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import CappedList, Maximum
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable

SUMMARIES = ("min", "q1", "median", "mean", "q3", "max")
_QUARTILES = levels_for((0.25, 0.5, 0.75))

KEPT_VALUES = 32_000_000  # the most numbers that all groups together bring into memory
_ROOM_FOR_TIES = 1.1  # a group may keep so many times the rows that its share suggests


class GroupSummaries(NamedTuple):
    values: Array  # (SUMMARIES, numbers and levels): NaN where the group has no value
    weight: float  # of the whole group


@dataclass(frozen=True, eq=False)
class Group:
    """One population's least or most affected, as estimated."""

    index: int  # of the population
    side: int
    population: Population
    effects: Effects
    cut: Cut

    def rows(self, batch: Batch) -> tuple[Batch, Array]:
        """Its rows of positive weight, and their weights."""
        members = batch.cached(self.population.pick)
        is_inside = self.cut.inside(members.cached(self.effects)[None])[self.side, 0]
        # Under `qr` a row counts once for each of its units in the group.
        units = self.effects.units_per_row(is_inside)
        rows = np.flatnonzero(np.logical_and(units, members.weight))
        return members.take(rows), units[rows] * members.weight[rows]


class _Piece(NamedTuple):
    """A group's rows of one batch."""

    numbers: list[Array]  # each (rows,), as it is stored
    weights: Array


class _Totals(NamedTuple):
    """Over one group."""

    weight: float
    sums: Array  # (numbers,)
    weights: Array  # (numbers,): of the rows that have a value
    extremes: Maximum  # (2, numbers): minus the minimum, and the maximum
    level_weights: tuple[Array, ...]  # for each factor, (levels,)
    pieces: CappedList


@dataclass(frozen=True, eq=False)
class _Describer:
    """The tasks of the passes."""

    numbers: Sequence[Variable]
    factors: Sequence[Variable]
    most_kept: dict[int, int]  # rows of a group, by its population's index

    def series(self, batch: Batch, group: Group) -> WeightedSeries:
        """The numbers in the group's rows. A missing one has no weight."""
        rows, weights = group.rows(batch)
        return present_values(self._values(rows), weights)

    def totals(self, batch: Batch, group: Group) -> _Totals:
        rows, weights = group.rows(batch)
        values = self._values(rows)
        smallest = np.fmin.reduce(values, axis=1, initial=np.inf)
        largest = np.fmax.reduce(values, axis=1, initial=-np.inf)
        present = present_values(values, weights)
        level_weights = []
        for factor in self.factors:
            codes = rows.columns[factor.staged]
            cell_count = len(factor.levels or ())
            level_weights.append(np.bincount(codes[codes >= 0], weights[codes >= 0], cell_count))
        piece = _Piece([rows.columns.stored[number.staged] for number in self.numbers], weights)
        return _Totals(
            weight=weights.sum(),
            sums=np.einsum("ij,ij->i", *present),
            weights=present.weights.sum(axis=1),
            extremes=Maximum(np.array([-smallest, largest])),
            level_weights=tuple(level_weights),
            pieces=CappedList.of(piece, rows.size, self.most_kept[group.index]),
        )

    def _values(self, rows: Batch) -> Array:
        """(numbers, rows)"""
        values = [rows.columns[number.staged] for number in self.numbers]
        return np.array(values, float).reshape(len(values), rows.size)


def summarise_groups(
    sample: Sample, groups: Sequence[Group], variables: Sequence[Variable], u: float
) -> list[GroupSummaries]:
    """For each of the groups of share `u`. `sample` has the variables among its columns."""
    numbers = [variable for variable in variables if variable.levels is None]
    factors = [variable for variable in variables if variable.levels is not None]
    describer = _Describer(numbers, factors, _room_by_population(sample, groups, len(numbers), u))
    all_totals = dict(zip(groups, sample.rows.scan(describer.totals, groups), strict=True))
    all_quartiles = _find_quartiles(sample, describer, all_totals)

    summaries = []
    for group, totals in all_totals.items():
        of_numbers = iter(_number_summaries(totals, all_quartiles[group]).T)
        level_weights = iter(totals.level_weights)
        columns = []
        for variable in variables:
            if variable.levels is None:
                columns.append(next(of_numbers))
            else:
                columns.append(_level_summaries(next(level_weights)))
        summaries.append(GroupSummaries(np.column_stack(columns), totals.weight))
    return summaries


def _room_by_population(
    sample: Sample, groups: Sequence[Group], number_count: int, u: float
) -> dict[int, int]:
    """How many rows each group may keep: none, if all groups are unlikely to fit."""
    rows = {group.index: int(sample.totals.population_staged_rows[group.index]) for group in groups}
    share = KEPT_VALUES / ((number_count + 1) * 2 * sum(rows.values()))
    if share < _ROOM_FOR_TIES * u:
        share = 0
    return {index: int(share * count) for index, count in rows.items()}


def _find_quartiles(
    sample: Sample, describer: _Describer, all_totals: dict[Group, _Totals]
) -> dict[Group, Array]:
    """Each group's, as (numbers, 3)."""
    quartiles, not_kept = {}, []
    for group, totals in all_totals.items():
        if not describer.numbers:
            quartiles[group] = np.zeros((0, len(_QUARTILES)))
        elif totals.pieces.items is None:
            not_kept.append(group)
        else:
            quartiles[group] = _quartiles_in_memory(sample, totals.pieces.items)
    if not_kept:
        selector = QuantileSelector(sample.rows, describer.series, _QUARTILES)
        selected = selector.select(not_kept, lambda group: sample.population_pilot(group.index))
        quartiles |= zip(not_kept, selected, strict=True)
    return quartiles


def _quartiles_in_memory(sample: Sample, pieces: Sequence[_Piece]) -> Array:
    weights = np.concatenate([piece.weights for piece in pieces])

    def of_number(place: int) -> Array:
        values = np.concatenate([piece.numbers[place] for piece in pieces], dtype=float)
        is_missing = np.isnan(values)
        present = ~is_missing if is_missing.any() else slice(None)
        return sorted_quantiles(values[None, present], weights[None, present], _QUARTILES)[0]

    return np.array(list(sample.workers.map(of_number, range(len(pieces[0].numbers)))))


def _number_summaries(totals: _Totals, quartiles: Array) -> Array:
    """(SUMMARIES, numbers)"""
    extremes = totals.extremes.values
    negated_min, maximum = np.where(np.isfinite(extremes), extremes, np.nan)
    minimum = -negated_min + 0.0  # adding zero turns -0.0 into 0.0
    q1, median, q3 = quartiles.T
    return np.array([minimum, q1, median, ratio(totals.sums, totals.weights), q3, maximum])


def _level_summaries(weights: Array) -> Array:
    """(SUMMARIES, levels), of the indicators of a factor whose levels have these weights."""
    total = weights.sum()
    if not total > 0:
        return np.full((len(SUMMARIES), len(weights)), np.nan)
    # A quartile is 1 if the rows of the other levels, which come first, fall short of it.
    q1, median, q3 = total - weights < _QUARTILES[:, None] * total
    is_present = weights > 0
    is_alone = is_present & (is_present.sum() == 1)
    return np.array([is_alone, q1, median, weights / total, q3, is_present], float)
