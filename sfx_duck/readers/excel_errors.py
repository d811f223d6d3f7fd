"""Count a sheet's error cells, such as #DIV/0!, which calamine gives as if they were empty.

An .xlsx workbook is a zip archive with an XML file for each sheet, in which an error cell is a
tag <c t="e">.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\bt=["']e["']""")
_CHUNK_BYTES = 1 << 22
_SHEET_LIST = "xl/workbook.xml"  # Gives each sheet's name and the id of its relationship.
_RELATIONSHIPS = "xl/_rels/workbook.xml.rels"  # Gives the file for each id.


def count_error_cells(path: Path, sheet_name: str) -> int:
    """The number of error cells in a sheet of an .xlsx or .xlsm workbook. Other kinds give 0."""
    if not zipfile.is_zipfile(path):
        return 0
    with zipfile.ZipFile(path) as workbook:
        member = _sheet_member(workbook, sheet_name)
        if member is None:
            return 0
        count = 0
        unfinished_tag = b""
        with workbook.open(member) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                whole_tags, _, unfinished_tag = (unfinished_tag + chunk).rpartition(b">")
                count += len(_ERROR_CELL.findall(whole_tags))
        return count


def _sheet_member(workbook: zipfile.ZipFile, sheet_name: str) -> str | None:
    """The name of the sheet's XML file in the archive."""
    members = workbook.namelist()
    if _SHEET_LIST not in members or _RELATIONSHIPS not in members:
        return None
    relationship_ids = _relationship_ids(workbook, sheet_name)
    for relationship in ElementTree.fromstring(workbook.read(_RELATIONSHIPS)):
        if relationship.get("Id") in relationship_ids:
            # A target is relative to /xl, or absolute. A member's name has no leading slash.
            target = posixpath.join("/xl", relationship.get("Target", ""))
            member = posixpath.normpath(target).removeprefix("/")
            if member in members:
                return member
    return None


def _relationship_ids(workbook: zipfile.ZipFile, sheet_name: str) -> list[str]:
    ids = []
    for sheet in ElementTree.fromstring(workbook.read(_SHEET_LIST)).iterfind(".//{*}sheet"):
        if sheet.get("name") == sheet_name:
            # ElementTree spells the attribute r:id as {namespace}id.
            ids += [value for attribute, value in sheet.items() if attribute.endswith("}id")]
    return ids
