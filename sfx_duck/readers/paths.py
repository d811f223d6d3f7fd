"""From a path, a glob, a folder or a zip archive to the files that hold its rows.

A folder often holds more than data. Any file that is left out is named in a note, unless it is
a marker that nobody would take for data, such as Spark's _SUCCESS.
"""

from __future__ import annotations

import fnmatch
import glob
import os
import re
import zipfile
from pathlib import Path

from sfx_duck.errors import DataError, OptionError, counted, listing, suggestion
from sfx_duck.readers.compression import first_bytes
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.formats import format_by_name, without_compression_suffix
from sfx_duck.sqltext import text

# What Spark, Hadoop and desktops leave behind.
_MARKER_FILE = re.compile(
    r"_(SUCCESS|(common_)?metadata|(started|committed)_.*|_MACOSX)|\.(_.*|DS_Store|git.*)"
    r"|.*(\.crc|_\$folder\$|\.sas7bcat)|~\$.*"
)
_DOCUMENTATION_FILE = re.compile(
    r"(?i)(.*(manifest(-files)?|read_?me|codebook)|licen[cs]e)(\.\w+)?"
)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_FILE_NAME_IN_URL = re.compile(r'://[^"\n]*/([^/"\s]+)')
_GLOB_CHARACTER = re.compile(r"[*?\[]")
# At most a byte order mark and a little white space.
_EMPTY_CONTENT = re.compile(rb"(\xef\xbb\xbf)?\s{0,4}")
_ZIP_SIGNATURE = b"PK\x03\x04"
_WORKBOOK_MEMBER = re.compile(r"(?i)xl[/\\]|content\.xml$")
# Suffixes that name no format but may hold data, best first. Hive, Trino and Redshift write
# their parts without a suffix.
_FALLBACK_SUFFIXES = ("", ".zip", ".dat")


def find_files(context: ReadContext, given_path: str) -> list[Path]:
    """The files to read, as absolute paths, sorted so that rows always come in the same order.

    Zip archives are extracted to scratch space, and `context.is_archive` is then set.
    """
    files = _files_at_path(context, given_path)
    if all(_is_archive(file) for file in files):
        context.is_archive = True
        members = []
        for archive in files:
            members += _files_in_archive(context, archive)
        files = members
    return _without_empty_files(context, files)


def sql_path(path: Path) -> str:
    """The path as an SQL literal that DuckDB's readers take for just that file."""
    # DuckDB takes every path for a glob, and would read a1.csv when asked for a[1].csv.
    return text(glob.escape(str(path)))


def _files_at_path(context: ReadContext, given_path: str) -> list[Path]:
    if _URL.match(given_path):
        raise DataError(
            "Only local files can be opened by name, and this is a URL. Download it, or read it "
            "with your own DuckDB connection and pass the relation: con.read_parquet(url)."
        )
    if not given_path:
        raise DataError("The path of the data is empty.")
    path = context.path
    if path.is_dir():
        return _files_in_folder(context, path, path.name)
    if path.is_file():
        return [path]
    if path.exists():
        raise DataError(f"{given_path!r} is a pipe or a device. Save its content to a file first.")
    if _GLOB_CHARACTER.search(given_path):
        return _files_matching(context, given_path)
    neighbours = [file.name for file in path.parent.glob("*") if format_by_name(file)]
    advice = f" {suggestion(path.name, neighbours)}" if neighbours else ""
    raise DataError(f"There is no file {str(path)!r}.{advice}")


def _files_matching(context: ReadContext, pattern: str) -> list[Path]:
    # The pattern stays relative, since the working folder's name may have glob characters.
    matches = map(Path, glob.glob(os.path.expanduser(pattern), recursive=True))
    all_files = [path.absolute() for path in matches if path.is_file()]
    candidates = [file for file in all_files if format_by_name(file) or not _is_hidden(file.name)]
    if not candidates:
        raise DataError(f"No file matches {pattern!r}.")
    chosen = _without_documentation(candidates)
    _note_left_out(context, chosen, all_files, context.path.name)
    return sorted(chosen)


def _files_in_folder(context: ReadContext, folder: Path, shown_name: str) -> list[Path]:
    """The files of one format, at any depth. Messages call the folder `shown_name`."""
    if (folder / "_delta_log").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise DataError(
            f"{str(folder)!r} is a Delta or Iceberg table, whose files include deleted rows. "
            "Read it with DuckDB or Spark, and pass the relation or the table."
        )
    contents = _folder_contents(folder)
    visible = {path for path in contents if not _is_hidden(path.name)}
    chosen = _choose_group(context, _group_by_format(visible), shown_name)
    if not chosen:
        wanted = context.options.format or "data"
        others = f", only {listing(sorted(path.name for path in visible))}" if visible else ""
        raise DataError(f"{shown_name!r} holds no {wanted} files{others}.")
    _note_left_out(context, chosen, contents, shown_name)
    return sorted(chosen)


