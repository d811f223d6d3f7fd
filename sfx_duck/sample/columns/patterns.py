"""Columns that are given as a list, or by a regular expression."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from sfx_duck.errors import OptionError
from sfx_duck.options.kinds import as_list


def is_pattern(given: Any) -> bool:
    return isinstance(given, str | re.Pattern)


def chosen_names(given: Any, known: Sequence[str], role: str) -> list[str]:
    """A pattern must match a whole name, unless it begins with '^'."""
    if not is_pattern(given):
        return as_list(given)
    try:
        compiled = re.compile(given)
    except (re.error, RecursionError, OverflowError) as error:
        raise OptionError(f"{role} is no regular expression: {error}.") from error
    matches = compiled.match if compiled.pattern.startswith("^") else compiled.fullmatch
    return [name for name in known if matches(name)]
