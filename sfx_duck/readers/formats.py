"""The formats that can be read, and how to tell which one a file has."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.errors import DataError

PACKED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")


@dataclass(frozen=True)
class Format:
    module: str  # Under sfx_duck.readers; has `read(job) -> str`.
    suffixes: tuple[str, ...]
    options: tuple[str, ...] = ()
    signature: bytes | None = None  # A regular expression for the first bytes.


_CELLS = ("decimal", "dates", "missing", "text")
_LABELLED = ("encoding", "missing", "codes")

FORMATS = {
    "parquet": Format("parquet", (".parquet", ".parq", ".pq"), (), rb"PAR1[\x00-\x1f]"),
    "csv": Format(
        "delimited", (".csv", ".tsv", ".tab", ".txt"), ("encoding", "delimiter", "skip", *_CELLS)
    ),
    "json": Format("json_records", (".json", ".jsonl", ".ndjson"), ("encoding", *_CELLS)),
    "arrow": Format(
        "arrow",
        (".arrow", ".arrows", ".feather", ".ipc"),
        (),
        rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff",
    ),
    "excel": Format(
        "excel",
        (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        ("sheet", "skip", *_CELLS),
        rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    ),
    "stata": Format("labelled", (".dta",), _LABELLED, rb"<stata_dta>"),
    "spss": Format("labelled", (".sav", ".zsav"), _LABELLED, rb"\$FL[23]"),
    "por": Format("labelled", (".por",), ("missing", "codes")),
    "sas": Format("labelled", (".sas7bdat",), _LABELLED, rb"\x00{12}\xc2\xea\x81\x60"),
    "xpt": Format("labelled", (".xpt",), _LABELLED, rb"HEADER RECORD\*{7}LIB"),
}


def format_by_name(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix in PACKED_SUFFIXES:
        suffix = Path(path.stem).suffix.lower()
    return next((name for name, known in FORMATS.items() if suffix in known.suffixes), None)


def is_database(start: bytes) -> bool:
    # A checksum, the magic bytes, and a version whose high bytes no text file has.
    return re.match(rb"(?s).{8}DUCK..\0\0", start) is not None


def detect_format(path: Path, start: bytes) -> str:
    """Content comes before the name, because a workbook renamed to .csv is still a workbook."""
    if is_database(start):
        raise DataError(
            f"{path.name!r} is a DuckDB database. Pass one of its tables: "
            "duckdb.connect(path).table('name')."
        )
    for name, known in FORMATS.items():
        if known.signature and re.match(known.signature, start):
            return name
    return format_by_name(path) or ("json" if re.match(rb'[\s\[]*\{\s*"', start) else "csv")
