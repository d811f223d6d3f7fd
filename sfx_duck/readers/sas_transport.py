"""Cut a SAS transport (XPT) file into small ones, as pyreadstat cannot start in the middle of one.

The file is a series of 80-byte records. Three of them head the library. Then each data set, or
member, has its header records, the last of which is named OBS, and its rows. Rows have a fixed
width and run across records, and spaces fill the last record.
"""

from __future__ import annotations

import io
import itertools
import mmap
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sfx_duck.errors import DataError, listing
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import option_hint

_RECORD_BYTES = 80
_LIBRARY_HEADER_BYTES = 3 * _RECORD_BYTES
_SECTION_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER|MEMBV8|LIB)")
_ROWS_HEADER = b"HEADER RECORD*******OBS"
# Where a member's name starts in its header, and its length in versions 5 and 8 of the format.
_NAME_OFFSET = 2 * _RECORD_BYTES + 8
_NAME_BYTES = {b"MEMBER": 8, b"MEMBV8": 32}


class _Member(NamedTuple):
    name: str
    start: int  # Offsets in the file.
    stop: int


def split_transport_file(
    context: ReadContext,
    file_name: str,
    path: Path,
    read_xport: Callable[..., Any],
    chunk_cells: int,
) -> Iterator[io.BytesIO]:
    """One or more transport files of about `chunk_cells` cells, with the chosen data set's rows.

    `read_xport` is pyreadstat's function, and `file_name` is what messages call the file.
    """
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        member = _choose_member(context, file_name, _list_members(data))
        rows_start = data.find(_ROWS_HEADER, member.start, member.stop) + _RECORD_BYTES
        headers = data[:_LIBRARY_HEADER_BYTES] + data[member.start : rows_start]
        _, metadata = read_xport(io.BytesIO(headers), metadataonly=True)
        column_widths = metadata.variable_storage_width.values()
        row_bytes = sum(column_widths)
        rows_stop = _end_of_rows(file_name, data, rows_start, member.stop, row_bytes)

        chunk_bytes = row_bytes * max(chunk_cells // len(column_widths), 1)
        # A data set without rows still gives one file, for its columns.
        for start in range(rows_start, max(rows_stop, rows_start + 1), chunk_bytes):
            stop = min(start + chunk_bytes, rows_stop)
            yield io.BytesIO(headers + data[start:stop])


def _end_of_rows(
    file_name: str, data: mmap.mmap, rows_start: int, member_stop: int, row_bytes: int
) -> int:
    """Where the padding starts. In a file of another length, it would be taken for rows."""
    stop = member_stop - (member_stop - rows_start) % row_bytes
    if data[stop:member_stop].strip(b" \0\x1a\r\n"):
        raise DataError(f"{file_name!r} is cut short: it ends in the middle of a row.")
    while True:
        last_row_start = stop - row_bytes
        may_be_padding = member_stop - last_row_start < _RECORD_BYTES
        if not may_be_padding or set(data[last_row_start:stop]) != {ord(" ")}:
            return stop
        stop = last_row_start


def _list_members(data: mmap.mmap) -> list[_Member]:
    section_by_offset = {}
    for header in _SECTION_HEADER.finditer(data):
        if header.start() % _RECORD_BYTES == 0:
            section_by_offset[header.start()] = header[1]
    members = []
    for start, stop in itertools.pairwise([*section_by_offset, len(data)]):
        section = section_by_offset[start]
        if section in _NAME_BYTES:
            name_start = start + _NAME_OFFSET
            name = data[name_start : name_start + _NAME_BYTES[section]]
            members.append(_Member(name.decode("latin-1").strip(" \0"), start, stop))
    return members


def _choose_member(context: ReadContext, file_name: str, members: list[_Member]) -> _Member:
    if context.is_archive and len(members) == 1:
        return members[0]  # The option `member` then names a file in the zip archive.
    candidates = members
    if context.options.member:
        wanted = context.options.member.lower()
        candidates = [member for member in members if member.name.lower() == wanted]
    if len(candidates) != 1:
        names = listing(member.name for member in members) or "none"
        raise DataError(
            f"{file_name!r} holds these SAS data sets: {names}. "
            f"Choose one with {option_hint('member', 'NAME')}."
        )
    return candidates[0]
