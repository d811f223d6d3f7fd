"""The data of the chart of `subpop`, counted in the database so that only a few thousand rows come.

A *member* is a row of the table `units` that is in at least one of the two confidence sets.
A *cell* is one mark of the chart: the members of one population and one set that share a place on
both axes. A place is a factor's level, or a number's value or, if there are many members, its bin.

The SQL is plain on purpose: the engine may be Spark.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sfx_duck.columns import Column
from sfx_duck.errors import counted
from sfx_duck.present.charts.options import NothingToDraw
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.wording import shortened
from sfx_duck.sqltext import double, literal, text
from sfx_duck.tables.rows import Row

if TYPE_CHECKING:
    from sfx_duck.engine.base import Engine
    from sfx_duck.engine.queries import Query

MILLISECONDS_PER_DAY = 864e5

# The codes of a member's `side`: the set or sets that it is in.
_MOST = 0
_LEAST = 1
_BOTH = 2

_MAX_CELLS = 6_000
_MAX_UNBINNED_MEMBERS = 3_000
_MAX_BINS = 40  # on one axis
_MAX_LEVELS = 20
_EXTRA_LEVELS = ("(other)", "(missing)")
# NaN sorts above every number, so it fails this range just as the infinities do.
_FINITE_RANGE = (-1.7e308, 1.7e308)


@dataclass(frozen=True)
class Dimension:
    """An axis, and the column on it."""

    axis: str  # "x" or "y", which also names the column in the queries and in the chart's data
    column: Column
    label: str  # what the chart calls the column
    limits: Sequence[float] | None  # members beyond them are left out

    @property
    def value_sql(self) -> str:
        """The column as text for a factor, as milliseconds for a time, and else as a number."""
        if self.column.is_factor:
            return f"CAST({self.column.sql} AS VARCHAR)"
        if self.column.is_time:
            return f"round({self.column.number} * {double(MILLISECONDS_PER_DAY)})"
        return self.column.number


@dataclass(frozen=True)
class Cells:
    """The chart's data, and what the chart must know about it."""

    rows: list[Spec]  # each has panel, side, count, x and y; a factor's value is a level's code
    levels: Mapping[str, list[str]]  # by the axis of each factor: the labels of its codes
    has_overlap: bool  # whether the members of both sets are drawn
    is_merged: bool  # whether any cell stands for different numbers
    remarks: list[str]  # what was left out or merged


@dataclass(frozen=True)
class _Selection:
    """Which members are drawn. Each count is of those that the one before it leaves."""

    condition: str  # SQL that holds for the drawn members
    members: int
    wanted: int  # without those in both sets, unless they are drawn
    finite: int
    drawn: int  # within the axes' limits
    ranges: Mapping[str, tuple[float, float]]  # of the drawn values, by the axis of each number


