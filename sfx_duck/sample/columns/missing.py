"""Count the rows with missing values, and leave them out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import balanced


@dataclass(frozen=True)
class Completeness:
    used: int
    dropped: int
    by_column: dict[str, int]
    condition: str = "TRUE"  # in SQL, for the rows used

    @property
    def notes(self) -> Notes:
        total = counted(self.used + self.dropped, "row")
        said = f"Dropped {self.dropped:,} of {total} for missing values: {self.describe()}."
        return (Note(said),) if self.dropped else ()

    def describe(self) -> str:
        worst = sorted(self.by_column.items(), key=lambda item: -item[1])
        shown = ", ".join(f"{name!r} in {count:,}" for name, count in worst[:12])
        return shown + (f" and {len(worst) - 12} more columns" if len(worst) > 12 else "")

    def why_dropped(self) -> str:
        """The end of a sentence about the rows used."""
        if not self.dropped:
            return ". Use data in which it varies."
        return (
            f" that have no missing values. In the other {self.dropped:,}, values are missing: "
            f"{self.describe()}. Fill them, or drop those columns from the formula."
        )


def find_complete(selection: Selection, needed: Sequence[Column]) -> Completeness:
    columns = list({column.sql: column for column in needed}.values())
    total, *counts = selection.aggregate(["count(*)", *(count_if(c.missing) for c in columns)])
    if total == 0:
        raise DataError("The table has no rows. Check the path or the filter that made it.")
    gappy = {column: count for column, count in zip(columns, counts, strict=True) if count}
    if not gappy:
        return Completeness(total, 0, {})
    condition = all_present(list(gappy))
    (used,) = selection.aggregate(["count(*)"], condition)
    rows = Completeness(used, total - used, {c.name: n for c, n in gappy.items()}, condition)
    if used == 0:
        raise DataError(
            f"All {counted(total, 'row')} have a missing value: {rows.describe()}. "
            "Fill them, or drop those columns."
        )
    return rows


def count_if(condition: str) -> str:
    return f"count(CASE WHEN {condition} THEN 1 END)"


def all_present(columns: Sequence[Column]) -> str:
    return balanced("AND", [f"NOT {column.missing}" for column in columns])
