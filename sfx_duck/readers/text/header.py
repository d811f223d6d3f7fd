"""Find the column names in the first rows of a CSV or a sheet.

Above the names there may be titles, details of the export, or names for groups of columns. Under
them there may be captions: a row of units, or a survey's questions. Those rows are skipped with a
note. The read options `skip` and `names` turn all this guessing off.

Rows and columns are counted from 0. A row is "filled" if any of its cells has text.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.errors import DataError, counted
from sfx_duck.readers.columns import tidy_name
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.cells import looks_missing, looks_numeric

# How many rows `find_header` should be given, beyond those that the option `skip` covers.
HEAD_ROWS = 200

_MOST_CANDIDATE_ROWS = 10
_MOST_CAPTION_ROWS = 3
# A column is numeric if this share of its values look like numbers.
_NUMERIC_SHARE = 0.9
_YEAR = re.compile(r"(19|20)\d\d")
_QUALTRICS_IMPORT_ID = re.compile(r"""\{["']ImportId["']""")
_SURVEYMONKEY_ID_COLUMNS = re.compile(r"(?i)respondent.?id,collector.?id")
# What SurveyMonkey writes under a question in place of the name of a part.
_SURVEYMONKEY_PLACEHOLDERS = {"Response", "Open-Ended Response"}

Row = list[str]


@dataclass(frozen=True)
class Header:
    """The column names, and where the data starts."""

    names: list[str]  # "" where a column has no name.
    first_data_row: int


def find_header(context: ReadContext, file: Path, head: list[Row]) -> Header:
    """The header of a file whose first rows are `head`."""
    options = context.options
    skip = options.skip or 0
    rows = [list(map(tidy_name, row)) for row in head]
    filled = [index for index in range(skip, len(rows)) if any(rows[index])]
    if not filled:
        after_skip = f" after its first {counted(skip, 'row')}" if skip else ""
        raise DataError(f"The file {file.name!r} is empty{after_skip}.")
    first_filled = filled[0]
    if options.names:
        return Header(list(options.names), first_filled)
    if options.skip is not None:
        return Header(rows[first_filled], first_filled + 1)
    # Survey tools' extra rows may hold anything, numbers too, so each tool is recognised by name.
    return (
        _qualtrics_header(context, rows, first_filled)
        or _surveymonkey_header(context, file, rows, first_filled)
        or _guess_header(context, file, rows, filled)
    )


def _row_or_empty(rows: list[Row], index: int) -> Row:
    return rows[index] if index < len(rows) else []


def _qualtrics_header(context: ReadContext, rows: list[Row], names_index: int) -> Header | None:
    """Qualtrics adds one or two rows under the names, the last of which has import ids."""
    for extra_rows in (1, 2):
        row = _row_or_empty(rows, names_index + extra_rows)
        if row and _QUALTRICS_IMPORT_ID.match(row[0]):
            context.notes.append(
                f"Skipped Qualtrics' {counted(extra_rows, 'row')} under the column names."
            )
            return Header(rows[names_index], names_index + extra_rows + 1)
    return None


def _surveymonkey_header(
    context: ReadContext, file: Path, rows: list[Row], questions_index: int
) -> Header | None:
    """SurveyMonkey writes a row of questions, and under it a row with each question's parts."""
    questions = rows[questions_index]
    parts = _row_or_empty(rows, questions_index + 1)
    first_data_row = questions_index + 2
    if not questions[0] or not any(parts) or parts[0]:
        return None
    # A placeholder that comes again further down is an answer.
    placeholders = _SURVEYMONKEY_PLACEHOLDERS.intersection(parts).difference(*rows[first_data_row:])
    if not placeholders and not _SURVEYMONKEY_ID_COLUMNS.match(",".join(questions)):
        return None
    context.notes.append(
        f"The first two rows of {file.name!r} are read as questions and their parts, as "
        "SurveyMonkey writes them. A question with several columns gives 'question - part'."
    )
    return Header(_join_questions_and_parts(questions, parts), first_data_row)


def _join_questions_and_parts(questions: Row, parts: Row) -> Row:
    names = list(questions)
    question = ""
    for column, part_name in enumerate(parts[: len(questions)]):
        # A question is written once, over the first of its columns.
        if questions[column]:
            question = questions[column]
            has_more_columns = column + 1 < len(questions) and not questions[column + 1]
            if not has_more_columns or part_name in _SURVEYMONKEY_PLACEHOLDERS:
                continue
        if part_name:
            names[column] = f"{question} - {part_name}"
    return names


def _guess_header(context: ReadContext, file: Path, rows: list[Row], filled: list[int]) -> Header:
    names_index = _find_names_row(rows, filled)
    names = rows[names_index]
    indexes_below = [index for index in filled if index > names_index]
    rows_below = [rows[index] for index in indexes_below]
    _check_names(file, names_index, names, rows_below)
    if names_index > filled[0]:
        context.notes.append(
            f"Skipped {counted(names_index, 'row')} above the column names in {file.name!r}, from "
            f"{_excerpt(rows[filled[0]])}. To choose the row, use {option_hint('skip', 'N')}."
        )

    caption_count = _count_caption_rows(names, rows_below, _declared_missing(context))
    if caption_count == 0:
        return Header(names, names_index + 1)
    context.notes.append(
        f"Skipped {counted(caption_count, 'row')} of units or captions under the column names in "
        f"{file.name!r}: {_excerpt(rows_below[0])}. "
        f"If it is data, use {option_hint('skip', names_index)}."
    )
    last_caption_index = indexes_below[caption_count - 1]
    return Header(names, last_caption_index + 1)


def _find_names_row(rows: list[Row], filled: list[int]) -> int:
    """The index of the row of names: as a rule, the first that is about as wide as the data."""
    # The lower half of the filled rows is taken to be data.
    data_columns: set[int] = set()
    data_has_numbers = False
    for index in filled[len(filled) // 2 :]:
        data_columns |= _filled_columns(rows[index])
        if not data_has_numbers:
            data_has_numbers = any(map(looks_numeric, rows[index]))
    # pandas and R leave the column of row names without a name.
    columns_needing_names = data_columns - {0}
    if not columns_needing_names:
        columns_needing_names = data_columns

    complete_rows = set()  # Those with a cell in every column that needs a name.
    wide_rows = []  # The complete rows, and those with cells in most of the data's columns.
    for index in filled:
        covered = _filled_columns(rows[index]) & data_columns
        if covered >= columns_needing_names:
            complete_rows.add(index)
        if index in complete_rows or len(covered) > len(data_columns) / 2:
            wide_rows.append(index)
    if not wide_rows:
        return filled[0]
    first_wide = wide_rows[0]
    if not data_has_numbers:
        return first_wide  # Nothing tells a later row of names from a row of data.

    # Group names or export details may be nearly as wide as the table, so look a little further.
    for index in wide_rows[:_MOST_CANDIDATE_ROWS]:
        if index not in complete_rows or index == filled[-1] or not _has_only_words(rows[index]):
            continue
        if index == first_wide:
            return index
        follows_blank_row = not any(rows[index - 1])
        follows_comments = rows[first_wide][0].startswith("#")
        follows_group_names = index == wide_rows[1] and first_wide not in complete_rows
        if follows_blank_row or follows_comments or follows_group_names:
            return index
    return first_wide


def _filled_columns(row: Row) -> set[int]:
    return {column for column, cell in enumerate(row) if cell}


def _has_only_words(row: Row) -> bool:
    return not any(looks_numeric(cell) or looks_missing(cell) for cell in row)


def _column_cells(rows: list[Row], column: int) -> list[str]:
    return [row[column] for row in rows if column < len(row)]


def _numeric_columns(body: list[Row]) -> list[int]:
    numeric = []
    for column in range(max(map(len, body), default=0)):
        values = [cell for cell in _column_cells(body, column) if cell and not looks_missing(cell)]
        if values and sum(map(looks_numeric, values)) >= _NUMERIC_SHARE * len(values):
            numeric.append(column)
    return numeric


def _check_names(file: Path, names_index: int, names: Row, body: list[Row]) -> None:
    """Refuse a first row that is data: it would be lost, and its values would be the names."""
    if len(names) == 1 and re.search(r"\d{10}", names[0]):
        raise DataError(
            f"{file.name!r} has no names and no delimiter: {_excerpt(names)}. Load a fixed-width "
            "file with pandas.read_fwf and pass the frame. IPUMS also gives extracts as CSV."
        )
    if any(map(looks_numeric, names)):
        is_data = _has_numbers_over_numbers(names, body)
    else:
        # Among text alone, the sign of data is that the names come again as values.
        is_data = not _numeric_columns(body) and _most_names_recur(names, body)
    if is_data:
        raise DataError(
            f"Row {names_index + 1:,} of {file.name!r} looks like data, not column names: "
            f"{_excerpt(names)}. Name the columns with {option_hint('names', 'a,b,c')}, or if "
            f"these are the names, use skip={names_index}. "
            "A single column with decimal commas needs delimiter=semicolon."
        )


def _has_numbers_over_numbers(names: Row, body: list[Row]) -> bool:
    """Whether the numeric columns are all headed by numbers, other than a series of years."""
    headings = []
    for column in _numeric_columns(body):
        if column < len(names) and names[column] and not looks_missing(names[column]):
            headings.append(names[column])
    if not headings:
        return False
    are_years = len(headings) > 1 and all(map(_YEAR.fullmatch, headings))
    return all(map(looks_numeric, headings)) and not are_years


def _most_names_recur(names: Row, body: list[Row]) -> bool:
    recurring = 0
    for column, name in enumerate(names):
        if name and name in _column_cells(body, column):
            recurring += 1
    return recurring > len(names) / 2


def _declared_missing(context: ReadContext) -> set[str]:
    """The values that the option `missing` lists for any column."""
    option = context.options.missing or ()
    entries = itertools.chain(*option.values()) if isinstance(option, Mapping) else option
    values = set()
    for entry in entries:
        values.add(entry)
        values.add(entry.rpartition(":")[2])  # Without the column, as in days:refused.
    return values


def _count_caption_rows(names: Row, rows_below: list[Row], missing: set[str]) -> int:
    """Spreadsheets add a row of units under the names, and survey tools two rows of questions."""
    for count in range(_MOST_CAPTION_ROWS, 0, -1):
        captions = rows_below[:count]
        body = rows_below[count:]
        if body and all(_is_caption(row, names, body, missing) for row in captions):
            return count
    return 0


def _is_caption(row: Row, names: Row, body: list[Row], missing: set[str]) -> bool:
    """Whether the row has no number, and two or more words that cannot be data.

    Such a word stands over numbers, or spells out its column's name: Start Date under StartDate.
    """
    if any(map(looks_numeric, row)):
        return False
    numeric_columns = set(_numeric_columns(body))
    caption_words = 0
    for column, cell in enumerate(row):
        if not cell or looks_missing(cell) or cell in missing:
            continue
        spells_out_name = column < len(names) and cell.replace(" ", "") == names[column]
        if column not in numeric_columns and not spells_out_name:
            continue
        # A word that comes again, such as "refused", is an answer.
        if cell not in _column_cells(body, column):
            caption_words += 1
    return caption_words >= 2


def _excerpt(row: Row) -> str:
    """The start of a row, quoted for a message."""
    return repr(", ".join(filter(None, row))[:60])
