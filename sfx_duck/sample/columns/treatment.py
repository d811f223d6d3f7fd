"""How `var`, the variable whose effect is measured, moves: smoothly, or between values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column, comparison_label, days_since_1970, iso_from_days, level_name
from sfx_duck.errors import (
    DataError,
    ModelError,
    OptionError,
    SfxError,
    counted,
    listing,
    suggestion,
)
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.levels import levels_of
from sfx_duck.sample.columns.missing import Completeness, count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import double

Pair = tuple[Any, Any]  # low and high


@dataclass(frozen=True)
class Treatment:
    """The column of `var`, and the change in it whose effect is measured.

    A fit may make several such changes, its *comparisons*. All that measures effects sees only
    the one at `position`.
    """

    column: Column
    kind: str  # "binary", "categorical" or "continuous"
    pairs: Sequence[Pair] = ()  # of all comparisons; none when continuous
    position: int = 0
    notes: Notes = ()

    @property
    def compare(self) -> Pair | None:
        """None when continuous."""
        return self.pairs[self.position] if self.pairs else None

    @property
    def comparison_count(self) -> int:
        """A derivative counts as one."""
        return max(1, len(self.pairs))

    @property
    def named_pairs(self) -> list[tuple[str, str]]:
        return [(level_name(low), level_name(high)) for low, high in self.pairs]

    @property
    def label(self) -> str | None:
        """Of its comparison, such as "email vs control". None when continuous."""
        return None if self.compare is None else comparison_label(*self.compare)

    @property
    def arms(self) -> list[Any]:
        """The values of `var` in any comparison."""
        values: list[Any] = []
        for pair in self.pairs:
            values += pair
        return list(dict.fromkeys(values))

    def of_comparison(self, position: int) -> Treatment:
        return replace(self, position=position)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Among several comparisons, start an error that is this one's own with its label.

        A bad option or column would fail in any, and so already in the first.
        """
        try:
            yield
        except SfxError as error:
            is_own = self.position > 0 or isinstance(error, ModelError)
            if self.comparison_count > 1 and is_own:
                error.args = (f"{self.label}: {error}", *error.args[1:])
            raise


def read_treatment(
    selection: Selection,
    column: Column,
    levels: list[Any] | None,
    options: FitOptions,
    completeness: Completeness,
) -> Treatment:
    """Check `var_type` and `compare` against the column's values, or infer them from those.

    `levels` are given if the model treats the column as a factor.
    """
    if levels is None and not column.reads_as_number:
        levels, _ = levels_of(selection, column, remedy=None)
    values = levels if levels is not None else _up_to_three_values(selection, column)
    if len(values) < 2:
        raise _constant_var(column, values[0], completeness)

    kind = options.var_type or _inferred_kind(values, levels, options)
    if kind == "continuous":
        if levels is not None:
            raise OptionError(
                f"{column.name!r} is a factor, so it has no derivative. "
                f"Choose two of {listing(levels)} with compare=."
            )
        return Treatment(column, kind)

    if kind == "binary" and len(values) > 2:
        raise OptionError(
            f"var_type is 'binary', but {column.name!r} has more than two values. "
            "Leave var_type out, and give compare=(low, high) for a discrete change."
        )
    if options.compare is not None:
        return Treatment(column, kind, _checked_pairs(column, levels, options.compare))
    _refuse_too_many_values(column, values, levels)
    reference, *others = values
    pairs = _checked_pairs(column, levels, [(reference, other) for other in others])
    if len(pairs) == 1:
        return Treatment(column, kind, pairs)
    against_first = Note(
        f"Each level of {column.name!r} is compared with the first, {level_name(reference)!r}. "
        "For another reference, give compare a list of pairs."
    )
    return Treatment(column, kind, pairs, notes=(against_first,))


def _refuse_too_many_values(column: Column, values: list[Any], levels: list[Any] | None) -> None:
    """Without `compare`, each value is compared with the first."""
    if levels is None and len(values) > 2:
        raise OptionError(
            f"{column.name!r} has more than two values. Say which two to compare with "
            "compare=(low, high), or make it a factor with C() to compare each with the first."
        )
    if len(values) - 1 > limits.COMPARISONS:
        raise OptionError(
            f"{column.name!r} has {len(values):,} levels, and a fit makes at most "
            f"{limits.COMPARISONS} comparisons. Say which to compare with compare=(low, high), "
            "or with a list of such pairs."
        )


