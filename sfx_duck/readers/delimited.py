"""CSV and its relatives.

There are three ways to read one, and each is tried only if the one before cannot be used:

1. A single clean file is parsed and typed by DuckDB in one pass (`text/fast_path.py`).
2. DuckDB loads a regular file as text, and the columns are typed afterwards.
3. Python's csv module splits an irregular file, and mends it or names the line at fault.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import duckdb

from sfx_duck.errors import DataError, counted
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.cells import looks_numeric
from sfx_duck.readers.text.delimiters import find_delimiter, has_row_names, split_rows
from sfx_duck.readers.text.encodings import as_utf8
from sfx_duck.readers.text.fast_path import load_if_clean
from sfx_duck.readers.text.grid import (
    ROW_NAME_COLUMN,
    Grid,
    cleaned_query,
    csv_query,
    load_grids,
    python_rows_query,
)
from sfx_duck.readers.text.header import HEAD_ROWS, Header, find_header

# Excel's way to declare the delimiter in a first line, as in "sep=;".
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_BACKSLASH_ESCAPE = re.compile(rb'\\["\\]')
_STANDARD_SPELLING = {b'\\"': b'""', b"\\\\": b"\\"}
# Space, tab, no-break space, and the character with which DOS ends a file.
_BLANK_CHARACTERS = " \t\xa0\x1a"


@dataclass(frozen=True)
class _Layout:
    """What the first lines of a file tell about it."""

    file: Path
    utf8_path: Path  # The same text in UTF-8.
    delimiter: str
    header: Header
    query: str | None  # For the rows as text. None if DuckDB is known to split them wrongly.


def read(context: ReadContext) -> str:
    """Load all the files into a typed table, and return a query for it."""
    earlier_note_count = len(context.notes)
    try:
        return _read_files(context, lambda file: as_utf8(context, file))
    except DataError:
        # A backslash is an escape only where the file cannot be read without that.
        del context.notes[earlier_note_count:]
        utf8_paths = {file: as_utf8(context, file) for file in context.files}
        if not any(_has_backslash_quote(path) for path in utf8_paths.values()):
            raise
    context.notes.append(
        'A backslash is read as an escape: \\" is a quote, as Spark and R write it.'
    )
    return _read_files(context, lambda file: _without_escapes(context, utf8_paths[file]))


def _read_files(context: ReadContext, prepare: Callable[[Path], Path]) -> str:
    """`prepare` gives the path of a file's text in UTF-8, with quotes escaped by doubling."""
    layouts = (_find_layout(context, file, prepare(file)) for file in context.files)
    first = next(layouts)
    if len(context.files) == 1 and first.query and ROW_NAME_COLUMN not in first.header.names:
        table = load_if_clean(context, first.query, first.header.names, first.delimiter)
        if table:
            return f"SELECT * FROM {table}"
    grids = (_read_grid(context, layout) for layout in itertools.chain([first], layouts))
    return load_grids(context, grids, first.delimiter)


def _has_backslash_quote(path: Path) -> bool:
    with path.open("rb") as lines:
        return any(b'\\"' in line for line in lines)


def _without_escapes(context: ReadContext, path: Path) -> Path:
    """A scratch copy with backslash escapes spelled as standard CSV.

    DuckDB's option `escape` would refuse the other backslashes, which R leaves single.
    """
    copy = context.scratch_path()
    with path.open("rb") as lines, copy.open("wb") as target:
        for line in lines:
            target.write(_BACKSLASH_ESCAPE.sub(lambda escape: _STANDARD_SPELLING[escape[0]], line))
    return copy


