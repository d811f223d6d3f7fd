"""Multiple imputations, as one table for each implicate.

An implicate is one completed copy of the data. The source holds them in one of two layouts:

- long: the copies are stacked, and a column numbers them;
- side by side: each imputed variable has a column for each copy, such as PV1MATH to PV10MATH,
  and the formula calls them by one name, such as `math`.

The engine is wrapped in a view that shows one implicate as if it were the whole source, so the
rest of the library need not know the layout.
"""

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

# A 'text' or a "name" in SQL. Text is matched so that a quoted name inside it is left alone.
_QUOTED = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*\"""")


@dataclass(frozen=True)
class Imputations:
    """How the source holds its implicates."""

    labels: Sequence[str]  # of each implicate, for messages
    column: Column | None  # numbers the implicates of a long table
    values: Sequence[Any]  # that column's value in each implicate
    side_by_side: Mapping[str, Sequence[Column]]  # each name's column in each implicate

    @property
    def recorded(self) -> str | Mapping[str, list[str]]:
        """The `imputations` option as a run records it, with patterns written out."""
        if self.column:
            return self.column.name
        names = {}
        for name, columns in self.side_by_side.items():
            names[name] = [column.name for column in columns]
        return names

    def in_source_terms(self, sql: str, number: int) -> str:
        """The SQL with implicate `number`'s columns in place of the names that stand for them."""
        replacements = {
            quote(name): columns[number].sql for name, columns in self.side_by_side.items()
        }
        return _QUOTED.sub(lambda match: replacements.get(match[0], match[0]), sql)


class _ImplicateView:
    """An engine whose source is one implicate, or all of them stacked if `number` is None.

    What is not defined here is passed on to the real engine.
    """

    def __init__(self, engine: Engine, imputations: Imputations, number: int | None) -> None:
        self.engine = engine
        self.imputations = imputations
        self._number = number
        # A side-by-side name hides a column of the source that has the same name.
        hidden = {name.lower() for name in imputations.side_by_side}
        self._visible_types = {
            name: sql_type
            for name, sql_type in engine.source.types.items()
            if name.lower() not in hidden
        }

    def __getattr__(self, name: str) -> Any:
        return getattr(self.engine, name)

    @property
    def source(self) -> Source:
        source = self.engine.source
        types = dict(self._visible_types)
        for name, columns in self.imputations.side_by_side.items():
            types[name] = _common_type(columns)
        return replace(source, sql=self._select_from(source.sql, []), types=types)

    def positioned(self) -> str:
        position = POSITION
        if self.imputations.column:
            # Rows of a long table are matched by their position within their implicate.
            position = f"row_number() OVER (ORDER BY {POSITION})"
        return self._select_from(self.engine.positioned(), [f"{position} AS {POSITION}"])

    def require(self, columns: Iterable[str]) -> None:
        names = [name for name in columns if name in self._visible_types]
        for imputed_columns in self.imputations.side_by_side.values():
            names += [column.name for column in imputed_columns]
        if self.imputations.column:
            names.append(self.imputations.column.name)
        self.engine.require(names)

    def _select_from(self, source_sql: str, extra_items: list[str]) -> str:
        if self._number is not None:
            return self._select_implicate(self._number, source_sql, extra_items)
        return " UNION ALL ".join(
            self._select_implicate(number, source_sql, extra_items)
            for number in range(len(self.imputations.labels))
        )

    def _select_implicate(self, number: int, source_sql: str, extra_items: list[str]) -> str:
        imputations = self.imputations
        items = [quote(name) for name in self._visible_types]
        for name, columns in imputations.side_by_side.items():
            items.append(f"{columns[number].sql} AS {quote(name)}")
        query = f"SELECT {', '.join(items + extra_items)} FROM ({source_sql}) AS implicate"
        if imputations.column:
            query += f" WHERE {imputations.column.key} = {literal(imputations.values[number])}"
        return query


def _common_type(columns: Sequence[Column]) -> str:
    """A floating-point type if any of the columns has one, else the type of the first."""
    for column in columns:
        if column.is_float:
            return column.type
    return columns[0].type


def first_implicate(engine: Engine, given: str | Mapping[str, Any] | None) -> Engine:
    """An engine that shows the first implicate only. `given` is the `imputations` option."""
    if given is None:
        return engine
    resolver = Resolver(engine)
    if isinstance(given, str):
        imputations = _read_long(resolver, given)
    else:
        imputations = _read_side_by_side(resolver, given)
    count = len(imputations.labels)
    if not 2 <= count <= limits.IMPLICATES:
        how_many = count if count < 2 else "more"
        raise OptionError(
            f"imputations must give 2 to {limits.IMPLICATES} implicates, but {given!r:.80} gives "
            f"{how_many}. Name the column that numbers them, or a pattern for whole column names."
        )
    return cast(Engine, _ImplicateView(engine, imputations, 0))


def _read_long(resolver: Resolver, name: str) -> Imputations:
    column = resolver.column(name, "imputations")
    distinct = Selection(resolver.engine, (column,)).distinct([column.key], limits.IMPLICATES + 1)
    if (None,) in distinct:
        raise DataError(
            f"Some rows are in no implicate: {column.name!r} is missing. Filter them out first."
        )
    values = column.ordered(value for (value,) in distinct)
    labels = [f"{column.name}={level_name(value)}" for value in values]
    return Imputations(labels, column, values, side_by_side={})


