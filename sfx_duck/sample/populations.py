"""The populations whose effects are summarised.

The model is fitted to all rows, and its effects are summarised for each population. A population
is a subgroup (a predicate) crossed with a group (one combination of the `by` columns' values).
Without `subgroup` and `by` there is one population, which holds everyone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column, level_name
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import DataError, OptionError, counted, listing
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sqltext import literal

EVERYONE = "all"
SMALLEST_POPULATION = 5  # rows
_MOST_LISTED = 20  # small populations that a message names
_MOST_SCANNED = 4  # values of a `by` column that SQL tests one after another


@dataclass(frozen=True)
class Population:
    """One population, and how to find its rows in a batch or in the source."""

    label: str
    predicate: str | None  # the staged column that is 1 in its subgroup
    group: tuple[str, int] | None  # the staged column of group codes, and its group's code
    sql: str  # the condition on the source's columns

    def rows(self, batch: Batch) -> Array | slice:
        """The indices of its rows in a batch, or a slice of all rows."""
        if self.group is None:
            if not self.predicate:
                return slice(None)
            return np.flatnonzero(batch.columns[self.predicate])
        code_column, code = self.group
        order, sorted_codes = batch.cached(_SortByCode(code_column))
        # The bounds have the codes' type, so that searchsorted need not convert all the codes.
        bounds = np.array([0, 1], sorted_codes.dtype) + code
        start, stop = np.searchsorted(sorted_codes, bounds)
        rows = order[start:stop]
        if self.predicate:
            return rows[batch.columns[self.predicate][rows] != 0]
        return rows

    def pick(self, batch: Batch) -> Batch:
        """Its rows of a batch, as a batch."""
        rows = self.rows(batch)
        return batch if isinstance(rows, slice) else batch.take(rows)


@dataclass(frozen=True)
class _SortByCode:
    """Gives the order that sorts a batch by group code, and the sorted codes.

    Equal instances share an entry in the batch's cache, so one sort serves all groups.
    """

    code_column: str

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        codes = batch.columns[self.code_column]
        order = np.argsort(codes, kind="stable")
        return order, codes[order]


@dataclass(frozen=True)
class _Group:
    """One combination of the `by` columns' values."""

    code: int
    label: str
    condition: str  # in SQL
    first_value: Any  # of the first `by` column


def read_subgroups(resolver: Resolver, subgroup: Any) -> dict[str, Column]:
    """The `subgroup` option, a predicate or {label: predicate}, as boolean columns by label."""
    if subgroup is None:
        return {}
    has_labels = isinstance(subgroup, Mapping)
    predicates = subgroup if has_labels else {EVERYONE: subgroup}
    _check_population_count(len(predicates))
    distinct_labels = {str(label) for label in predicates}
    if not predicates or len(distinct_labels) < len(predicates):
        raise OptionError(
            "subgroup must be a predicate, or {label: predicate} with distinct labels."
        )
    columns = {}
    for label, predicate in predicates.items():
        role = f"subgroup {label!r}" if has_labels else "subgroup"
        column = resolver.expression(predicate, role)
        if column.type != "BOOLEAN":
            raise OptionError(
                f"{role} must be true or false for each row, but {column.name!r} is "
                f"{column.type.split('(')[0]}. Write a comparison, such as '{column.name} = 1'."
            )
        columns[str(label)] = column
    return columns


def read_populations(
    selection: Selection,
    subgroups: dict[str, Column],
    by: list[Column],
    staged: StagedColumnsBuilder,
) -> list[Population]:
    """Each subgroup crossed with each group. The columns that find them are added to `staged`."""
    subgroup_populations = _subgroup_populations(selection, subgroups, staged)
    if not by:
        return subgroup_populations
    groups = _read_groups(selection, by)
    _check_population_count(len(groups) * len(subgroup_populations))
    code_column = staged.add(f"CAST({_group_code_sql(by[0], groups)} AS SMALLINT)", "by")
    populations = []
    for subgroup in subgroup_populations:
        prefix = "" if subgroup.label == EVERYONE else f"{subgroup.label}, "
        for group in groups:
            populations.append(
                Population(
                    label=prefix + group.label,
                    predicate=subgroup.predicate,
                    group=(code_column, group.code),
                    sql=f"({subgroup.sql} AND coalesce({group.condition}, FALSE))",
                )
            )
    return populations


def _subgroup_populations(
    selection: Selection, subgroups: dict[str, Column], staged: StagedColumnsBuilder
) -> list[Population]:
    if not subgroups:
        return [Population(EVERYONE, predicate=None, group=None, sql="TRUE")]
    populations = []
    for label, column in subgroups.items():
        _check_text_comparisons(selection, column, label)
        condition = f"coalesce({column.sql}, FALSE)"
        flag_column = staged.add(f"CAST({condition} AS TINYINT)", label)
        populations.append(Population(label, predicate=flag_column, group=None, sql=condition))
    return populations


