"""Make, stack and name grids.

A grid is one file's cells as a temporary table of text, with the columns c0, c1, ... The file's
column names are kept apart until the end, since they may be empty or repeated.
"""

from __future__ import annotations

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.errors import DataError, listing
from sfx_duck.readers.columns import check_same_columns, distinct_names
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.paths import sql_path
from sfx_duck.readers.text.cells import cleaned_sql
from sfx_duck.readers.text.footer import delete_non_data_rows
from sfx_duck.readers.text.typed import create_typed_table
from sfx_duck.sqltext import text

# Our name for R's row names, which have no heading in the file.
ROW_NAME_COLUMN = "(row name)"


@dataclass(frozen=True)
class Grid:
    """The cells under one file's header."""

    file: Path
    names: list[str]  # "" where a column has no name.
    table: str


def csv_query(path: Path, width: int, delimiter: str, skip: int) -> str:
    """A query for a CSV's cells as they are written. DuckDB is left nothing to guess."""
    columns = ", ".join(f"c{position}: 'VARCHAR'" for position in range(width))
    return f"""FROM read_csv({sql_path(path)}, columns = {{{columns}}}, delim = {text(delimiter)},
        skip = {skip}, header = false, quote = '"', escape = '"', auto_detect = false,
        strict_mode = true, compression = 'none', hive_partitioning = false)"""


def cleaned_query(query: str, width: int) -> str:
    """A query for the cells of another, trimmed and with NULL for the empty ones."""
    columns = [f"c{position}" for position in range(width)]
    selected = ", ".join(f"{cleaned_sql(column)} AS {column}" for column in columns)
    return f"SELECT {selected} FROM ({query})"


def python_rows_query(context: ReadContext, rows: Iterable[list[str]], width: int) -> str:
    """A query for the cleaned cells of rows that come from Python.

    They pass through a scratch CSV, so that Python never holds more than one of them.
    """
    path = context.scratch_path()
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
        # A dummy row, since DuckDB takes the first line end, even in quotes, for the file's.
        writer.writerow(range(width))
        writer.writerows(rows)
    return cleaned_query(csv_query(path, width, ",", skip=1), width)


def load_grids(context: ReadContext, grids: Iterable[Grid], delimiter: str | None) -> str:
    """Stack the grids by column name, type the columns, and return a query for the rows.

    Stacking comes first, so that a column is converted in the same way in every file.
    `delimiter` is a clue to the decimal mark, or None for a workbook.
    """
    grids = iter(grids)
    first = next(grids)
    names = _trim_and_name(context, first)
    for grid in grids:
        _append_grid(context, first, names, grid)
    if context.count_rows(first.table) == 0:
        raise DataError(f"{first.file.name!r} has column names but no rows.")
    return f"SELECT * FROM {create_typed_table(context, first.table, names, delimiter)}"


def _append_grid(
    context: ReadContext, first: Grid, first_names: dict[int, str], other: Grid
) -> None:
    """Move the other grid's rows into the first, whose columns may be in another order."""
    other_positions = {name: position for position, name in _trim_and_name(context, other).items()}
    # The columns have no types yet, so only their names are compared.
    check_same_columns(
        first.file, dict.fromkeys(first_names.values()), other.file, dict.fromkeys(other_positions)
    )
    selected = ", ".join(
        f"c{other_positions[name]} AS c{position}" for position, name in first_names.items()
    )
    context.connection.execute(
        f"INSERT INTO {first.table} BY NAME SELECT {selected} FROM {other.table}"
    )
    context.drop_table(other.table)


def _trim_and_name(context: ReadContext, grid: Grid) -> dict[int, str]:
    """Delete the rows that are not data, and return the kept columns' names by position."""
    names = dict(enumerate(distinct_names(context, grid.names)))
    delete_non_data_rows(context, grid.file, grid.table, len(names))
    if grid.names[0] == ROW_NAME_COLUMN:
        _drop_row_numbers(context, grid, names)
    _drop_blank_columns(context, grid, names)
    return names


def _drop_row_numbers(context: ReadContext, grid: Grid, names: dict[int, str]) -> None:
    """Remove R's row names from `names` if they are only row numbers."""
    if context.count_rows(grid.table, "c0 NOT SIMILAR TO '[1-9][0-9]*'") > 0:
        read_as = f"the column {ROW_NAME_COLUMN!r}"
    else:
        read_as = "a row number, and left out"
        del names[0]
    context.notes.append(f"The first field of each row has no heading. It is read as {read_as}.")


def _drop_blank_columns(context: ReadContext, grid: Grid, names: dict[int, str]) -> None:
    """Remove from `names` the columns that have neither a name in the file nor any value."""
    unnamed = [position for position, name in enumerate(grid.names) if not name]
    value_counts = context.aggregate(grid.table, [f"count(c{position})" for position in unnamed])
    invented_names = []
    for position, value_count in zip(unnamed, value_counts, strict=True):
        if value_count:
            invented_names.append(names[position])
        else:
            del names[position]
    if invented_names:
        context.notes.append(f"Columns without a name are called {listing(invented_names)}.")
