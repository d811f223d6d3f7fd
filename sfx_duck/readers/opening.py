"""The way in: find the files, pick their reader, and turn any failure into one of our errors."""

from __future__ import annotations

import importlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sfx_duck.errors import DataError, OptionError, SfxError, first_line, listing
from sfx_duck.readers.formats import FORMATS, detect_format, format_by_name
from sfx_duck.readers.job import Job
from sfx_duck.readers.options import Options, parse_options
from sfx_duck.readers.packing import first_bytes
from sfx_duck.readers.paths import absolute, find_files

if TYPE_CHECKING:
    import duckdb


@dataclass(frozen=True)
class Opened:
    query: str  # A SELECT that gives the rows, in the same order each time.
    notes: tuple[str, ...]  # Sentences on anything guessed, skipped or converted.
    numbered: str | None  # The query with a POSITION column that does not need one thread.


def open_file(
    con: duckdb.DuckDBPyConnection,
    path: str | os.PathLike,
    options: Mapping[str, object] | None = None,
) -> Opened:
    """Make a file, a glob or a folder readable on `con`.

    Parquet is read in place. Other formats are loaded into one temporary table.
    """
    parsed = parse_options(options)
    given = os.fsdecode(path)
    job, query = None, ""
    try:
        files = find_files(given, parsed.format)
        job = Job(con, absolute(given), files, _format(files, parsed), parsed)
        _check_options_apply(job)
        if len(files) > 1 and job.format != "parquet" and job.path.is_dir():
            job.notes.append(f"Stacked the files {listing((f.name for f in files), 4)}.")
        reader = importlib.import_module(f"sfx_duck.readers.{FORMATS[job.format].module}")
        query = reader.read(job)
        return Opened(query, tuple(dict.fromkeys(job.notes)), job.numbered)
    except SfxError:
        raise
    except Exception as error:
        # On a damaged file, the libraries underneath raise errors of nearly every type.
        kind = f" as {job.format}" if job else ""
        raise DataError(f"Cannot read {given!r}{kind}: {first_line(error)}") from error
    finally:
        if job:
            job.clean_up(query)


def _format(files: list[Path], options: Options) -> str:
    start = first_bytes(files[0])
    if not start:
        raise DataError(f"The file {str(files[0])!r} is empty.")
    named = sorted({name for name in map(format_by_name, files) if name})
    if len(named) > 1 and not options.format:
        raise DataError(
            f"The glob matches files of several formats: {listing(named)}. "
            "Narrow it, for example to *.csv."
        )
    return options.format or detect_format(files[0], start)


def _check_options_apply(job: Job) -> None:
    allowed = FORMATS[job.format].options
    for name, value in vars(job.options).items():
        if value is not None and name not in ("format", *allowed):
            takes = listing(allowed) if allowed else "none"
            raise OptionError(
                f"The read option {name} does not apply to {job.format} files, which take {takes}."
            )
