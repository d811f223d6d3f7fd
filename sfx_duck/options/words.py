"""The checks of `labels` and `noun`, the user's own words for columns and rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sfx_duck.errors import OptionError


def checked_labels(name: str, given: Any) -> dict[str, str]:
    """Labels by column name. Whether a result has those columns is checked when it is made."""
    if not isinstance(given, Mapping) or not all(map(_is_words, [*given, *given.values()])):
        raise OptionError(f"{name} must be like {{'lnw': 'log wage'}}, not {given!r:.80}.")
    return dict(given)


def checked_noun(name: str, given: Any) -> str:
    if not _is_words(given):
        raise OptionError(f"{name} must be a plural, such as 'firms', not {given!r:.80}.")
    return given.strip()


def _is_words(given: Any) -> bool:
    return isinstance(given, str) and given.strip() != ""
