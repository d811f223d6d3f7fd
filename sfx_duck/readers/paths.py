"""From a path, a glob or a folder to files, and from a file to a path that DuckDB reads."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from sfx_duck.errors import DataError, listing, suggestion
from sfx_duck.readers.formats import format_by_name
from sfx_duck.sqltext import text


def absolute(given: str) -> Path:
    return Path(os.path.expanduser(given)).absolute()


def find_files(given: str, format: str | None) -> list[Path]:
    """Absolute paths, sorted so that rows always come in the same order."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", given):
        raise DataError(
            "Only local files can be opened by name, and this is a URL. Download it, or read it "
            "with your own DuckDB connection and pass the relation: con.read_parquet(url)."
        )
    path = absolute(given)
    if not given:
        raise DataError("The path of the data is empty.")
    if path.is_dir():
        return _in_folder(path, format)
    if path.is_file():
        return [path]
    if path.exists():
        raise DataError(f"{given!r} is a pipe or a device. Save its content to a file first.")
    if re.search(r"[*?\[]", given):
        return _matching(given)
    beside = [other.name for other in path.parent.glob("*") if format_by_name(other)]
    advice = f" {suggestion(path.name, beside)}" if beside else ""
    raise DataError(f"There is no file {str(path)!r}.{advice}")


def sql_path(path: Path) -> str:
    # DuckDB takes every path for a glob, and would read a1.csv when asked for a[1].csv.
    return text(glob.escape(str(path)))


def _is_bookkeeping(name: str) -> bool:
    """Markers and checksums that Spark leaves, and Excel's lock files."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def _matching(pattern: str) -> list[Path]:
    # Relative until matched: the working folder's own name may have glob characters.
    found = map(Path, glob.glob(os.path.expanduser(pattern), recursive=True))
    files = sorted(
        path.absolute()
        for path in found
        if path.is_file() and (format_by_name(path) or not _is_bookkeeping(path.name))
    )
    if not files:
        raise DataError(f"No file matches {pattern!r}.")
    return files


def _in_folder(folder: Path, format: str | None) -> list[Path]:
    if (folder / "_delta_log").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise DataError(
            f"{str(folder)!r} is a Delta or Iceberg table, whose files include deleted rows. "
            "Read it with DuckDB or Spark, and pass the relation or the table."
        )
    by_format: dict[str | None, list[Path]] = {}
    for parent, folders, names in os.walk(folder, onerror=_fail, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        for path in (Path(parent, name) for name in names if not _is_bookkeeping(name)):
            # Hive and Trino write their parts without a suffix.
            found = format_by_name(path) if path.suffix else None
            if found or not path.suffix:
                by_format.setdefault(found, []).append(path)
    named = sorted(filter(None, by_format))
    if not format and "parquet" not in named and len(named) > 1:
        raise DataError(
            f"The folder {str(folder)!r} holds files of several formats: {listing(named)}. "
            "Name one file, or use a glob such as *.csv."
        )
    wanted = format or ("parquet" if "parquet" in named else next(iter(named), None))
    files = by_format.get(wanted) or by_format.get(None)
    if not files:
        raise DataError(f"The folder {str(folder)!r} holds no {format or 'data'} files.")
    return sorted(files)


def _fail(error: OSError) -> None:
    # By default os.walk passes over a partition that it may not read.
    raise error
