"""Multiple imputations, long or side by side, as one table for each implicate."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.engine.base import Engine, Source
from sfx_duck.errors import DataError, OptionError, listing
from sfx_duck.sample.columns.missing import all_present
from sfx_duck.sample.columns.patterns import chosen_names, is_pattern
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import POSITION, literal, quote

_TEXT_OR_NAME = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""")


@dataclass(frozen=True)
class Imputations:
    labels: Sequence[str]
    column: Column | None  # numbers the implicates of a long table
    values: Sequence[Any]  # its value in each
    side_by_side: Mapping[str, Sequence[Column]]

    @property
    def recorded(self) -> str | Mapping[str, list[str]]:
        named = {name: [own.name for own in columns] for name, columns in self.side_by_side.items()}
        return self.column.name if self.column else named

    def in_source_terms(self, sql: str, number: int) -> str:
        """With one implicate's own columns in place of the names that stand for them."""
        own = {quote(name): columns[number].sql for name, columns in self.side_by_side.items()}
        return _TEXT_OR_NAME.sub(lambda found: own.get(found[0], found[0]), sql)


class _View:
    """An engine whose source is one implicate or, for learning levels and knots, all of them."""

    def __init__(self, engine: Engine, imputations: Imputations, number: int | None) -> None:
        self.engine, self.imputations, self._number = engine, imputations, number
        shadowed = {name.lower() for name in imputations.side_by_side}
        self._plain = {n: t for n, t in engine.source.types.items() if n.lower() not in shadowed}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    @property
    def source(self) -> Source:
        source, named = self.engine.source, self.imputations.side_by_side
        types = self._plain | {name: _widest(columns).type for name, columns in named.items()}
        return replace(source, sql=self._rows(source.sql, []), types=types)

    def positioned(self) -> str:
        """Rows of a long table are matched by their place within their implicate."""
        place = f"row_number() OVER (ORDER BY {POSITION})" if self.imputations.column else POSITION
        return self._rows(self.engine.positioned(), [f"{place} AS {POSITION}"])

    def require(self, columns: Iterable[str]) -> None:
        own = self.imputations
        needed = [c for listed in own.side_by_side.values() for c in listed] + [own.column]
        plain = [name for name in columns if name in self._plain]
        self.engine.require([*plain, *(column.name for column in needed if column)])

    def _rows(self, sql: str, more: list[str]) -> str:
        own, queries = self.imputations, []
        for at in range(len(own.labels)) if self._number is None else [self._number]:
            items = [f"{listed[at].sql} AS {quote(n)}" for n, listed in own.side_by_side.items()]
            where = f" WHERE {own.column.key} = {literal(own.values[at])}" if own.column else ""
            listed = ", ".join([*map(quote, self._plain), *items, *more])
            queries.append(f"SELECT {listed} FROM ({sql}) AS implicate{where}")
        return " UNION ALL ".join(queries)


def _widest(columns: Sequence[Column]) -> Column:
    return next((own for own in columns if own.is_float), columns[0])


def first_implicate(engine: Engine, given: str | Mapping[str, Any] | None) -> Engine:
    if given is None:
        return engine
    resolver = Resolver(engine)
    own = _long(resolver, given) if isinstance(given, str) else _side_by_side(resolver, given)
    if not 2 <= len(own.labels) <= limits.IMPLICATES:
        found = len(own.labels) if len(own.labels) < 2 else "more"
        raise OptionError(
            f"imputations must give 2 to {limits.IMPLICATES} implicates, but {given!r:.80} gives "
            f"{found}. Name the column that numbers them, or a pattern for whole column names."
        )
    return cast(Engine, _View(engine, own, 0))


def _long(resolver: Resolver, name: str) -> Imputations:
    column = resolver.column(name, "imputations")
    found = Selection(resolver.engine, (column,)).distinct([column.key], limits.IMPLICATES + 1)
    if (None,) in found:
        raise DataError(
            f"Some rows are in no implicate: {column.name!r} is missing. Filter them out first."
        )
    values = column.ordered(value for (value,) in found)
    return Imputations([f"{column.name}={level_name(own)}" for own in values], column, values, {})


def _side_by_side(resolver: Resolver, given: Mapping[str, Any]) -> Imputations:
    def by_number(name: str) -> list[Any]:
        return [int(own) if own.isdigit() else own for own in re.split(r"([0-9]+)", name)]

    named = {}
    for name, wanted in given.items():
        role = f"imputations of {name!r}"
        names = chosen_names(wanted, resolver.source_names, role)
        # By number, so that the implicates of two names pair up wherever their columns stand.
        names = sorted(set(names) - {name}, key=by_number) if is_pattern(wanted) else names
        columns = named[str(name)] = [resolver.column(own, role) for own in names]
        if len(set(columns)) < len(columns) or len({own.is_text for own in columns}) > 1:
            raise OptionError(
                f"The {role} must be different columns of one kind: {listing(names)}."
            )
    if len(counts := {len(columns) for columns in named.values()}) > 1:
        found = ", ".join(f"{name!r} has {len(columns)}" for name, columns in named.items())
        raise OptionError(f"Each name in imputations needs as many columns, but {found}.")
    first = next(iter(named.values()))
    return Imputations([own.name for own in first], None, range(counts.pop()), named)


def imputations_of(selection: Selection) -> Imputations | None:
    view: Any = selection.engine
    return view.imputations if isinstance(view, _View) else None


def _viewed(selection: Selection, number: int | None) -> Selection:
    view: Any = selection.engine
    return replace(selection, engine=cast(Engine, _View(view.engine, view.imputations, number)))


def stacked(selection: Selection) -> Selection:
    return _viewed(selection, None) if imputations_of(selection) else selection


def each_implicate(selection: Selection) -> list[Selection]:
    own = imputations_of(selection)
    return [_viewed(selection, at) for at in range(len(own.labels))] if own else [selection]


def check_alike(selection: Selection, needed: Sequence[Column], key: str) -> None:
    """Draws and effects are matched by key, so a key must be one person in all implicates."""
    if (own := imputations_of(selection)) is None:
        return
    sums = ["count(*)", f"sum({key} % 1000003)", f"sum(({key} % 10007) * ({key} % 10009))"]
    ordered = list(needed) if own.column and key == POSITION else []
    for column in ordered:
        value = column.number if column.reads_as_number else f"({column.identifier} % 1009)"
        sums += [f"sum({value} * {by})" for by in ("1", value, f"({key} % 997)")]
    found = [one.aggregate(sums, all_present(needed)) for one in each_implicate(selection)]
    if (odd := next((at for at, row in enumerate(found) if row[:3] != found[0][:3]), 0)) > 0:
        other = "as many other" if found[odd][0] == found[0][0] else f"{found[odd][0]:,}"
        raise DataError(
            f"The implicates have unlike rows: {own.labels[0]} has {found[0][0]:,} complete rows, "
            f"and {own.labels[odd]} has {other} ones. Each must hold the same people, under the "
            "same row_id if one is given. Filter out the unimputed data, and people with gaps."
        )
    values = np.array(found, float)[:, 3:].reshape(len(found), -1, 3)
    is_same = np.isclose(values, values[0], rtol=1e-9, atol=1e-9).all(axis=0)
    for column, (total, squares, placed) in zip(ordered, is_same, strict=True):
        if total and squares and not placed:
            raise DataError(
                f"The implicates list their rows in different orders, as {column.name!r} shows. "
                "Give row_id: the column that names the same person in each."
            )
