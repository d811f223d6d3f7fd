"""Options that several analyses take."""

from __future__ import annotations

from typing import Any

from sfx_duck import limits
from sfx_duck.errors import OptionError
from sfx_duck.options import kinds
from sfx_duck.options.kinds import Kind
from sfx_duck.options.option import Option

DECILES = tuple(k / 10 for k in range(1, 10))
PERCENTS = tuple(k / 100 for k in range(1, 100))


def _checked_tail_share(name: str, given: Any) -> float:
    if not (kinds.is_number(given) and 0 < given <= 0.5):
        raise OptionError(
            f"u is the share in each affected group: above 0 and at most 0.5, not {given!r}."
        )
    return float(given)


US = Option(
    "us",
    DECILES,
    kinds.shares(limits.PERCENTILES),
    "The percentiles of the effect, from 0 to 1.",
)
U = Option(
    "u", 0.1, Kind("DOUBLE", "number", _checked_tail_share), "The share in each affected group."
)
VARIABLES = Option(
    "variables",
    None,
    Kind("VARCHAR", "columns"),
    "Columns or expressions that describe the groups; by default, the model's columns.",
    "Each variable's name and definition, as a JSON object.",
)
