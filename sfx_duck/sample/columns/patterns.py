"""Options that choose many columns, either as a list of names or by a regular expression."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from sfx_duck.errors import OptionError
from sfx_duck.options.kinds import as_list


def is_pattern(given: object) -> bool:
    """Whether the option is a regular expression. A single string always is."""
    return isinstance(given, str | re.Pattern)


def chosen_names(given: Any, source_names: Sequence[str], role: str) -> list[str]:
    """The names that are listed, or those of the source's that the pattern matches.

    A pattern must match a whole name, unless it begins with '^'. `role` names the option.
    """
    if not is_pattern(given):
        return as_list(given)
    try:
        pattern = re.compile(given)
    except (re.error, RecursionError, OverflowError) as error:
        raise OptionError(f"{role} is no regular expression: {error}.") from error
    matches = pattern.match if pattern.pattern.startswith("^") else pattern.fullmatch
    return [name for name in source_names if matches(name)]
