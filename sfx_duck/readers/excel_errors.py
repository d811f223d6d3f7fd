"""Empty and count a workbook's error cells, such as #DIV/0!, before calamine reads it.

calamine does not count them. In .xlsx it fails on newer kinds such as #SPILL!, and in .ods it gives
the value that is stored beside the error, which is often 0. Both formats are zip archives of XML,
which is rewritten here a row at a time. In the binary .xls and .xlsb it gives errors as empty.

- An .xlsx workbook has a file for each sheet, in which an error cell is a tag <c t="e">.
- An .ods workbook has one file for all sheets. Its standard has no type for errors, so a cell is
  one if its program marks it so, or if it shows an error in place of its value.
"""

from __future__ import annotations

import html
import posixpath
import re
import shutil
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree import ElementTree

from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.text.cells import SPREADSHEET_ERROR

_CHUNK_BYTES = 1 << 22
_ROW_END = re.compile(rb"</(?:\w+:)?(?:table-)?row>")
_ATTRIBUTES = rb"""(?:[^>"'/]|"[^"]*"|'[^']*')*+"""  # A quoted formula may hold > and /.

_XLSX_SHEET_LIST = "xl/workbook.xml"  # Gives each sheet's name and the id of its relationship.
_XLSX_RELATIONSHIPS = "xl/_rels/workbook.xml.rels"  # Gives the file for each id.
_XLSX_ERROR_TYPE = re.compile(rb"""t=["']e["']""")
_XLSX_ERROR_CELL = re.compile(
    rb"""<(?P<tag>(?:\w+:)?c)(?P<before>\s[^>]*?)\bt=["']e["'](?P<after>[^>]*?)"""
    rb"(?:/>|>.*?</(?P=tag)>)",
    re.DOTALL,
)

_ODS_CONTENT = "content.xml"
_ODS_SHEET = re.compile(rb"<table:table(\s%b)" % _ATTRIBUTES)
_ODS_ROW = re.compile(rb"<table:table-row(%b)" % _ATTRIBUTES)
_ODS_CELL = re.compile(
    rb"<(?P<tag>table:(?:covered-)?table-cell)(?P<attributes>%b)(?:/>|>(?P<body>.*?)</(?P=tag)>)"
    % _ATTRIBUTES,
    re.DOTALL,
)
_ODS_SIGN_OF_ERROR = re.compile(rb"#|Err:|error")  # Rows without one need no closer look.
_ODS_MARKUP = re.compile(rb"<office:annotation\b.*?</office:annotation>|<[^>]*>", re.DOTALL)
# An error in any language. A number's own format may show #12, or ### in a narrow column.
_WORD_AFTER_HASH = r"#[^#\d]+"

# Takes the XML of a file's rows, and gives it without errors. It adds them to the sheets' counts.
_Emptier = Callable[[Iterator[bytes], Counter[str]], Iterator[bytes]]


class CleanWorkbook(NamedTuple):
    path: Path  # The file itself if it has no error cells, or else a scratch copy.
    error_counts: Counter[str]  # By the name of the sheet.


def without_error_cells(context: ReadContext, path: Path) -> CleanWorkbook:
    """The workbook with its error cells emptied."""
    counts: Counter[str] = Counter()
    try:
        with zipfile.ZipFile(path) as workbook:
            emptiers = _emptiers_by_member(workbook)
            for member, empty_errors in emptiers.items():
                with workbook.open(member) as stream:
                    for _ in empty_errors(_rows(stream), counts):
                        pass
            if counts.total():
                path = context.scratch_path()
                _write_copy(workbook, emptiers, path)
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError):
        if counts.total():
            raise
        # It is an .xls file, or calamine will say what is wrong with it.
    return CleanWorkbook(path, counts)


def _emptiers_by_member(workbook: zipfile.ZipFile) -> dict[str, _Emptier]:
    if _ODS_CONTENT in workbook.namelist():
        return {_ODS_CONTENT: _empty_ods_errors}
    sheets = _xlsx_sheets_by_member(workbook)
    return {member: partial(_empty_xlsx_errors, sheet) for member, sheet in sheets.items()}


