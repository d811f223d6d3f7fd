"""The levels of a factor, and the checks that a column really is a factor or a number."""

from __future__ import annotations

from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted, listing
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.columns.selection import Selection

# More distinct numbers than a scale such as 1, 2, 3, "4 or more" would have.
_FEW_NUMBERS = 10


def levels_of(selection: Selection, column: Column, remedy: str | None) -> tuple[list[Any], Notes]:
    """`remedy` tells how to insist on a factor. None means that the user has done so."""
    found = _some_levels(selection, column)
    notes: Notes = ()
    if column.type == "VARCHAR" and remedy is not None and (numbers := _count_numbers(found)):
        if numbers > _FEW_NUMBERS:
            raise DataError(f"{_numbers_in_text(selection, column)} {remedy}".strip())
        stray = sorted(level for level in found if not _is_number(level))
        note = warning(
            f"{column.name!r} is text, so it is a factor of {len(found)} levels, although "
            + (f"all but {listing(stray)} are numbers." if stray else "they are all numbers.")
        )
        notes = (note,)
    if len(found) > limits.LEVELS:
        raise DataError(
            f"{column.name!r} has more than {limits.LEVELS:,} levels, such as "
            f"{listing(found[:3])}. Group them with an expression, or leave the column out."
        )
    return column.ordered(found), notes


def require_number(selection: Selection, column: Column, role: str) -> None:
    if column.reads_as_number:
        return
    needs = f"{role} needs a number, but"
    levels = column.ordered(_some_levels(selection, column)) if column.is_text else []
    if _count_numbers(levels):
        raise DataError(f"{needs} {_numbers_in_text(selection, column)}")
    advice = (
        f"Test it with ==, != or %in% against its levels ({listing(levels, 4):.200}), or make"
        if levels
        else "Make"
    )
    raise DataError(f"{needs} {column.name!r} is {column.kind}. {advice} it a number first.")


def _some_levels(selection: Selection, column: Column) -> list[Any]:
    """All of them, or enough to pass the limit."""
    return [
        key for (key,) in selection.distinct([column.key], limits.LEVELS + 2) if key is not None
    ]


def _count_numbers(levels: list[str]) -> int:
    """How many levels are numbers, if most are."""
    numbers = sum(map(_looks_numeric, levels))
    return numbers if numbers > max(1, len(levels) / 2) else 0


def _numbers_in_text(selection: Selection, column: Column) -> str:
    is_stray = f"{column.key} IS NOT NULL AND TRY_CAST({column.key} AS DOUBLE) IS NULL"
    rows = selection.select([f"{column.key} AS cell"], f"{selection.complete} AND {is_stray}")
    cells = selection.engine.fetch(
        f"SELECT cell, count(*) AS times FROM ({rows}) AS cells "
        "GROUP BY cell ORDER BY times DESC, cell LIMIT 6"
    ).to_pylist()
    shown = ", ".join(f"{c['cell']!r:.40} ({counted(c['times'], 'row')})" for c in cells)
    # A reader that left the column as text has said why, and which option settles it.
    explained = [note for note in selection.engine.source.notes if repr(column.name) in note]
    found = (
        f", beside cells that are not numbers: {shown}. Mend those cells or make them missing, "
        "and cast the column to a number."
        if cells
        else ". Cast the column to a number."
    )
    stored = "text" if column.type == "VARCHAR" else "categories"
    return " ".join([f"{column.name!r} holds numbers stored as {stored}{found}", *explained])


def _looks_numeric(level: str) -> bool:
    return _is_number(level.strip(" %$€£()-").replace(",", "").replace(" ", ""))


def _is_number(level: str) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    # Python reads 2020_01 as a number too.
    return "_" not in level