def count_cells(
    units: Query,
    dimensions: Sequence[Dimension],
    populations: Sequence[str],
    overlap: bool,
    noun: str,
) -> Cells:
    """Count the members of these populations by cell.

    dimensions: x, then y.
    overlap: whether the user wants the members of both sets drawn.
    noun: what the remarks call a row of `units`.
    """
    engine = units.engine
    members_sql = _members_sql(units, dimensions, populations)
    selection = _select(engine, members_sql, dimensions, overlap)
    if not overlap and selection.wanted == 0:
        # Where effects barely vary, everyone may be in both sets.
        overlap = True
        selection = _select(engine, members_sql, dimensions, overlap)
    remarks = _remarks_on_undrawn(selection, dimensions, noun)
    if selection.drawn == 0:
        raise NothingToDraw(f"There is nothing to draw. {' '.join(remarks)}")

    drawn_sql = f"(SELECT * FROM {members_sql} WHERE {selection.condition}) AS drawn"
    sides = 3 if overlap else 2
    places_per_axis = math.isqrt(_MAX_CELLS // (len(populations) * sides))
    place_sql = {}
    levels = {}
    for dimension in dimensions:
        axis = dimension.axis
        if dimension.column.is_factor:
            max_levels = min(_MAX_LEVELS, places_per_axis - len(_EXTRA_LEVELS))
            commonest, level_remarks = _commonest_levels(engine, drawn_sql, dimension, max_levels)
            remarks += level_remarks
            levels[axis] = [*commonest, *_EXTRA_LEVELS]
            place_sql[axis] = _level_code_sql(axis, commonest)
        elif selection.drawn > _MAX_UNBINNED_MEMBERS:
            low, high = selection.ranges[axis]
            place_sql[axis] = _bin_sql(axis, low, high, bins=min(_MAX_BINS, places_per_axis))
        else:
            place_sql[axis] = axis

    numeric_axes = _numeric_axes(dimensions)
    counts = _count_by_place(engine, drawn_sql, place_sql, numeric_axes)
    is_merged = any(_holds_different_numbers(cell, numeric_axes) for cell in counts)
    if is_merged:
        remarks.append(f"Nearby {noun}s are merged into one mark.")
    rows = [_chart_row(cell, dimensions) for cell in counts]
    return Cells(rows, levels, overlap, is_merged, remarks)


def _numeric_axes(dimensions: Sequence[Dimension]) -> list[str]:
    return [dimension.axis for dimension in dimensions if not dimension.column.is_factor]


def _members_sql(units: Query, dimensions: Sequence[Dimension], populations: Sequence[str]) -> str:
    """A subquery with each member's panel, side, x and y."""
    panel_cases = " ".join(
        f"WHEN {literal(label)} THEN {panel}" for panel, label in enumerate(populations)
    )
    values = ", ".join(f"{dimension.value_sql} AS {dimension.axis}" for dimension in dimensions)
    return (
        f"(SELECT CASE sfx_population {panel_cases} END AS panel, "
        f"CASE WHEN sfx_in_most_set AND sfx_in_least_set THEN {_BOTH} "
        f"WHEN sfx_in_most_set THEN {_MOST} ELSE {_LEAST} END AS side, {values} "
        f"FROM ({units.sql}) AS units WHERE (sfx_in_most_set OR sfx_in_least_set) "
        f"AND sfx_population IN ({', '.join(map(literal, populations))})) AS members"
    )


def _select(
    engine: Engine, members_sql: str, dimensions: Sequence[Dimension], overlap: bool
) -> _Selection:
    """Count the members that pass each filter, and find the range of the drawn ones."""
    is_wanted = "TRUE" if overlap else f"side <> {_BOTH}"
    is_finite = is_drawn = is_wanted
    for dimension in dimensions:
        if not dimension.column.is_factor:
            is_finite += f" AND {_between_sql(dimension.axis, _FINITE_RANGE)}"
            is_drawn += f" AND {_between_sql(dimension.axis, dimension.limits or _FINITE_RANGE)}"

    aggregates = [
        "count(*) AS members",
        f"count(CASE WHEN {is_wanted} THEN 1 END) AS wanted",
        f"count(CASE WHEN {is_finite} THEN 1 END) AS finite",
        f"count(CASE WHEN {is_drawn} THEN 1 END) AS drawn",
    ]
    numeric_axes = _numeric_axes(dimensions)
    for axis in numeric_axes:
        aggregates.append(f"min(CASE WHEN {is_drawn} THEN {axis} END) AS {axis}_min")
        aggregates.append(f"max(CASE WHEN {is_drawn} THEN {axis} END) AS {axis}_max")
    (totals,) = engine.fetch(f"SELECT {', '.join(aggregates)} FROM {members_sql}").to_pylist()
    return _Selection(
        condition=is_drawn,
        members=totals["members"],
        wanted=totals["wanted"],
        finite=totals["finite"],
        drawn=totals["drawn"],
        ranges={axis: (totals[f"{axis}_min"], totals[f"{axis}_max"]) for axis in numeric_axes},
    )


def _between_sql(axis: str, limits: Sequence[float]) -> str:
    low, high = limits
    return f"({axis} >= {double(low)} AND {axis} <= {double(high)})"


def _remarks_on_undrawn(
    selection: _Selection, dimensions: Sequence[Dimension], noun: str
) -> list[str]:
    """One remark that counts the members that are left out, or none."""
    labels = [dimension.label for dimension in dimensions if not dimension.column.is_factor]
    names = " or ".join(dict.fromkeys(map(shortened, labels)))
    left_out = {
        "in both sets": selection.members - selection.wanted,
        f"with {names} missing or infinite": selection.wanted - selection.finite,
        "outside the limits": selection.finite - selection.drawn,
    }
    phrases = [f"{counted(count, noun)} {reason}" for reason, count in left_out.items() if count]
    if not phrases:
        return []
    return [f"Not drawn: {'; '.join(phrases)}."]


def _commonest_levels(
    engine: Engine, drawn_sql: str, dimension: Dimension, max_levels: int
) -> tuple[list[str], list[str]]:
    """A factor's commonest levels in the factor's order, and a remark if it has more."""
    axis, column = dimension.axis, dimension.column
    by_frequency = engine.fetch(
        f"SELECT {axis} AS label, count(*) AS n FROM {drawn_sql} WHERE {axis} IS NOT NULL "
        f"GROUP BY {axis} ORDER BY n DESC, label LIMIT {max_levels + 1}"
    ).to_pylist()
    levels = column.ordered(row["label"] for row in by_frequency[:max_levels])
    remarks = []
    if len(by_frequency) > max_levels:
        remarks.append(
            f"{shortened(dimension.label)} has more than {max_levels} levels: all but the "
            f"commonest {max_levels} are drawn as (other)."
        )
    return levels, remarks


def _level_code_sql(axis: str, levels: Sequence[str]) -> str:
    """A member's position among these levels, which (other) and (missing) follow."""
    other, missing = len(levels), len(levels) + 1
    cases = [f"WHEN {axis} IS NULL THEN {missing}"]
    for code, level in enumerate(levels):
        cases.append(f"WHEN {axis} = {text(level)} THEN {code}")
    return f"CASE {' '.join(cases)} ELSE {other} END"


def _bin_sql(axis: str, low: float, high: float, bins: int) -> str:
    """A member's bin, among this many of equal width from `low` to `high`."""
    width = high / bins - low / bins  # divided first, because the range itself may overflow
    if width == 0:
        return axis
    if 1 < width < 10:
        # Whole numbers would fall unevenly into bins of a fractional width, and draw stripes.
        # So the width is whole, and the edges lie between whole numbers.
        width = math.floor((high - low + 2) / bins) + 1
        low = math.floor(low) - 0.25
    bin_number = f"floor({axis} / {double(width)} - {double(low / width)})"
    return f"least(greatest({bin_number}, 0), {bins - 1})"


def _count_by_place(
    engine: Engine, drawn_sql: str, place_sql: Mapping[str, str], numeric_axes: Sequence[str]
) -> list[Row]:
    """Each cell's count and its numbers' range. Large ones come first, so they hide no others."""
    aggregates = ["count(*) AS n"]
    for axis in numeric_axes:
        aggregates += [f"min({axis}) AS {axis}_min", f"max({axis}) AS {axis}_max"]
    keyed = f"SELECT drawn.*, {place_sql['x']} AS x_key, {place_sql['y']} AS y_key FROM {drawn_sql}"
    return engine.fetch(
        f"SELECT panel, side, x_key, y_key, {', '.join(aggregates)} FROM ({keyed}) AS keyed "
        "GROUP BY panel, side, x_key, y_key ORDER BY n DESC, panel, x_key, y_key, side"
    ).to_pylist()


def _holds_different_numbers(cell: Row, numeric_axes: Sequence[str]) -> bool:
    return any(cell[f"{axis}_min"] != cell[f"{axis}_max"] for axis in numeric_axes)


def _chart_row(cell: Row, dimensions: Sequence[Dimension]) -> Spec:
    row = {"panel": cell["panel"], "side": cell["side"], "count": cell["n"]}
    for dimension in dimensions:
        axis = dimension.axis
        if dimension.column.is_factor:
            row[axis] = cell[f"{axis}_key"]
        else:
            # The middle of the values, not of the bin, so that whole numbers stay put.
            low, high = cell[f"{axis}_min"], cell[f"{axis}_max"]
            row[axis] = low if low == high else low / 2 + high / 2
    return row