def _write_copy(workbook: zipfile.ZipFile, emptiers: dict[str, _Emptier], path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for member in dict.fromkeys(workbook.namelist()):
            with (
                workbook.open(member) as source,
                copy.open(member, "w", force_zip64=True) as target,
            ):
                if member in emptiers:
                    target.writelines(emptiers[member](_rows(source), Counter()))
                else:
                    shutil.copyfileobj(source, target)


def _rows(stream: IO[bytes]) -> Iterator[bytes]:
    """All of the XML, cut after the end of each row."""
    unfinished = b""
    while chunk := stream.read(_CHUNK_BYTES):
        xml = unfinished + chunk
        start = 0
        for row_end in _ROW_END.finditer(xml):
            yield xml[start : row_end.end()]
            start = row_end.end()
        unfinished = xml[start:]
    yield unfinished


# .xlsx and .xlsm


def _xlsx_sheets_by_member(workbook: zipfile.ZipFile) -> dict[str, str]:
    """The name of the sheet that each XML file of the archive holds."""
    members = workbook.namelist()
    if _XLSX_SHEET_LIST not in members or _XLSX_RELATIONSHIPS not in members:
        return {}
    sheet_by_id = {}
    for sheet in ElementTree.fromstring(workbook.read(_XLSX_SHEET_LIST)).iterfind(".//{*}sheet"):
        for attribute, value in sheet.items():
            if attribute.endswith("}id"):  # ElementTree spells r:id as {namespace}id.
                sheet_by_id[value] = sheet.get("name", "")
    sheets = {}
    for relationship in ElementTree.fromstring(workbook.read(_XLSX_RELATIONSHIPS)):
        # A target is relative to /xl, or absolute. A member's name has no leading slash.
        target = posixpath.join("/xl", relationship.get("Target", ""))
        member = posixpath.normpath(target).removeprefix("/")
        identifier = relationship.get("Id", "")
        if identifier in sheet_by_id and member in members:
            sheets[member] = sheet_by_id[identifier]
    return sheets


def _empty_xlsx_errors(sheet: str, rows: Iterator[bytes], counts: Counter[str]) -> Iterator[bytes]:
    for row in rows:
        if _XLSX_ERROR_TYPE.search(row):
            row, count = _XLSX_ERROR_CELL.subn(rb"<\g<tag>\g<before>\g<after>/>", row)
            counts[sheet] += count
        yield row


# .ods


def _empty_ods_errors(rows: Iterator[bytes], counts: Counter[str]) -> Iterator[bytes]:
    sheet = ""
    for row in rows:
        for attributes in _ODS_SHEET.findall(row):
            sheet = _attribute(attributes, "table:name")
        if _ODS_SIGN_OF_ERROR.search(row):
            row, count = _ods_row_without_errors(row)
            counts[sheet] += count
        yield row


def _ods_row_without_errors(row: bytes) -> tuple[bytes, int]:
    """The row, and its count of errors. One tag may stand for many equal cells, or rows."""
    count = 0

    def emptied(cell: re.Match[bytes]) -> bytes:
        nonlocal count
        if not _is_ods_error(cell["attributes"], cell["body"] or b""):
            return cell[0]
        repeats = _repeats(cell["attributes"], "columns")
        count += repeats
        return b'<%b table:number-columns-repeated="%d"/>' % (cell["tag"], repeats)

    row = _ODS_CELL.sub(emptied, row)
    if count:
        count *= _repeats(_ODS_ROW.findall(row)[-1], "rows")
    return row, count


def _is_ods_error(attributes: bytes, body: bytes) -> bool:
    value_type = _attribute(attributes, "office:value-type")
    # Excel's mark, and LibreOffice's.
    if "error" in (value_type, _attribute(attributes, "calcext:value-type")):
        return True
    shown = _text(_ODS_MARKUP.sub(b"", body)).strip()
    if value_type == "string":
        is_computed = bool(_attribute(attributes, "table:formula"))
        return is_computed and bool(re.fullmatch(SPREADSHEET_ERROR, shown))
    return bool(re.fullmatch(f"{SPREADSHEET_ERROR}|{_WORD_AFTER_HASH}", shown))


def _repeats(attributes: bytes, direction: str) -> int:
    repeats = _attribute(attributes, f"table:number-{direction}-repeated")
    return int(repeats) if repeats.isdecimal() else 1


def _attribute(attributes: bytes, name: str) -> str:
    """Its value, or "" if the tag lacks it."""
    found = re.search(rb"""\s%b\s*=\s*(["'])(.*?)\1""" % name.encode(), attributes, re.DOTALL)
    return _text(found[2]) if found else ""


def _text(xml: bytes) -> str:
    return html.unescape(xml.decode(errors="replace"))
