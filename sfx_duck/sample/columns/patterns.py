"""Options that choose many columns, either as a list of names or by a regular expression."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from sfx_duck.errors import OptionError
from sfx_duck.options.kinds import as_list

# Replicates and implicates both come at least in twos.
_FEWEST_COLUMNS = 2


class ChosenNames(NamedTuple):
    names: list[str]
    in_other_case: list[str]  # left out, although the pattern matches them but for letter case


def is_pattern(given: object) -> bool:
    """Whether the option is a regular expression. A single string always is."""
    return isinstance(given, str | re.Pattern)


def chosen_names(
    given: Any, source_names: Sequence[str], role: str, never: str | None = None
) -> ChosenNames:
    """The names that are listed, or those of the source's that the pattern matches.

    A pattern must match a whole name, unless it begins with '^', and does not choose the name
    `never`. As with a single name, letter case is ignored unless the pattern finds its columns as
    it is spelled. `role` names the option.
    """
    if not is_pattern(given):
        return ChosenNames(as_list(given), [])
    try:
        pattern = re.compile(given)
        in_any_case = re.compile(pattern.pattern, pattern.flags | re.IGNORECASE)
    except (re.error, RecursionError, OverflowError) as error:
        raise OptionError(f"{role} is no regular expression: {error}.") from error
    if isinstance(pattern.pattern, bytes):
        raise OptionError(f"{role} is a pattern of bytes. Compile it from text.")

    exact = [name for name in _matching(pattern, source_names) if name != never]
    loose = _matching(in_any_case, source_names)
    if never is not None:
        loose = [name for name in loose if name.lower() != never.lower()]
    if len(exact) < _FEWEST_COLUMNS:
        return ChosenNames(loose, [])
    return ChosenNames(exact, [name for name in loose if name not in exact])


def _matching(pattern: re.Pattern[str], names: Sequence[str]) -> list[str]:
    matches = pattern.match if pattern.pattern.startswith("^") else pattern.fullmatch
    return [name for name in names if matches(name)]
