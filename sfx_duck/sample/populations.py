"""The populations whose effects are summarised: subgroups, crossed with `by` columns."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column, level_name
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import DataError, OptionError, counted, listing
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import ColumnList
from sfx_duck.sqltext import literal

EVERYONE = "all"
SMALLEST_POPULATION = 5


@dataclass(frozen=True)
class Population:
    label: str
    predicate: str | None  # a staged column of flags
    group: tuple[str, int] | None  # a staged column of codes, and this population's code
    sql: str  # the condition on the source's columns

    def rows(self, batch: Batch) -> Array | slice:
        """Where its rows are in a batch."""
        if self.group is None:
            flags = batch.columns[self.predicate] if self.predicate else None
            return slice(None) if flags is None else np.flatnonzero(flags)
        order, codes = batch.cached(_Sorted(self.group[0]))
        start, stop = np.searchsorted(codes, np.array([0, 1], codes.dtype) + self.group[1])
        rows = order[start:stop]
        return rows[batch.columns[self.predicate][rows] != 0] if self.predicate else rows

    def pick(self, batch: Batch) -> Batch:
        rows = self.rows(batch)
        return batch if isinstance(rows, slice) else batch.take(rows)


@dataclass(frozen=True)
class _Sorted:
    """One sort serves all groups of a batch."""

    codes: str

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        order = np.argsort(batch.columns[self.codes], kind="stable")
        return order, batch.columns[self.codes][order]


def read_subgroups(resolver: Resolver, subgroup: Any) -> dict[str, Column]:
    if subgroup is None:
        return {}
    given = subgroup if isinstance(subgroup, Mapping) else {EVERYONE: subgroup}
    _check_count(len(given))
    if not given or len({str(label) for label in given}) < len(given):
        raise OptionError(
            "subgroup must be a predicate, or {label: predicate} with distinct labels."
        )
    predicates = {}
    for label, predicate in given.items():
        role = f"subgroup {label!r}" if given is subgroup else "subgroup"
        column = predicates[str(label)] = resolver.expression(predicate, role)
        if column.type != "BOOLEAN":
            raise OptionError(
                f"{role} must be true or false for each row, but {column.name!r} is "
                f"{column.type.split('(')[0]}. Write a comparison, such as '{column.name} = 1'."
            )
    return predicates


def read_populations(
    selection: Selection, subgroups: dict[str, Column], by: list[Column], staged: ColumnList
) -> list[Population]:
    flags = {label: f"coalesce({column.sql}, FALSE)" for label, column in subgroups.items()}
    for label, column in subgroups.items():
        _try_out(selection, column, label)
    singles = [
        Population(label, staged.add(f"CAST({flag} AS TINYINT)", label), None, flag)
        for label, flag in flags.items()
    ] or [Population(EVERYONE, None, None, "TRUE")]
    if not by:
        return singles
    groups = _groups(selection, by)
    _check_count(len(groups) * len(singles))
    codes = staged.add(f"CAST({_code_sql(by, list(enumerate(groups)))} AS SMALLINT)", "by")
    return [
        Population(
            name if single.label == EVERYONE else f"{single.label}, {name}",
            single.predicate,
            (codes, code),
            f"({single.sql} AND coalesce({condition}, FALSE))",
        )
        for single, (code, (name, condition, _)) in itertools.product(singles, enumerate(groups))
    ]


def _try_out(selection: Selection, predicate: Column, label: str) -> None:
    """Text that is compared with a number fails only once rows are read, and names no column."""
    types = selection.engine.source.types
    text = [name for name in predicate.reads if Column(name, "", types[name]).is_text]
    if not text or predicate.windows:
        return
    try:
        selection.engine.fetch(f"{selection.select([f'{predicate.sql} AS flag'])} LIMIT 100")
    except DataError as error:
        what = "The subgroup" if label == EVERYONE else f"The subgroup {label!r}:"
        raise DataError(
            f"{what} {predicate.definition!r:.200} cannot be computed. It reads the text of "
            f"{listing(dict.fromkeys(text))}, which has no numeric codes: compare that with a "
            f"level in 'single quotes'. {error}"
        ) from error


class _Combination(NamedTuple):
    label: str
    condition: str
    first: Any  # its value of the first column


def _code_sql(by: list[Column], groups: list[tuple[int, _Combination]]) -> str:
    """Halving spares each row a comparison with every group. Text would depend on collation."""
    values = sorted({group.first for _, group in groups} - {None})
    if len(values) <= 4 or isinstance(values[0], str):
        cases = " ".join(f"WHEN {group.condition} THEN {code}" for code, group in groups)
        return f"CASE {cases} END"
    middle = values[len(values) // 2]
    low = [(code, g) for code, g in groups if g.first is not None and g.first < middle]
    rest = [(code, g) for code, g in groups if g.first is None or g.first >= middle]
    return (
        f"CASE WHEN {by[0].key} < {literal(middle)} THEN {_code_sql(by, low)} "
        f"ELSE {_code_sql(by, rest)} END"
    )


def _groups(selection: Selection, by: list[Column]) -> list[_Combination]:
    """Each combination of values, in level order with NULL last."""
    found = selection.distinct([column.key for column in by], limits.POPULATIONS + 1)
    _check_count(len(found))
    orders = [
        [*column.ordered({values[at] for values in found} - {None}), None]
        for at, column in enumerate(by)
    ]
    found.sort(key=lambda values: [o.index(v) for o, v in zip(orders, values, strict=True)])
    groups = []
    for values in found:
        parts = [
            (f"{column.name} IS NULL", f"{column.key} IS NULL")
            if value is None
            else (f"{column.name}={level_name(value)}", f"{column.key} = {literal(value)}")
            for column, value in zip(by, values, strict=True)
        ]
        labels, conditions = zip(*parts, strict=True)
        groups.append(_Combination(", ".join(labels), " AND ".join(conditions), values[0]))
    return groups


def large_enough(populations: Sequence[Population], sizes: Array) -> tuple[list[int], Notes]:
    """The places of the populations that can be summarised."""
    small = [at for at, size in enumerate(sizes) if size < SMALLEST_POPULATION]
    found = ", ".join(f"{populations[at].label!r} has {sizes[at]}" for at in small[:20])
    if len(small) == len(sizes):
        if len(sizes) > 1:
            raise DataError(
                f"No population has {SMALLEST_POPULATION} rows: {found}. Use wider groups."
            )
        what = "table" if populations[0].predicate is None else "subgroup"
        raise DataError(
            f"The {what} {'is empty' if not sizes[0] else 'is too small'}: it has "
            f"{counted(int(sizes[0]), 'complete row')} of positive weight, and needs "
            f"{SMALLEST_POPULATION}. Check its condition, and the spelling of values in it."
        )
    more = f", and {len(small) - 20} more" if len(small) > 20 else ""
    note = Note(
        f"Populations of fewer than {SMALLEST_POPULATION} rows are too small to summarise, "
        f"and are left out: {found}{more}."
    )
    return [at for at in range(len(sizes)) if at not in small], (note,) if small else ()


def _check_count(count: int) -> None:
    if count > limits.POPULATIONS:
        raise OptionError(
            f"subgroup and by make more than {limits.POPULATIONS} populations. "
            "Group the values of the by columns first."
        )
