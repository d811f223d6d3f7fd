"""What `var` is, and between which values it moves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from sfx_duck.columns import Column, days_since_1970, iso_moment, level_name
from sfx_duck.errors import DataError, OptionError, counted, listing, suggestion
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.levels import levels_of
from sfx_duck.sample.columns.missing import Completeness, count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import double


@dataclass(frozen=True)
class Treatment:
    column: Column
    kind: str
    compare: tuple[Any, Any] | None  # low and high; None when continuous


def read_treatment(
    selection: Selection,
    column: Column,
    levels: list[Any] | None,
    options: FitOptions,
    rows: Completeness,
) -> Treatment:
    """`levels` are given where the model treats the column as a factor."""
    if levels is None and not column.reads_as_number:
        levels, _ = levels_of(selection, column, remedy=None)
    values = levels if levels is not None else _up_to_three_values(selection, column)
    if len(values) < 2:
        raise DataError(
            f"Cannot estimate the effect of {column.name!r}: it is {level_name(values[0])} in "
            f"all {counted(rows.used, 'row')}{rows.why_dropped()}"
        )
    kind = options.var_type or _inferred_kind(values, levels, options)
    if kind == "continuous":
        if levels is not None:
            raise OptionError(
                f"{column.name!r} is a factor, so it has no derivative. "
                f"Choose two of {listing(levels)} with compare=."
            )
        return Treatment(column, kind, None)
    if kind == "binary" and len(values) > 2:
        raise OptionError(
            f"var_type is 'binary', but {column.name!r} has more than two values. "
            "Leave var_type out, and give compare=(low, high) for a discrete change."
        )
    if options.compare is None and len(values) > 2:
        raise OptionError(
            f"{column.name!r} has more than two values"
            + (f": {listing(levels)}" if levels else "")
            + ". Say which two to compare with compare=(low, high)."
        )
    low, high = (_matched(v, column, levels) for v in options.compare or values)
    if low == high:
        raise OptionError(f"compare needs two different values, not {low!r} twice.")
    return Treatment(column, kind, (low, high))


def _inferred_kind(values: list[Any], levels: list[Any] | None, options: FitOptions) -> str:
    if options.compare is not None:
        return "categorical"
    if len(values) == 2:
        return "binary"
    return "continuous" if levels is None else "categorical"


def _up_to_three_values(selection: Selection, column: Column) -> list[Any]:
    x = column.number
    faults = "0" if column.is_integer else count_if(f"{x} IS NULL OR abs({x}) > 1.7e308")
    # Integers are several times quicker to compare before they are cast.
    ends = [
        f"CAST({end}({column.sql if column.is_integer else x}) AS DOUBLE)" for end in ("min", "max")
    ]
    low, high, infinite = selection.aggregate([*ends, faults])
    if infinite:
        raise DataError(
            f"var {column.name!r} is infinite in {counted(infinite, 'row')}. "
            "Mend or filter those rows."
        )
    inside = f"{selection.complete} AND {x} > {double(low)} AND {x} < {double(high)}"
    between = selection.engine.fetch(f"{selection.select([f'{x} AS v'], inside)} LIMIT 1")[
        "v"
    ].to_pylist()
    values = sorted({low, *between, high})
    return list(map(iso_moment, values)) if column.is_time and not between else values


def _matched(value: Any, column: Column, levels: list[Any] | None) -> Any:
    """A command line and SQL give every value as text."""
    number = _as_number(value)
    if levels is None and column.is_time:
        if (days := days_since_1970(value)) is None:
            raise OptionError(
                f"{column.name!r} is a date, but compare holds {value!r}. Write '2020-01-31'."
            )
        return iso_moment(days)
    if levels is None:
        if number is None:
            raise OptionError(
                f"{column.name!r} is a number, but compare holds {value!r}. "
                "Give two finite numbers."
            )
        return number
    for level in levels:
        if level_name(level) == level_name(value):
            return level
    for level in levels:
        if not isinstance(level, str) and level == number:
            return level
    raise OptionError(
        f"compare holds {value!r}, which is not a level of {column.name!r}. "
        + suggestion(str(value), map(level_name, levels))
    )


def _as_number(value: Any) -> float | None:
    try:
        number = float({"true": 1, "false": 0}.get(str(value).lower(), value))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None