def _folder_contents(folder: Path) -> list[Path]:
    """Every file under the folder. A hidden subfolder is listed itself, and not entered."""

    def fail(error: OSError) -> None:
        # By default os.walk passes over a partition that it may not read.
        raise error

    contents = []
    for parent, subfolders, file_names in os.walk(folder, onerror=fail, followlinks=True):
        hidden_subfolders = [name for name in subfolders if _is_hidden(name)]
        for name in file_names + hidden_subfolders:
            contents.append(Path(parent, name))
        subfolders[:] = [name for name in subfolders if not _is_hidden(name)]
    return contents


def _group_by_format(files: set[Path]) -> dict[str, list[Path]]:
    """Files by their format's name, or else by their suffix with its dot, or else under ""."""
    groups: dict[str, list[Path]] = {}
    for file in _without_documentation(list(files)):
        uncompressed = without_compression_suffix(file)
        if uncompressed != file and uncompressed in files:
            continue  # A compressed copy of its neighbour.
        # The number in out.001 is no suffix.
        has_suffix = re.search(r"\.[A-Za-z]\w*$", uncompressed.name)
        suffix = uncompressed.suffix.lower() if has_suffix else ""
        groups.setdefault(format_by_name(file) or suffix, []).append(file)
    return groups


def _choose_group(
    context: ReadContext, groups: dict[str, list[Path]], shown_name: str
) -> list[Path]:
    """The group that holds the data, or an empty list if none does."""
    if len(groups) == 1:
        return next(iter(groups.values()))
    formats = sorted(key for key in groups if key[:1].isalpha())
    if context.options.format:
        preferred = [context.options.format]
    elif "parquet" in formats:
        preferred = ["parquet"]
    elif len(formats) <= 1:
        preferred = formats
    else:
        example = "member=*.csv" if context.is_archive else "*.csv"
        raise DataError(
            f"{shown_name!r} holds files of several formats: {listing(formats)}. "
            f"Name one file, or use a glob such as {example}."
        )
    for key in (*preferred, *_FALLBACK_SUFFIXES):
        if key in groups:
            return groups[key]
    return []


def _is_hidden(name: str) -> bool:
    # A name with "=" is a partition, whose key may start with anything.
    return name.startswith((".", "_", "~$")) and "=" not in name


def _without_documentation(files: list[Path]) -> list[Path]:
    """Leave out readmes, manifests and the like, unless there is nothing else."""
    data_files = [file for file in files if not _DOCUMENTATION_FILE.fullmatch(file.name)]
    return data_files or files


def _without_empty_files(context: ReadContext, files: list[Path]) -> list[Path]:
    empty_files = {file for file in files if _EMPTY_CONTENT.fullmatch(first_bytes(file))}
    if len(empty_files) == len(files):
        raise DataError(f"The file {str(files[0])!r} is empty.")
    if empty_files:
        names = listing(sorted(file.name for file in empty_files), 4)
        context.notes.append(f"Skipped {counted(len(empty_files), 'empty file')}: {names}.")
    return [file for file in files if file not in empty_files]


def _note_left_out(
    context: ReadContext, chosen: list[Path], present: list[Path], shown_name: str
) -> None:
    """Name what is present but not chosen, and what a manifest lists but is not present."""
    not_chosen = set(present) - set(chosen)
    left_out = sorted(path for path in not_chosen if not _MARKER_FILE.fullmatch(path.name))
    if left_out:
        names = listing([path.name for path in left_out], 20)
        context.notes.append(f"Left out of {shown_name!r}, and not read: {names}.")
    for path in left_out:
        if "manifest" in path.name and path.is_file():
            _note_absent_from_manifest(context, path, present)


def _note_absent_from_manifest(context: ReadContext, manifest: Path, present: list[Path]) -> None:
    listed_names = _FILE_NAME_IN_URL.findall(manifest.read_text("utf-8", "replace"))
    absent = sorted(set(listed_names) - {path.name for path in present})
    if absent:
        context.notes.append(f"{manifest.name!r} lists files that are absent: {listing(absent)}.")


def _is_archive(file: Path) -> bool:
    with file.open("rb") as stream:
        if stream.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            return False
    with zipfile.ZipFile(file) as archive:
        # A workbook is a zip archive too.
        return not any(_WORKBOOK_MEMBER.match(name) for name in archive.namelist())


def _files_in_archive(context: ReadContext, file: Path) -> list[Path]:
    """Extract the members that the option `member` matches, and read them as a folder."""
    folder = context.scratch_path()
    wanted = context.options.member
    pattern = f"*/{wanted or '*'}".lower()  # At any depth, and in any letter case.
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        chosen = [name for name in names if fnmatch.fnmatch(f"/{name.lower()}", pattern)]
        if wanted and not chosen:
            raise OptionError(f"{file.name!r} has no file {wanted!r}. {suggestion(wanted, names)}")
        archive.extractall(folder, chosen)
    return _files_in_folder(context, folder, file.name)
