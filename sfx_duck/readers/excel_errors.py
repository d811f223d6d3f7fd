"""Count a sheet's error cells, which calamine gives as if they were empty."""

from __future__ import annotations

import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\bt=["']e["']""")
_CHUNK_BYTES = 1 << 22


def count_error_cells(path: Path, sheet: str) -> int:
    """In an .xlsx or .xlsm workbook. Other kinds give 0."""
    if not zipfile.is_zipfile(path):
        return 0
    with zipfile.ZipFile(path) as book:
        part = _part_of(book, sheet)
        if part is None:
            return 0
        count, unfinished = 0, b""
        with book.open(part) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                tags, _, unfinished = (unfinished + chunk).rpartition(b">")
                count += len(_ERROR_CELL.findall(tags))
        return count


def _part_of(book: zipfile.ZipFile, sheet: str) -> str | None:
    parts = book.namelist()
    if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(parts):
        return None
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    ids = [v for s in sheets if s.get("name") == sheet for k, v in s.items() if k.endswith("}id")]
    targets = [link.get("Target", "") for link in links if link.get("Id") in ids]
    paths = (posixpath.normpath(posixpath.join("/xl", target))[1:] for target in targets)
    return next((part for part in paths if part in parts), None)
