"""Finding the delimiter, and splitting lines on it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from sfx_duck.readers.text.cells import looks_numeric

LONGEST_ROW = 2_000_000  # DuckDB's own limit, in bytes.


def split_rows(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    """A `csv.reader` that allows spaces around quoted values."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_ROW))
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    else:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(lines: list[str]) -> str:
    """The character that gives the most rows the same number of fields."""
    lines = [line for line in lines if line.strip()]
    # The comma comes last and so loses ties: it also appears in numbers and in prose.
    scores = {delimiter: _agreement(lines, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    rows = list(split_rows(lines, " ", strict=False))
    # A single column of names has spaces too, but no numbers.
    if _agreement(lines, " ") == len(rows) > 1 and any(map(looks_numeric, rows[1])):
        return " "
    return ","


def _agreement(lines: list[str], delimiter: str) -> int:
    widths = [len(row) for row in split_rows(lines, delimiter, strict=False)]
    split = Counter(width for width in widths if width > 1)
    # A character in just a few values of a single column is no delimiter.
    if not split or (widths[0] == 1 and split.total() < 2):
        return 0
    return max(split.values())
