"""Sampling weights."""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import double


@dataclass(frozen=True)
class WeightScale:
    divisor: float = 1.0  # under which equal weights add up without rounding
    notes: Notes = ()
    heaviest_share: float = 0.0  # of all weight, in one row

    def scaled(self, column: Column) -> str:
        return f"({column.number} / {double(self.divisor)})"


def check_weights(selection: Selection, column: Column | None) -> WeightScale:
    if column is None:
        return WeightScale()
    w = column.number
    negative, infinite, zero, smallest, largest, total = selection.aggregate(
        [
            count_if(f"{w} < 0"),
            count_if(f"{w} > 1.7e308"),
            count_if(f"{w} = 0"),
            f"min(CASE WHEN {w} > 0 THEN {w} END)",
            f"max({w})",
            f"sum({w})",
        ]
    )
    for count, fault in ((negative, "negative"), (infinite, "infinite")):
        if count:
            raise DataError(
                f"The weights {column.name!r} are {fault} in {counted(count, 'row')}. "
                "Sampling weights must be finite and at least 0: mend or filter those rows."
            )
    if smallest is None:
        raise DataError(f"The weights {column.name!r} are all zero. Give other weights, or none.")
    note = Note(f"The weight is zero in {counted(zero, 'row')}, which do not count.")
    divisor = smallest if largest < 1e12 * smallest else largest
    return WeightScale(divisor, (note,) if zero else (), largest / total)
