"""Rows that are not data: empty ones, and footnotes and totals under the table.

The tables here hold text, in the columns c0, c1, ... A row is taken for a total only if it has a
label such as "Total" that no other row has, and its numbers add up: a firm may be named Total.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from sfx_duck.errors import counted
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.text.cells import looks_numeric
from sfx_duck.sqltext import text

_TOTAL_LABEL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|insgesamt|average|mean)\W*",
    re.IGNORECASE,
)
_COLON_OR_THREE_WORDS = re.compile(r": |\S \S+ \S")
_MOST_FOOTER_ROWS = 20
# A total may be rounded, by this share of itself.
_TOLERANCE = 0.005
# SQL that readies a cell for a cast, if the decimal mark is a point and if it is a comma.
_WITH_DECIMAL_POINT = "replace({cell}, ',', '')"
_WITH_DECIMAL_COMMA = "replace(replace({cell}, '.', ''), ',', '.')"


def may_be_footer(row: Sequence[object]) -> bool:
    """Whether a row, typed or not, looks like a footnote or has the label of a total."""
    return _is_footnote(row) or _total_label_position(row) is not None


def delete_non_data_rows(context: ReadContext, file: Path, table: str, width: int) -> None:
    """Delete the empty rows, and then the footer from the last row upwards, with notes."""
    is_empty = " AND ".join(f"c{position} IS NULL" for position in range(width))
    (empty_count,) = context.fetch(f"DELETE FROM {table} WHERE {is_empty}")[0]
    if empty_count:
        context.notes.append(f"Skipped {counted(empty_count, 'empty row')} in {file.name!r}.")

    last_rows = context.fetch(
        f"SELECT rowid, * FROM {table} ORDER BY rowid DESC LIMIT {_MOST_FOOTER_ROWS}"
    )
    # The highest of them always stays, so that a footer has a table above it.
    for rowid, *row in last_rows[:-1]:
        if _is_footnote(row):
            context.notes.append(f"Skipped {row[0][:60]!r} under the table in {file.name!r}.")
        else:
            label = _unique_total_label(context, table, row)
            if label is None:
                return
            if not _adds_up(context, table, rowid, row):
                context.notes.append(
                    f"The last row of {file.name!r} is labelled {label!r}, but does not sum the "
                    "others, so it is read as data. If it is a summary, delete it."
                )
                return
            context.notes.append(f"Skipped the row {label!r} under the table in {file.name!r}.")
        context.connection.execute(f"DELETE FROM {table} WHERE rowid = {rowid}")


def _is_footnote(row: Sequence[object]) -> bool:
    """Whether the row is only a phrase in its first cell, or the end of a Markdown code block."""
    first_cell, *other_cells = row
    if not isinstance(first_cell, str) or looks_numeric(first_cell):
        return False
    if any(cell is not None for cell in other_cells):
        return False
    if first_cell.startswith("```"):
        return True
    # In a narrow table, a lone word may name a subject whose one measurement is missing.
    return len(row) > 1 and bool(_COLON_OR_THREE_WORDS.search(first_cell))


def _total_label_position(row: Sequence[object]) -> int | None:
    for position, cell in enumerate(row):
        if isinstance(cell, str) and _TOTAL_LABEL.fullmatch(cell):
            return position
    return None


def _unique_total_label(context: ReadContext, table: str, row: Sequence[str]) -> str | None:
    """The row's label such as "Total", unless it has none or another row has the same."""
    position = _total_label_position(row)
    if position is None:
        return None
    label = row[position]
    if context.count_rows(table, f"c{position} = {text(label)}") > 1:
        return None
    return label


def _adds_up(context: ReadContext, table: str, rowid: int, row: Sequence[str | None]) -> bool:
    """Whether at least half of the row's numbers are the sum or the mean of those above them."""
    columns = [f"c{position}" for position, cell in enumerate(row) if cell and looks_numeric(cell)]
    if not columns:
        return False
    most_agreeing = 0
    # The decimal mark is not settled yet, so try both.
    for template in (_WITH_DECIMAL_POINT, _WITH_DECIMAL_COMMA):
        tests = [_is_sum_or_mean_sql(template.format(cell=column), rowid) for column in columns]
        agreeing = context.aggregate(table, tests).count(True)
        most_agreeing = max(most_agreeing, agreeing)
    return 2 * most_agreeing >= len(columns)


def _is_sum_or_mean_sql(cell: str, rowid: int) -> str:
    """An aggregate: whether the number in row `rowid` is the sum or the mean of those above it."""
    number = f"TRY_CAST(replace({cell}, ' ', '') AS DOUBLE)"
    claimed = f"any_value({number}) FILTER (rowid = {rowid})"
    tests = []
    for function in ("sum", "avg"):
        actual = f"{function}({number}) FILTER (rowid < {rowid})"
        tests.append(f"abs({actual} - {claimed}) <= {_TOLERANCE} * abs({claimed})")
    return " OR ".join(tests)
