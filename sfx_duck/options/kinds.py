"""Kinds of values that options take: how each is checked, stored, and typed in a shell."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError, suggestion

# Longer than every limit, so that an endless range is refused rather than read into memory.
_LONGEST_LIST = 100_000


def _unchecked(name: str, given: Any) -> Any:
    return given


@dataclass(frozen=True)
class Kind:
    """A kind of value, such as a whole number or a list of columns."""

    stored: str | None  # the SQL type of its column in `runs`; None if it is not recorded
    typed: str  # how the command line reads it: a key of the table in cli/analysis_arguments.py
    # Takes the option's name and a value. Returns the value in its usual form, or raises.
    check: Callable[[str, Any], Any] = _unchecked
    choices: tuple[str, ...] = ()


def as_list(given: Any) -> list[Any]:
    """A list from None, from one value, or from any collection of values."""
    if given is None:
        return []
    # An Ibis expression claims to be iterable, and then refuses.
    is_ibis = type(given).__module__.startswith("ibis.")
    is_numpy_scalar = not is_ibis and getattr(given, "ndim", 1) == 0
    is_collection = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    if is_ibis or is_numpy_scalar or not is_collection:
        return [given]
    return list(itertools.islice(given, _LONGEST_LIST))


def is_number(given: Any) -> bool:
    """Whether it is a real number. True, False and NaN are not."""
    is_real = isinstance(given, numbers.Real) and not isinstance(given, bool)
    return is_real and given == given  # NaN differs from itself


def checked_flag(name: str, given: Any) -> bool:
    import numpy as np

    if not isinstance(given, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def checked_share(name: str, given: Any) -> float:
    if not (is_number(given) and 0 < given < 1):
        raise OptionError(f"{name} must lie strictly between 0 and 1, not {given!r}.")
    return float(given)


def choice(*choices: str) -> Kind:
    """One of a few words."""

    def check(name: str, given: Any) -> str:
        if not isinstance(given, str) or given not in choices:
            raise OptionError(f"{name} cannot be {given!r}. {suggestion(str(given), choices)}")
        return given

    return Kind("VARCHAR", "text", check, choices)


def whole(low: int, high: int) -> Kind:
    """A whole number from `low` to `high`."""

    def check(name: str, given: Any) -> int:
        if not (is_number(given) and low <= given <= high and given == math.floor(given)):
            raise OptionError(
                f"{name} must be a whole number from {low} to {high:,}, not {given!r}."
            )
        return int(given)

    return Kind("BIGINT", "whole", check)


def shares(most: int) -> Kind:
    """Up to `most` probabilities, which are sorted and made distinct."""

    def check(name: str, given: Any) -> tuple[float, ...]:
        listed = as_list(given)
        if not 1 <= len(listed) <= most:
            raise OptionError(
                f"{name} takes 1 to {most:,} probabilities. Give a list of that size."
            )
        return tuple(sorted({checked_share(name, share) for share in listed}))

    return Kind("DOUBLE[]", "numbers", check)


SWITCH = Kind("BOOLEAN", "switch", checked_flag)
# Names and expressions can only be checked against the data, which `sample/` does.
EXPRESSION = Kind("VARCHAR", "sql")
COLUMN = Kind("VARCHAR", "column")
COLUMNS = Kind("VARCHAR[]", "columns", lambda name, given: as_list(given))
