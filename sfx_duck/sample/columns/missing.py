"""Find the complete rows, which have a value in every column that the fit needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import balanced

_MOST_LISTED_COLUMNS = 12


@dataclass(frozen=True)
class Completeness:
    """How many rows are used, and how many were dropped for missing values."""

    used: int
    dropped: int
    by_column: dict[str, int]  # the rows without a value, in each column that has any
    condition: str = "TRUE"  # SQL that is true of the rows used

    @property
    def notes(self) -> Notes:
        if not self.dropped:
            return ()
        total = counted(self.used + self.dropped, "row")
        note = Note(f"Dropped {self.dropped:,} of {total} for missing values: {self.describe()}.")
        return (note,)

    def describe(self) -> str:
        """The columns with missing values, worst first, as in "'x' in 5, 'g' in 3"."""
        names = sorted(self.by_column, key=lambda name: -self.by_column[name])
        listed = ", ".join(
            f"{name!r} in {self.by_column[name]:,}" for name in names[:_MOST_LISTED_COLUMNS]
        )
        if len(names) > _MOST_LISTED_COLUMNS:
            listed += f" and {len(names) - _MOST_LISTED_COLUMNS} more columns"
        return listed


def find_complete(selection: Selection, needed: Sequence[Column]) -> Completeness:
    """Count the rows that have all the `needed` columns. Refuse a table that has none."""
    columns = list({column.sql: column for column in needed}.values())
    missing_sql = [count_if(column.missing) for column in columns]
    total, *missing_counts = selection.aggregate(["count(*)", *missing_sql])
    if total == 0:
        raise DataError("The table has no rows. Check the path or the filter that made it.")

    incomplete_columns, by_column = [], {}
    for column, missing_count in zip(columns, missing_counts, strict=True):
        if missing_count:
            incomplete_columns.append(column)
            by_column[column.name] = missing_count
    if not incomplete_columns:
        return Completeness(used=total, dropped=0, by_column={})

    condition = all_present(incomplete_columns)
    (used,) = selection.aggregate(["count(*)"], condition)
    completeness = Completeness(used, total - used, by_column, condition)
    if used == 0:
        raise DataError(
            f"All {counted(total, 'row')} have a missing value: {completeness.describe()}. "
            "Fill them, or drop those columns."
        )
    return completeness


def count_if(condition: str) -> str:
    """SQL for the number of rows in which a condition is true."""
    return f"count(CASE WHEN {condition} THEN 1 END)"


def all_present(columns: Sequence[Column]) -> str:
    """SQL that is true of a row that has a value in each of the columns."""
    return balanced("AND", [f"NOT {column.missing}" for column in columns])
