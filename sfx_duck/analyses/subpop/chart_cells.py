"""The confidence sets on two columns, reduced in the database to a few thousand cells.

The SQL is plain on purpose: the engine may be Spark.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from sfx_duck.columns import Column
from sfx_duck.errors import counted
from sfx_duck.present.charts.options import NothingToDraw
from sfx_duck.present.wording import shortened
from sfx_duck.sqltext import double, literal, text

if TYPE_CHECKING:
    from sfx_duck.engine.queries import Query

MOST, LEAST, BOTH = range(3)
_MOST_CELLS = 6_000
_MOST_POINTS = 3_000
_MOST_BINS = 40
_MOST_LEVELS = 20
_DAY = 864e5
# NaN sorts above every number, so it fails this range just as the infinities do.
_FINITE = (-1.7e308, 1.7e308)


@dataclass
class Dimension:
    name: str  # x or y
    column: Column
    limits: Sequence[float] | None
    labels: list[str] = field(default_factory=list)  # of a factor's codes

    @property
    def value(self) -> str:
        if self.column.is_factor:
            return f"CAST({self.column.sql} AS VARCHAR)"
        number = self.column.number
        return f"round({number} * {double(_DAY)})" if self.column.is_time else number

    def within(self, limits: Sequence[float] | None) -> str:
        if self.column.is_factor:
            return "TRUE"
        low, high = limits or _FINITE
        return f"({self.name} >= {double(low)} AND {self.name} <= {double(high)})"


class Cells:
    """`rows` has panel, side, x, y and count. `remarks` says what was left out or merged."""

    def __init__(
        self,
        units: Query,
        dimensions: Sequence[Dimension],
        populations: Sequence[str],
        overlap: bool,
        noun: str,
    ) -> None:
        self._engine, self._noun = units.engine, noun
        self.remarks: list[str] = []
        self.is_merged = False
        members = _members(units, dimensions, populations)
        # Where effects barely vary, everyone may be in both sets.
        for self.has_overlap in dict.fromkeys([overlap, True]):
            wanted = "TRUE" if self.has_overlap else f"side <> {BOTH}"
            finite = " AND ".join([wanted, *(own.within(None) for own in dimensions)])
            drawn = " AND ".join([wanted, *(own.within(own.limits) for own in dimensions)])
            self.remarks.clear()
            extent = self._extent(members, dimensions, wanted=wanted, finite=finite, drawn=drawn)
            if extent["wanted"]:
                break
        if not extent["drawn"]:
            raise NothingToDraw(f"There is nothing to draw. {' '.join(self.remarks)}")
        self._drawn = f"(SELECT * FROM {members} WHERE {drawn}) AS drawn"
        room = math.isqrt(_MOST_CELLS // (len(populations) * (2 + self.has_overlap)))
        keys = [
            self._codes(own, min(_MOST_LEVELS, room - 2))
            if own.column.is_factor
            else self._bins(own, extent, min(_MOST_BINS, room))
            for own in dimensions
        ]
        self.rows = self._count(dimensions, keys)

    def _fetch(self, sql: str) -> list[dict[str, Any]]:
        return self._engine.fetch(sql).to_pylist()

    def _extent(
        self, members: str, dimensions: Sequence[Dimension], **filters: str
    ) -> dict[str, Any]:
        measures = ["count(*) AS members"]
        measures += [f"count(CASE WHEN {test} THEN 1 END) AS {n}" for n, test in filters.items()]
        numeric = [own for own in dimensions if not own.column.is_factor]
        measures += [
            f"{end}(CASE WHEN {filters['drawn']} THEN {own.name} END) AS {own.name}_{end}"
            for own in numeric
            for end in ("min", "max")
        ]
        (extent,) = self._fetch(f"SELECT {', '.join(measures)} FROM {members}")
        names = " or ".join(dict.fromkeys(shortened(own.column.name) for own in numeric))
        losses = [
            f"{counted(lost, self._noun)} {reason}"
            for lost, reason in (
                (extent["members"] - extent["wanted"], "in both sets"),
                (extent["wanted"] - extent["finite"], f"with {names} missing or infinite"),
                (extent["finite"] - extent["drawn"], "outside the limits"),
            )
            if lost
        ]
        if losses:
            self.remarks.append(f"Not drawn: {'; '.join(losses)}.")
        return extent

    def _codes(self, own: Dimension, most: int) -> str:
        """The commonest levels in their own order, then the rest as one, then NULL."""
        found = self._fetch(
            f"SELECT {own.name} AS label, count(*) AS n FROM {self._drawn} "
            f"WHERE {own.name} IS NOT NULL GROUP BY {own.name} "
            f"ORDER BY n DESC, label LIMIT {most + 1}"
        )
        levels = own.column.ordered(row["label"] for row in found[:most])
        if len(found) > most:
            self.remarks.append(
                f"{shortened(own.column.name)} has more than {most} levels: all but the "
                f"commonest {most} are drawn as (other)."
            )
        own.labels = [*levels, "(other)", "(missing)"]
        cases = "".join(f" WHEN {own.name} = {text(v)} THEN {at}" for at, v in enumerate(levels))
        return f"CASE WHEN {own.name} IS NULL THEN {len(levels) + 1}{cases} ELSE {len(levels)} END"

    def _bins(self, own: Dimension, extent: dict[str, Any], bins: int) -> str:
        low, high = extent[f"{own.name}_min"], extent[f"{own.name}_max"]
        # Divided first, because the range itself may overflow.
        step = 0 if extent["drawn"] <= _MOST_POINTS else high / bins - low / bins
        if not step:
            return own.name
        if 1 < step < 10:
            # Whole numbers would fall unevenly into bins of a broken width, and draw stripes.
            low, step = math.floor(low) - 0.25, math.floor((high - low + 2) / bins) + 1
        place = f"floor({own.name} / {double(step)} - {double(low / step)})"
        return f"least(greatest({place}, 0), {bins - 1})"

    def _count(self, dimensions: Sequence[Dimension], keys: list[str]) -> list[dict[str, Any]]:
        """Large marks come first, so that they do not cover small ones."""
        ends = "".join(
            f", {end}({own.name}) AS {own.name}_{end}"
            for own in dimensions
            for end in ("min", "max")
            if not own.column.is_factor
        )
        keyed = f"SELECT drawn.*, {keys[0]} AS x_key, {keys[1]} AS y_key FROM {self._drawn}"
        found = self._fetch(
            f"SELECT panel, side, x_key, y_key, count(*) AS n{ends} FROM ({keyed}) AS keyed "
            "GROUP BY panel, side, x_key, y_key ORDER BY n DESC, panel, x_key, y_key, side"
        )
        rows = []
        for cell in found:
            row = {"panel": cell["panel"], "side": cell["side"], "count": cell["n"]}
            for own in dimensions:
                if own.column.is_factor:
                    row[own.name] = cell[f"{own.name}_key"]
                    continue
                # The middle of the values, not of the bin, so that whole numbers stay put.
                low, high = cell[f"{own.name}_min"], cell[f"{own.name}_max"]
                row[own.name] = low if low == high else low / 2 + high / 2
                self.is_merged |= low != high
            rows.append(row)
        if self.is_merged:
            self.remarks.append(f"Nearby {self._noun}s are merged into one mark.")
        return rows


def _members(units: Query, dimensions: Sequence[Dimension], populations: Sequence[str]) -> str:
    panels = " ".join(f"WHEN {literal(label)} THEN {at}" for at, label in enumerate(populations))
    values = ", ".join(f"{own.value} AS {own.name}" for own in dimensions)
    return (
        f"(SELECT CASE sfx_population {panels} END AS panel, "
        f"CASE WHEN sfx_in_most_set AND sfx_in_least_set THEN {BOTH} "
        f"WHEN sfx_in_most_set THEN {MOST} ELSE {LEAST} END AS side, {values} "
        f"FROM ({units.sql}) AS units WHERE (sfx_in_most_set OR sfx_in_least_set) "
        f"AND sfx_population IN ({', '.join(map(literal, populations))})) AS members"
    )
