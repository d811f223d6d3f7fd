"""Excel and OpenDocument workbooks, through the optional library calamine.

Every cell is turned into text and then typed as the cells of a CSV are, since a column may mix
real numbers with numbers typed as text. calamine's objects are `Any`, as it may be absent.
"""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from sfx_duck.errors import DataError, OptionError, counted, listing, suggestion
from sfx_duck.readers.compression import decompressed
from sfx_duck.readers.context import ReadContext, import_extra
from sfx_duck.readers.excel_errors import without_error_cells
from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.grid import Grid, load_grids, python_rows_query
from sfx_duck.readers.text.header import HEAD_ROWS, find_header

# Below this, a double holds every whole number.
_EXACT_INTEGER_LIMIT = 2**53


def read(context: ReadContext) -> str:
    """Load one sheet of each workbook into a typed table, and return a query for it."""
    grids = (_read_grid(context, file) for file in context.files)
    return load_grids(context, grids, delimiter=None)


def _read_grid(context: ReadContext, file: Path) -> Grid:
    calamine = import_extra("python_calamine", "excel", file)
    path, error_counts = without_error_cells(context, decompressed(context, file))
    # From an open file, calamine goes by the content rather than by the suffix.
    with path.open("rb") as stream:
        try:
            workbook = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError as error:
            raise _cannot_open_error(calamine, file, error) from error
    sheet = _choose_sheet(context, calamine, file, workbook)
    _note_error_cells(context, file, error_counts[sheet.name])

    head_length = (context.options.skip or 0) + HEAD_ROWS
    head = list(itertools.islice(_text_rows(context, sheet), head_length))
    header = find_header(context, file, head)
    body = itertools.islice(_text_rows(context, sheet), header.first_data_row, None)
    table = context.create_table(python_rows_query(context, body, len(header.names)))
    return Grid(file, header.names, table)


def _cannot_open_error(calamine: ModuleType, file: Path, error: Exception) -> DataError:
    try:
        calamine.CalamineWorkbook.from_path(str(file))
    except calamine.CalamineError as specific_error:
        # Given the suffix, calamine says why that kind of workbook does not open.
        error = specific_error
    if "password" in str(error):
        remedy = "Unprotect it"
    else:
        remedy = f"For text, use {option_hint('format', 'csv')}"
    return DataError(f"{file.name!r} is not a workbook that can be opened: {error}. {remedy}.")


def _choose_sheet(context: ReadContext, calamine: ModuleType, file: Path, workbook: Any) -> Any:
    wanted = context.options.sheet
    if wanted is None:
        sheet = _only_sheet_with_data(context, calamine, file, workbook)
    else:
        sheet = _sheet_by_name_or_position(file, workbook, wanted)
    if sheet is None or not sheet.height:
        subject = f"The sheet {wanted!r} of" if wanted else "The workbook"
        raise DataError(f"{subject} {file.name!r} is empty.")
    return sheet


def _sheet_by_name_or_position(file: Path, workbook: Any, wanted: str) -> Any:
    names = workbook.sheet_names
    name_by_spelling = {str(position): name for position, name in enumerate(names, 1)}
    for name in names:  # A sheet named "2" comes before the second sheet.
        name_by_spelling[name.strip().lower()] = name
    spelling = wanted.strip().lower()
    if spelling not in name_by_spelling:
        raise OptionError(f"{file.name!r} has no sheet {wanted!r}. {suggestion(wanted, names)}")
    return workbook.get_sheet_by_name(name_by_spelling[spelling])


def _only_sheet_with_data(
    context: ReadContext, calamine: ModuleType, file: Path, workbook: Any
) -> Any | None:
    """The one visible sheet with cells, or else the one with a table. None if all are empty."""
    visible = calamine.SheetVisibleEnum.Visible
    visible_names = [sheet.name for sheet in workbook.sheets_metadata if sheet.visible == visible]
    with_cells = []
    with_table = []
    for name in visible_names:
        sheet = workbook.get_sheet_by_name(name)
        if sheet.height:
            with_cells.append(sheet)
        # A sheet of remarks has a single column or a single row.
        if sheet.height > 1 and sheet.width > 1:
            with_table.append(sheet)
        if len(with_table) > 1:
            break  # The user must choose, so the other sheets need not be loaded.
    if not with_cells:
        return None
    if len(with_cells) == 1:
        return with_cells[0]
    if len(with_table) == 1:
        sheet = with_table[0]
        context.notes.append(f"Read {sheet.name!r}, the only sheet of {file.name!r} with a table.")
        return sheet
    example = with_table[0] if with_table else with_cells[0]
    raise DataError(
        f"{file.name!r} has several sheets: {listing(visible_names)}. "
        f"Choose one, as in {option_hint('sheet', example.name)}."
    )


def _note_error_cells(context: ReadContext, file: Path, count: int) -> None:
    if count:
        verb = "is" if count == 1 else "are"
        context.notes.append(
            f"In {file.name!r}, {counted(count, 'cell')} with an error, such as #DIV/0! or #N/A, "
            f"{verb} read as missing."
        )


def _text_rows(context: ReadContext, sheet: Any) -> Iterator[list[str]]:
    # Real numbers take the chosen decimal mark, so that they agree with those typed as text.
    decimal_mark = context.options.decimal or "."
    for row in sheet.iter_rows():
        yield [_cell_as_text(cell, decimal_mark) for cell in row]


def _cell_as_text(cell: object, decimal_mark: str) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < _EXACT_INTEGER_LIMIT:
            return str(int(cell))
        digits = repr(cell)
        has_three_decimals = digits[-4:-3] == "." and digits[-3:].isdigit()
        if has_three_decimals:
            # A fourth decimal tells a real 1.234 from typed text, which could mean 1234.
            digits += "0"
        return digits.replace(".", decimal_mark)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(cell)
