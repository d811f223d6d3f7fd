"""The levels of a factor, and the checks that it really is one."""

from __future__ import annotations

from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted, listing
from sfx_duck.sample.frame import Frame

# More distinct numbers than a scale such as 1, 2, 3, "4 or more" would have.
_FEW_NUMBERS = 10


def levels_of(frame: Frame, column: Column, notes: list[str], declared: bool = False) -> list[Any]:
    """`declared` says that the user asked for a factor, so numbers in text are no surprise."""
    found = [key for (key,) in frame.distinct([column.key], limits.LEVELS + 2) if key is not None]
    if column.type == "VARCHAR" and not declared:
        _refuse_numbers_in_text(frame, column, found, notes)
    if len(found) > limits.LEVELS:
        raise DataError(
            f"{column.name!r} has more than {limits.LEVELS:,} levels, such as "
            f"{listing(found[:3])}. Group them with an expression, or leave the column out."
        )
    return column.ordered(found)


def _refuse_numbers_in_text(
    frame: Frame, column: Column, found: list[str], notes: list[str]
) -> None:
    numbers = sum(map(_looks_numeric, found))
    if numbers <= len(found) / 2 or numbers < 2:
        return
    if numbers <= _FEW_NUMBERS:
        stray = sorted(level for level in found if not _is_number(level))
        notes.append(
            f"{column.name!r} is text, so it is a factor of {len(found)} levels, although "
            + (f"all but {listing(stray)} are numbers." if stray else "they are all numbers.")
        )
        return
    is_stray = f"{column.sql} IS NOT NULL AND TRY_CAST({column.sql} AS DOUBLE) IS NULL"
    rows = frame.select([f"{column.sql} AS cell"], f"{frame.complete} AND {is_stray}")
    cells = frame.engine.fetch(
        f"SELECT cell, count(*) AS times FROM ({rows}) AS cells "
        "GROUP BY cell ORDER BY times DESC, cell LIMIT 6"
    ).to_pylist()
    shown = ", ".join(f"{c['cell']!r} ({counted(c['times'], 'row')})" for c in cells)
    raise DataError(
        f"{column.name!r} holds numbers stored as text"
        + (f", beside cells that are not numbers: {shown}. Mend those cells" if cells else ".")
        + (" or declare them missing, and cast" if cells else " Cast")
        + f" the column to a number. If it is a factor, write C({column.name}) in the formula."
    )


def _looks_numeric(level: str) -> bool:
    return _is_number(level.strip(" %$€£()-").replace(",", "").replace(" ", ""))


def _is_number(level: str) -> bool:
    try:
        float(level)
    except ValueError:
        return False
    return True
