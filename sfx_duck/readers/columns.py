"""Column names that DuckDB can tell apart, and levels in a given order."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from sfx_duck.errors import DataError, listing
from sfx_duck.readers.job import Job
from sfx_duck.sqltext import text

# A dictionary longer than this holds identifiers, whose order nobody chose.
MOST_LEVELS = 10_000


def tidy_name(name: str) -> str:
    """One line, single spaces, and accents composed as a keyboard types them."""
    visible = name.translate({0: None, 0xFEFF: None, 0x200B: None})
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def distinct_names(job: Job, file: Path, names: Sequence[str]) -> list[str]:
    """Refuse repeated names, and number those that differ only in letter case."""
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"{file.name!r} has more than one column named {listing(repeated)}. "
            "Give each column its own name."
        )
    counts = Counter(name.lower() for name in names)
    taken, result, renamed = set(counts), [], []
    for position, name in enumerate(names, 1):
        # Every twin is renamed: DuckDB ignores case, so one left alone would answer for both.
        if not name or counts[name.lower()] > 1:
            new = f"{name or 'column'}_{position}"
            while new.lower() in taken:
                new += "_"
            taken.add(new.lower())
            renamed += [new] if name else []
            name = new
        result.append(name)
    if renamed:
        job.notes.append(
            f"Column names that differ only in letter case were numbered: {listing(renamed)}."
        )
    return result


def enum_type(levels: Iterable[str]) -> str:
    return f"ENUM({', '.join(map(text, levels))})"


def as_enum(value: str, levels: Iterable[str]) -> str:
    return f"CAST({value} AS {enum_type(levels)})"


def check_same_columns(
    first: Path, expected: Sequence[str], file: Path, names: Sequence[str]
) -> None:
    different = sorted(set(expected) ^ set(names))
    if different:
        raise DataError(
            f"{first.name!r} and {file.name!r} cannot be stacked: only one of them has "
            f"{listing(different)}. Narrow the glob, or give the files the same columns."
        )
