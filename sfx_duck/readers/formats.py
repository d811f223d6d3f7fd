"""The formats that can be read, and how to tell which one a file has.

To add a format, write a module with a function `read(context)`, and list it in `FORMATS`.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.errors import DataError

# The suffixes of compressed files.
COMPRESSION_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4")


@dataclass(frozen=True)
class Format:
    """How a file format is recognised and read."""

    module: str  # Under sfx_duck.readers. Its `read(context)` returns a SELECT for the rows.
    suffixes: tuple[str, ...]
    options: tuple[str, ...] = ()  # The read options that apply to it.
    signature: bytes | None = None  # A regular expression for the first bytes.


_CELL_OPTIONS = ("decimal", "dates", "missing", "text", "numbers")
_GRID_OPTIONS = ("skip", "names", *_CELL_OPTIONS)
_LABELLED_OPTIONS = ("encoding", "missing", "codes")

FORMATS = {
    "parquet": Format(
        module="parquet",
        suffixes=(".parquet", ".parq", ".pq"),
        signature=rb"PAR1[\x00-\x1f]",
    ),
    "csv": Format(
        module="delimited",
        suffixes=(".csv", ".tsv", ".tab", ".txt"),
        options=("encoding", "delimiter", *_GRID_OPTIONS),
    ),
    "json": Format(
        module="json_records",
        suffixes=(".json", ".jsonl", ".ndjson"),
        options=("encoding", *_CELL_OPTIONS),
    ),
    "arrow": Format(
        module="arrow",
        suffixes=(".arrow", ".arrows", ".feather", ".ipc"),
        signature=rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff",  # A file, Feather 1, or a stream.
    ),
    "excel": Format(
        module="excel",
        suffixes=(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        options=("sheet", *_GRID_OPTIONS),
        signature=rb"PK\x03\x04|\xd0\xcf\x11\xe0",  # A zip archive, or the container of .xls.
    ),
    "stata": Format(
        module="labelled",
        suffixes=(".dta",),
        options=_LABELLED_OPTIONS,
        signature=rb"<stata_dta>",
    ),
    "spss": Format(
        module="labelled",
        suffixes=(".sav", ".zsav"),
        options=_LABELLED_OPTIONS,
        signature=rb"\$FL[23]",
    ),
    "por": Format(
        module="labelled",
        suffixes=(".por",),
        options=("missing", "codes"),
    ),
    "sas": Format(
        module="labelled",
        suffixes=(".sas7bdat",),
        options=_LABELLED_OPTIONS,
        signature=rb"\x00{12}\xc2\xea\x81\x60",
    ),
    "xpt": Format(
        module="labelled",
        suffixes=(".xpt",),
        options=(*_LABELLED_OPTIONS, "member"),
        signature=rb"HEADER RECORD\*{7}LIB",
    ),
}

# A checksum, the magic bytes, and a version whose high bytes no text file has.
_DUCKDB_SIGNATURE = rb"(?s).{8}DUCK..\0\0"
_START_OF_JSON_RECORDS = rb'[\s\[]*\{\s*"'
# Formats that are not read. A key matches the first bytes or the suffix. Its value says what the
# file is, and how to get at its table.
_UNSUPPORTED = {
    _DUCKDB_SIGNATURE: (
        "a DuckDB database. Pass one of its tables: duckdb.connect(path).table('name')"
    ),
    rb"SQLite format 3\0": "an SQLite database. Pass ibis.sqlite.connect(path).table('name')",
    rb"(RD.\d\n)?[BX]\n\0|\.(rds|rda|rdata|fst|qs)$": "an R data file. Use write.csv in R",
    rb"(?s:ORC.{1,40}\0)|\.orc$": "an ORC file. Pass pandas.read_orc(path)",
    rb"Obj\x01": "an Avro file. Pass polars.read_avro(path)",
    rb"\x89HDF": "an HDF5 file. Pass pandas.read_hdf(path)",
    rb"\x80[\x02-\x05]": "a Python pickle. If you trust it, pass pandas.read_pickle(path)",
    rb"\x93NUMPY": "a NumPy array. Pass pandas.DataFrame(numpy.load(path), columns=names)",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. In MATLAB, save its table with writetable",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file. In SAS, run PROC CIMPORT, and pass the .sas7bdat",
    rb"\0\x01\0\0Standard|\.dbf$": "an Access or dBase file. Export its table as CSV",
    rb"%PDF-": "a PDF document. Copy its table to a spreadsheet",
    rb"(?i)\W*<(\?xml|!doctype|html|table)\b": "XML or HTML. Use pandas.read_xml or read_html",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": "a 7z, RAR or tar archive. Unpack it first",
    rb"\.(snappy|deflate|lzo)$": "packed by a Hadoop codec. Unload it again with gzip or zstd",
}


def without_compression_suffix(path: Path) -> Path:
    """a.csv for a.csv.gz, and any other path as it is."""
    if path.suffix.lower() in COMPRESSION_SUFFIXES:
        return path.with_suffix("")
    return path


def format_by_name(path: Path) -> str | None:
    """The key of `FORMATS` that the file's suffix stands for, if any."""
    # The BRFSS survey is published in a file whose name ends in a space.
    suffix = without_compression_suffix(path).suffix.lower().strip()
    for name, file_format in FORMATS.items():
        if suffix in file_format.suffixes:
            return name
    return None


def is_duckdb_database(start: bytes) -> bool:
    """Whether these are the first bytes of a DuckDB database."""
    return re.match(_DUCKDB_SIGNATURE, start) is not None


def detect_format(path: Path, start: bytes) -> str:
    """The key of `FORMATS` for a file whose content begins with `start`.

    Content comes before the name, because a workbook renamed to .csv is still a workbook.
    """
    for name, file_format in FORMATS.items():
        if file_format.signature and re.match(file_format.signature, start):
            return name
    suffix = os.fsencode(path.suffix.lower())
    for pattern, description in _UNSUPPORTED.items():
        if re.match(pattern, start) or re.match(pattern, suffix):
            raise DataError(f"{path.name!r} cannot be read directly. It is {description}.")
    named_format = format_by_name(path)
    if named_format:
        return named_format
    return "json" if re.match(_START_OF_JSON_RECORDS, start) else "csv"