def _checked_pairs(column: Column, levels: list[Any] | None, given: Sequence[Pair]) -> list[Pair]:
    pairs, labels = [], []
    for given_low, given_high in given:
        low = _as_value_of(column, levels, given_low)
        high = _as_value_of(column, levels, given_high)
        if low == high:
            raise OptionError(f"compare needs two different values, not {low!r} twice.")
        label = comparison_label(low, high)
        if label in labels:
            raise OptionError(f"compare has the comparison {label!r} twice. Give each pair once.")
        pairs.append((low, high))
        labels.append(label)
    return pairs


def _constant_var(column: Column, value: Any, completeness: Completeness) -> DataError:
    fault = (
        f"Cannot estimate the effect of {column.name!r}: it is {level_name(value)} in "
        f"all {counted(completeness.used, 'row')}"
    )
    if not completeness.dropped:
        return DataError(f"{fault}. Use data in which it varies.")
    return DataError(
        f"{fault} that have no missing values. In the other {completeness.dropped:,}, values are "
        f"missing: {completeness.describe()}. Fill them, or drop those columns from the formula."
    )


def _inferred_kind(values: list[Any], levels: list[Any] | None, options: FitOptions) -> str:
    if options.compare is not None:
        return "categorical"
    if len(values) == 2:
        return "binary"
    return "continuous" if levels is None else "categorical"


def _up_to_three_values(selection: Selection, column: Column) -> list[Any]:
    """A number's lowest and highest values, and one between them if there is any.

    That tells a constant, a binary and a continuous column apart, without counting its values.
    """
    number = column.number
    if column.is_integer:
        # Integers are several times quicker to compare before they are cast.
        compared, infinite_sql = column.sql, "0"
    else:
        compared, infinite_sql = number, count_if(f"{number} IS NULL OR abs({number}) > 1.7e308")
    low, high, infinite_rows = selection.aggregate(
        [f"CAST(min({compared}) AS DOUBLE)", f"CAST(max({compared}) AS DOUBLE)", infinite_sql]
    )
    if infinite_rows:
        raise DataError(
            f"var {column.name!r} is infinite in {counted(infinite_rows, 'row')}. "
            "Mend or filter those rows."
        )
    is_between = f"{selection.complete} AND {number} > {double(low)} AND {number} < {double(high)}"
    query = selection.select([f"{number} AS v"], is_between)
    between = selection.engine.fetch(f"{query} LIMIT 1")["v"].to_pylist()
    values = sorted({low, *between, high})
    if column.is_time and not between:
        # Two dates will be compared, and are written as a user would give them.
        return [iso_from_days(days) for days in values]
    return values


def _as_value_of(column: Column, levels: list[Any] | None, given: Any) -> Any:
    """A value of `compare` as one of the column's levels, a date or a number.

    It may be text in each case, since a command line and SQL give every value as text.
    """
    if levels is not None:
        return _matching_level(column, levels, given)
    if column.is_time:
        days = days_since_1970(given)
        if days is None:
            raise OptionError(
                f"{column.name!r} is a date, but compare holds {given!r}. Write '2020-01-31'."
            )
        return iso_from_days(days)
    number = _as_finite_number(given)
    if number is None:
        raise OptionError(
            f"{column.name!r} is a number, but compare holds {given!r}. Give two finite numbers."
        )
    return number


def _matching_level(column: Column, levels: list[Any], given: Any) -> Any:
    """The level that is written like `given`, or else the one that equals it as a number."""
    for level in levels:
        if level_name(level) == level_name(given):
            return level
    number = _as_finite_number(given)
    for level in levels:
        if not isinstance(level, str) and level == number:
            return level
    raise OptionError(
        f"compare holds {given!r}, which is not a level of {column.name!r}. "
        + suggestion(str(given), map(level_name, levels))
    )


def _as_finite_number(given: Any) -> float | None:
    try:
        number = float({"true": 1, "false": 0}.get(str(given).lower(), given))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