def _read_side_by_side(resolver: Resolver, given: Mapping[str, Any]) -> Imputations:
    side_by_side = {}
    for name, names_or_pattern in given.items():
        side_by_side[str(name)] = _imputed_columns(resolver, name, names_or_pattern)
    if len({len(columns) for columns in side_by_side.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(columns)}" for name, columns in side_by_side.items())
        raise OptionError(f"Each name in imputations needs as many columns, but {counts}.")
    labels = [column.name for column in next(iter(side_by_side.values()))]
    return Imputations(labels, None, range(len(labels)), side_by_side)


def _imputed_columns(resolver: Resolver, name: str, names_or_pattern: Any) -> list[Column]:
    """The column that `name` stands for in each implicate."""
    role = f"imputations of {name!r}"
    names = chosen_names(names_or_pattern, resolver.source_names, role, never=str(name)).names
    if is_pattern(names_or_pattern):
        # By number, so that the implicates of two names pair up wherever their columns stand.
        names = sorted(names, key=_natural_sort_key)
    columns = [resolver.column(column_name, role) for column_name in names]
    has_repeats = len(set(columns)) < len(columns)
    mixes_text_and_numbers = len({column.is_text for column in columns}) > 1
    if has_repeats or mixes_text_and_numbers:
        raise OptionError(f"The {role} must be different columns of one kind: {listing(names)}.")
    return columns


def _natural_sort_key(name: str) -> list[int | str]:
    """Puts PV2 before pv10."""
    pieces = re.split(r"([0-9]+)", name.lower())
    return [int(piece) if piece.isdecimal() else piece for piece in pieces]


def imputations_of(selection: Selection) -> Imputations | None:
    """How the selection's source holds its implicates, or None if it has none."""
    engine: object = selection.engine
    return engine.imputations if isinstance(engine, _ImplicateView) else None


def stacked(selection: Selection) -> Selection:
    """The rows of all implicates together, from which levels and knots are learned."""
    if imputations_of(selection) is None:
        return selection
    return _showing(selection, None)


def each_implicate(selection: Selection) -> list[Selection]:
    """A selection for each implicate. Data without imputations is its only implicate."""
    imputations = imputations_of(selection)
    if imputations is None:
        return [selection]
    return [_showing(selection, number) for number in range(len(imputations.labels))]


def _showing(selection: Selection, number: int | None) -> Selection:
    current = cast(_ImplicateView, selection.engine)
    view = _ImplicateView(current.engine, current.imputations, number)
    return replace(selection, engine=cast(Engine, view))


def check_alike(selection: Selection, needed: Sequence[Column], key: str) -> None:
    """Refuse implicates that do not hold the same people under the same keys.

    Draws and effects are matched across implicates by `key`: the SQL of the row_id, or the row's
    position. Only rows that have all the `needed` columns count.
    """
    imputations = imputations_of(selection)
    if imputations is None:
        return
    # A count and two checksums of the keys. The moduli are primes that keep the sums small.
    key_sums = ["count(*)", f"sum({key} % 1000003)", f"sum(({key} % 10007) * ({key} % 10009))"]
    # Positions agree even if a long table lists its people in another order in each implicate.
    order_columns = needed if imputations.column and key == POSITION else []
    value_sums = []
    for column in order_columns:
        value = column.number if column.reads_as_number else f"({column.identifier} % 1009)"
        value_sums += [f"sum({value} * {factor})" for factor in ("1", value, f"({key} % 997)")]

    key_totals, value_totals = [], []
    for implicate in each_implicate(selection):
        totals = implicate.aggregate(key_sums + value_sums, all_present(needed))
        key_totals.append(totals[: len(key_sums)])
        value_totals.append(totals[len(key_sums) :])
    _check_same_keys(imputations.labels, key_totals)
    _check_same_order(order_columns, value_totals)


def _check_same_keys(labels: Sequence[str], key_totals: list[list[Any]]) -> None:
    """`key_totals` holds each implicate's count of complete rows, then checksums of their keys."""
    first_count = key_totals[0][0]
    for label, totals in zip(labels, key_totals, strict=True):
        if totals == key_totals[0]:
            continue
        count = totals[0]
        how_many = "as many other" if count == first_count else f"{count:,}"
        raise DataError(
            f"The implicates have unlike rows: {labels[0]} has {first_count:,} complete rows, "
            f"and {label} has {how_many} ones. Each must hold the same people, under the "
            "same row_id if one is given. Filter out the unimputed data, and people with gaps."
        )


def _check_same_order(columns: Sequence[Column], value_totals: list[list[Any]]) -> None:
    """Refuse a column that has the same values in all implicates, but at other positions.

    `value_totals` holds, for each implicate, three sums for each column: of its values, of their
    squares, and of its values weighted by position.
    """
    totals = np.array(value_totals, float).reshape(len(value_totals), -1, 3)
    agrees = np.isclose(totals, totals[0], rtol=1e-9, atol=1e-9).all(axis=0)
    for column, (same_sum, same_squares, same_positions) in zip(columns, agrees, strict=True):
        if same_sum and same_squares and not same_positions:
            raise DataError(
                f"The implicates list their rows in different orders, as {column.name!r} shows. "
                "Give row_id: the column that names the same person in each."
            )