def _find_layout(context: ReadContext, file: Path, utf8_path: Path) -> _Layout:
    skip = context.options.skip or 0
    with utf8_path.open(encoding="utf-8-sig") as stream:
        lines = list(itertools.islice(stream, skip + HEAD_ROWS))
        has_mixed_line_ends = isinstance(stream.newlines, tuple)

    declared_delimiter = None
    sep_line = _SEP_LINE.fullmatch(lines[0]) if lines else None
    if sep_line:
        declared_delimiter = sep_line[1]
        lines[0] = "\n"  # Blanked and not removed, so that the other rows keep their numbers.
    delimiter = context.options.delimiter or declared_delimiter or find_delimiter(lines[skip:])

    head = list(split_rows(lines, delimiter, strict=False))
    if not context.options.names and has_row_names(lines[skip:], delimiter):
        names_row = next(row for row in head[skip:] if row)
        names_row.insert(0, ROW_NAME_COLUMN)
    header = find_header(context, file, head)

    # DuckDB does not join runs of spaces, and keeps quotes that follow two or more. It takes
    # the first line end for the file's, even in quotes, and may then skip every row.
    if delimiter == " " or has_mixed_line_ends or any('  "' in line for line in lines):
        query = None
    else:
        query = csv_query(utf8_path, len(header.names), delimiter, header.first_data_row)
    return _Layout(file, utf8_path, delimiter, header, query)


def _read_grid(context: ReadContext, layout: _Layout) -> Grid:
    names = layout.header.names
    if layout.query:
        try:
            table = context.create_table(cleaned_query(layout.query, len(names)))
            return Grid(layout.file, names, table)
        except duckdb.InvalidInputException:
            pass  # Mixed line ends, a footnote or a real fault: reading in Python tells which.
    table = context.create_table(python_rows_query(context, _checked_rows(layout), len(names)))
    return Grid(layout.file, names, table)


def _checked_rows(layout: _Layout) -> Iterator[list[str]]:
    """The rows under the header, each with as many fields as the header.

    A row may lack or add empty fields after the last named column. A row of one field that is no
    number is allowed only at the end of the file, where it may be a footnote.
    """
    names = layout.header.names
    width = len(names)
    required_width = max(position for position, name in enumerate(names, 1) if name)
    footnotes: list[tuple[int, list[str]]] = []
    for line_number, row in _numbered_rows(layout):
        if not "".join(row).strip(_BLANK_CHARACTERS):
            continue
        if len(row) == 1 and required_width > 1 and not looks_numeric(row[0]):
            footnotes.append((line_number, row))
            continue
        if footnotes:  # More data follows, so the first of them was a short row.
            raise _wrong_width_error(layout, *footnotes[0])
        if len(row) < required_width or "".join(row[width:]).strip():
            raise _wrong_width_error(layout, line_number, row)
        yield row if len(row) == width else _resized(row, width)
    for _, row in footnotes:
        yield _resized(row, width)


def _numbered_rows(layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """Each row under the header, with the number of the line on which it starts."""
    with layout.utf8_path.open(encoding="utf-8-sig") as stream:
        # Two readers share the stream, so that only the data must have its quotes right.
        head = split_rows(stream, layout.delimiter, strict=False)
        for _ in itertools.islice(head, layout.header.first_data_row):
            pass
        body = split_rows(stream, layout.delimiter, strict=True)
        first_body_line = head.line_num + 1
        line_number = first_body_line
        try:
            for row in body:
                yield line_number, row
                line_number = first_body_line + body.line_num
        except csv.Error as error:
            raise DataError(
                f"The row that starts on line {line_number:,} of "
                f"{layout.file.name!r} has a quote that is not closed properly ({error}). "
                "Put the whole value in quotes, and double each quote inside it."
            ) from error


def _resized(row: list[str], width: int) -> list[str]:
    padded = row + [""] * width
    return padded[:width]


def _wrong_width_error(layout: _Layout, line_number: int, row: list[str]) -> DataError:
    excerpt = layout.delimiter.join(row)[:80]
    return DataError(
        f"Line {line_number:,} of {layout.file.name!r} has {counted(len(row), 'field')}, but the "
        f"header has {len(layout.header.names):,}: {excerpt!r}. Mend the line: "
        f"a value that holds {layout.delimiter!r} needs quotes. If the header or the delimiter "
        f"was mistaken, use {option_hint('skip', 'N')} or delimiter=X."
    )
