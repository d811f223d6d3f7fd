"""Find the delimiter of a text file from its first lines, and split lines on it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Protocol

from sfx_duck.readers.text.cells import looks_numeric

_LONGEST_ROW_BYTES = 2_000_000  # DuckDB's limit.
# Hive writes \x01. The comma comes last and so loses ties: it also appears in numbers and prose.
_CANDIDATES = ("\x01", "\t", ";", "|", ",")
# How R's write.table writes the column names: "a" "b" "c".
_QUOTED_NAMES_WITH_SPACES = re.compile(r'"[^"]*"( "[^"]+")+\s*')


class _CsvReader(Protocol):
    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def split_rows(lines: Iterable[str], delimiter: str, strict: bool) -> _CsvReader:
    """A `csv.reader` that allows spaces around quoted values. If `strict`, bad quotes raise."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_ROW_BYTES))
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    else:
        lines = _without_spaces_after_quotes(lines, delimiter)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(lines: list[str]) -> str:
    """The character that gives the most rows the same number of fields, or else a comma."""
    lines = [line for line in lines if line.strip()]
    if lines and _QUOTED_NAMES_WITH_SPACES.fullmatch(lines[0]):
        return " "
    scores = {delimiter: _count_rows_of_equal_width(lines, delimiter) for delimiter in _CANDIDATES}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best] > 0:
        return best
    return " " if _is_delimited_by_spaces(lines) else ","


def has_row_names(lines: list[str], delimiter: str) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table writes it."""
    rows = [row for row in split_rows(lines, delimiter, strict=False) if row]
    if len(rows) < 2:
        return False
    names, *body = rows
    if len(body) > 1:
        body.pop()  # The lines may end in the middle of this row.
    if len(names) < 2 or any(len(row) != len(names) + 1 for row in body):
        return False

    # Unless it is quoted, the first row may be a title, and the extra comma a decimal mark.
    names_are_quoted = all(f'"{name}"' in lines[0] for name in names)
    second_row_is_data = delimiter != "," and any(map(looks_numeric, body[0]))
    if not (names_are_quoted or second_row_is_data):
        return False
    first_fields_are_distinct = len({row[0] for row in body}) == len(body)
    # If the last field is always empty, the extra one comes from a trailing delimiter.
    last_field_is_used = any(row[-1] for row in body)
    return first_fields_are_distinct and last_field_is_used


def _without_spaces_after_quotes(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    quote_and_padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    for line in lines:
        if '" ' in line:  # Much cheaper than the search.
            line = quote_and_padding.sub('"', line)
        yield line


def _is_delimited_by_spaces(lines: list[str]) -> bool:
    rows = list(split_rows(lines, " ", strict=False))
    if len(rows) < 2:
        return False
    is_regular = _count_rows_of_equal_width(lines, " ") == len(rows) or has_row_names(lines, " ")
    # A single column of people's names has spaces too, but no numbers.
    return is_regular and any(map(looks_numeric, rows[1]))


def _count_rows_of_equal_width(lines: list[str], delimiter: str) -> int:
    """How many rows have the commonest number of fields, among the rows that are split at all."""
    widths = [len(row) for row in split_rows(lines, delimiter, strict=False)]
    rows_by_width = Counter(width for width in widths if width > 1)
    if not rows_by_width:
        return 0
    # A character in just one value of a single column is no delimiter.
    if widths[0] == 1 and rows_by_width.total() < 2:
        return 0
    return max(rows_by_width.values())
