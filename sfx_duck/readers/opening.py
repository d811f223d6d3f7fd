"""The way in: find the files, pick their reader, and turn any failure into one of our errors."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sfx_duck.errors import DataError, OptionError, SfxError, first_line, listing
from sfx_duck.readers.compression import first_bytes
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.formats import FORMATS, detect_format, format_by_name
from sfx_duck.readers.options import parse_options
from sfx_duck.readers.paths import find_files

if TYPE_CHECKING:
    import duckdb


@dataclass(frozen=True)
class Opened:
    """A file that can be queried on the connection that opened it."""

    query: str  # A SELECT that gives the rows, in the same order each time.
    notes: tuple[str, ...]  # Sentences on anything guessed, skipped or converted.
    # The same query with a POSITION column, if the format can number its rows on many threads.
    numbered: str | None


def open_file(
    con: duckdb.DuckDBPyConnection,
    path: str | os.PathLike,
    options: Mapping[str, object] | None = None,
) -> Opened:
    """Make a file, a glob, a folder or a zip archive readable on `con`.

    Parquet is read in place. Other formats are loaded into one temporary table.
    The keys of `options` are those of `READ_OPTIONS`.
    """
    given_path = os.fsdecode(path)
    absolute_path = Path(os.path.expanduser(given_path)).absolute()
    context = ReadContext(con, absolute_path, parse_options(options))
    query = ""
    try:
        context.files = find_files(context, given_path)
        context.format = _choose_format(context)
        _check_options_apply(context)
        _note_stacked_files(context)
        reader = importlib.import_module(f"sfx_duck.readers.{FORMATS[context.format].module}")
        query = reader.read(context)
        distinct_notes = tuple(dict.fromkeys(context.notes))
        return Opened(query, distinct_notes, context.numbered_query)
    except SfxError:
        raise
    except Exception as error:
        # On a damaged file, the libraries underneath raise errors of nearly every type.
        as_format = f" as {context.format}" if context.format else ""
        raise DataError(f"Cannot read {given_path!r}{as_format}: {first_line(error)}") from error
    finally:
        context.clean_up(query)


def _choose_format(context: ReadContext) -> str:
    """The format that the user named, or else that of the first file."""
    if context.options.format:
        return context.options.format
    formats = {name for name in map(format_by_name, context.files) if name}
    if len(formats) > 1:
        raise DataError(
            f"The glob matches files of several formats: {listing(sorted(formats))}. "
            "Narrow it, for example to *.csv."
        )
    first_file = context.files[0]
    return detect_format(first_file, first_bytes(first_file))


def _check_options_apply(context: ReadContext) -> None:
    format_options = FORMATS[context.format].options
    allowed = {"format", *format_options}
    if context.is_archive:
        allowed.add("member")
    for name, value in vars(context.options).items():
        if value is not None and name not in allowed:
            accepted = listing(format_options) if format_options else "none"
            raise OptionError(
                f"The read option {name} does not apply to {context.format} files, "
                f"which take {accepted}."
            )


def _note_stacked_files(context: ReadContext) -> None:
    """Name the files where stacking may surprise: not for a glob, or a folder of Parquet."""
    if len(context.files) <= 1:
        return
    if context.is_archive or (context.format != "parquet" and context.path.is_dir()):
        names = [file.name for file in context.files]
        context.notes.append(f"Stacked the files {listing(names, 4)}.")
