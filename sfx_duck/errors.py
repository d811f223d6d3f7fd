"""The errors that the package raises, and helpers for wording them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class SfxError(Exception):
    """Base of every error that sfx_duck raises."""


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


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else the first few."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower()[:200], by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower.values(), 12)}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """The cause that a library gives, without the echo of our own SQL that follows it."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
