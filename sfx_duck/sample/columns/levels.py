"""The levels of a factor, and the checks that a column really is a factor or a number.

A few cells such as "n/a" turn a column of numbers into text, which would then be fitted as a
factor with hundreds of levels. The messages here show those cells.
"""

from __future__ import annotations

from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted, listing
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.columns.selection import Selection

# The most distinct numbers that a scale such as 1, 2, 3, "4 or more" would have.
_MOST_SCALE_POINTS = 10
_MOST_LISTED_CELLS = 6


def levels_of(selection: Selection, column: Column, remedy: str | None) -> tuple[list[Any], Notes]:
    """The column's levels in order, and a warning if they are text that looks like numbers.

    Text with many such levels is refused, and `remedy` then tells how to insist on a factor.
    None means that the user has insisted already.
    """
    levels = _distinct_values(selection, column)
    notes: Notes = ()
    if column.type == "VARCHAR" and remedy is not None:
        notes = _check_numeric_text(selection, column, levels, remedy)
    if len(levels) > limits.LEVELS:
        raise DataError(
            f"{column.name!r} has more than {limits.LEVELS:,} levels, such as "
            f"{listing(levels[:3])}. Group them with an expression, or leave the column out."
        )
    return column.ordered(levels), notes


def require_number(selection: Selection, column: Column, role: str) -> None:
    """Refuse a column that cannot be read as a number. `role` says what needs the number."""
    if column.reads_as_number:
        return
    opening = f"{role} needs a number, but"
    levels = column.ordered(_distinct_values(selection, column)) if column.is_text else []
    if _count_if_mostly_numeric(levels):
        raise DataError(f"{opening} {_describe_numeric_text(selection, column)}")
    if levels:
        advice = (
            f"Test it with ==, != or %in% against its levels ({listing(levels, 4):.200}), "
            "or make it a number first."
        )
    else:
        advice = "Make it a number first."
    raise DataError(f"{opening} {column.name!r} is {column.kind}. {advice}")


def _distinct_values(selection: Selection, column: Column) -> list[Any]:
    """All values but NULL, or enough of them to exceed the limit on levels."""
    distinct = selection.distinct([column.key], limits.LEVELS + 2)
    return [value for (value,) in distinct if value is not None]


def _check_numeric_text(
    selection: Selection, column: Column, levels: list[str], remedy: str
) -> Notes:
    """Refuse text that holds many numbers, and warn of text that holds a few."""
    numeric_levels = _count_if_mostly_numeric(levels)
    if not numeric_levels:
        return ()
    if numeric_levels > _MOST_SCALE_POINTS:
        raise DataError(f"{_describe_numeric_text(selection, column)} {remedy}".strip())
    words = sorted(level for level in levels if not _is_number(level))
    finding = f"all but {listing(words)} are numbers" if words else "they are all numbers"
    note = warning(
        f"{column.name!r} is text, so it is a factor of {len(levels)} levels, although {finding}."
    )
    return (note,)


def _count_if_mostly_numeric(levels: list[str]) -> int:
    """How many levels look like numbers, if most do and at least two. Otherwise 0."""
    count = sum(map(_looks_numeric, levels))
    return count if count > max(1, len(levels) / 2) else 0


def _describe_numeric_text(selection: Selection, column: Column) -> str:
    """Sentences that say that a column holds numbers as text, and show its other cells."""
    stored_as = "text" if column.type == "VARCHAR" else "categories"
    description = f"{column.name!r} holds numbers stored as {stored_as}"
    other_cells = _commonest_other_cells(selection, column)
    if other_cells:
        description += (
            f", beside cells that are not numbers: {', '.join(other_cells)}. "
            "Mend those cells or make them missing, and cast the column to a number."
        )
    else:
        description += ". Cast the column to a number."
    # A reader that left the column as text has said why, and which option settles it.
    reader_notes = [note for note in selection.engine.source.notes if repr(column.name) in note]
    return " ".join([description, *reader_notes])


def _commonest_other_cells(selection: Selection, column: Column) -> list[str]:
    """The commonest cells that are not numbers, each written with its count of rows."""
    is_other = f"{column.key} IS NOT NULL AND TRY_CAST({column.key} AS DOUBLE) IS NULL"
    cells = selection.select([f"{column.key} AS cell"], f"{selection.complete} AND {is_other}")
    counts = selection.engine.fetch(
        f"SELECT cell, count(*) AS times FROM ({cells}) AS cells "
        f"GROUP BY cell ORDER BY times DESC, cell LIMIT {_MOST_LISTED_CELLS}"
    )
    return [f"{row['cell']!r:.40} ({counted(row['times'], 'row')})" for row in counts.to_pylist()]


def _looks_numeric(level: str) -> bool:
    """Whether it is a number once formatting is removed, as "$1,200" and "12%" are."""
    return _is_number(level.strip(" %$€£()-").replace(",", "").replace(" ", ""))


def _is_number(level: str) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    # Python reads 2020_01 as a number too.
    return "_" not in level