def _check_text_comparisons(selection: Selection, predicate: Column, label: str) -> None:
    """Run a predicate that reads text on a few rows, to explain a failure.

    Text that is compared with a number fails only once rows are read, and the database's message
    names no column.
    """
    types = selection.engine.source.types
    text_columns = [name for name in predicate.reads if Column(name, "", types[name]).is_text]
    if not text_columns or predicate.windows:
        return
    try:
        query = selection.select([f"{predicate.sql} AS flag"])
        selection.engine.fetch(f"{query} LIMIT 100")
    except DataError as error:
        subject = "The subgroup" if label == EVERYONE else f"The subgroup {label!r}:"
        raise DataError(
            f"{subject} {predicate.definition!r:.200} cannot be computed. It reads the text of "
            f"{listing(dict.fromkeys(text_columns))}, which has no numeric codes: compare that "
            f"with a level in 'single quotes'. {error}"
        ) from error


def _read_groups(selection: Selection, by: list[Column]) -> list[_Group]:
    """Each combination of values that occurs, in level order with NULL last."""
    combinations = selection.distinct([column.key for column in by], limits.POPULATIONS + 1)
    _check_population_count(len(combinations))
    level_orders = []
    for index, column in enumerate(by):
        levels = {values[index] for values in combinations} - {None}
        level_orders.append([*column.ordered(levels), None])

    def ranks(values: tuple[Any, ...]) -> list[int]:
        return [order.index(value) for order, value in zip(level_orders, values, strict=True)]

    combinations.sort(key=ranks)
    return [_group(code, by, values) for code, values in enumerate(combinations)]


def _group(code: int, by: list[Column], values: tuple[Any, ...]) -> _Group:
    labels, conditions = [], []
    for column, value in zip(by, values, strict=True):
        if value is None:
            labels.append(f"{column.name} IS NULL")
            conditions.append(f"{column.key} IS NULL")
        else:
            labels.append(f"{column.name}={level_name(value)}")
            conditions.append(f"{column.key} = {literal(value)}")
    return _Group(code, ", ".join(labels), " AND ".join(conditions), values[0])


def _group_code_sql(first_column: Column, groups: list[_Group]) -> str:
    """SQL for the code of each row's group.

    A binary search on the first `by` column spares each row a comparison with every group. Text
    is not searched that way, because its order would depend on the collation.
    """
    values = sorted({group.first_value for group in groups} - {None})
    if len(values) <= _MOST_SCANNED or isinstance(values[0], str):
        cases = " ".join(f"WHEN {group.condition} THEN {group.code}" for group in groups)
        return f"CASE {cases} END"
    middle = values[len(values) // 2]
    below, others = [], []
    for group in groups:
        if group.first_value is not None and group.first_value < middle:
            below.append(group)
        else:
            others.append(group)
    return (
        f"CASE WHEN {first_column.key} < {literal(middle)} "
        f"THEN {_group_code_sql(first_column, below)} "
        f"ELSE {_group_code_sql(first_column, others)} END"
    )


def large_enough(populations: Sequence[Population], sizes: Array) -> tuple[list[int], Notes]:
    """The indices of the populations that can be summarised, and a note on the others.

    `sizes` is (populations,): each one's complete rows of positive weight.
    """
    large_indices, small_ones = [], []
    for index, size in enumerate(sizes):
        if size < SMALLEST_POPULATION:
            small_ones.append(f"{populations[index].label!r} has {size}")
        else:
            large_indices.append(index)
    if not small_ones:
        return large_indices, ()

    listed = ", ".join(small_ones[:_MOST_LISTED])
    if len(sizes) == 1:
        raise _too_small(populations[0], int(sizes[0]))
    if not large_indices:
        raise DataError(
            f"No population has {SMALLEST_POPULATION} rows: {listed}. Use wider groups."
        )
    if len(small_ones) > _MOST_LISTED:
        listed += f", and {len(small_ones) - _MOST_LISTED} more"
    note = Note(
        f"Populations of fewer than {SMALLEST_POPULATION} rows are too small to summarise, "
        f"and are left out: {listed}."
    )
    return large_indices, (note,)


def _too_small(population: Population, size: int) -> DataError:
    subject = "table" if population.predicate is None else "subgroup"
    fault = "is too small" if size else "is empty"
    return DataError(
        f"The {subject} {fault}: it has {counted(size, 'complete row')} of positive weight, and "
        f"needs {SMALLEST_POPULATION}. Check its condition, and the spelling of values in it."
    )


def _check_population_count(count: int) -> None:
    if count > limits.POPULATIONS:
        raise OptionError(
            f"subgroup and by make more than {limits.POPULATIONS} populations. "
            "Group the values of the by columns first."
        )
