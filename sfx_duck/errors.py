"""The errors that the package raises, and helpers for wording them."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable

from sfx_duck.passwords import is_connection_text, is_url, without_passwords

# Of a misspelt name, so many characters are compared. Matching a very long one would be slow.
_MOST_COMPARED_CHARACTERS = 200


class SfxError(Exception):
    """Base of every error that sfx_duck raises. Its message never shows a password."""

    def __init__(self, message: object = "", *more: object) -> None:
        super().__init__(without_passwords(str(message)), *more)


class OptionError(SfxError, ValueError):
    """An argument is out of range, or conflicts with another."""


class FormulaError(SfxError, ValueError):
    """A formula or an expression cannot be understood."""


class DataError(SfxError, ValueError):
    """The data cannot be read, or does not support the analysis."""


class ModelError(SfxError, ValueError):
    """The model cannot be fitted, or does not identify the effect."""


class StoreError(SfxError):
    """A run cannot be written to a database, or read from one."""


def refuse_connection_text(path: str | os.PathLike[str], what: str) -> None:
    """Raise OptionError for a file to be written whose name could hold a password."""
    name = os.fsdecode(path)
    if is_url(name) or is_connection_text(name):
        raise OptionError(f"{what} needs a local path, not a URL or a connection string.")


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message: "'a', 'b' and 3 more"."""
    quoted = list(map(repr, items))
    listed = ", ".join(quoted[:most])
    if len(quoted) > most:
        listed += f" and {len(quoted) - most:,} more"
    return listed


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else the first few."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    misspelt = name.lower()[:_MOST_COMPARED_CHARACTERS]
    nearest = difflib.get_close_matches(misspelt, by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower_case.values(), most=12)}."


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "2,041 rows"."""
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"


def first_line(error: BaseException) -> str:
    """The cause that a library gives, without the echo of our own SQL that follows it."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
