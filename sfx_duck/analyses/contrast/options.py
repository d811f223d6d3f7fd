"""The options of `contrast`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sfx_duck.options.kinds import Kind
from sfx_duck.options.option import REQUIRED, Option
from sfx_duck.options.shared import US


@dataclass(frozen=True)
class ContrastOptions:
    """The checked values of OPTIONS."""

    a: Any  # as given; they are matched to the fit's populations later
    b: Any
    us: tuple[float, ...]  # the percentiles of the effect, rising


# Not stored as given: `runs` has the two labels that they match, in its column `contrast`.
_POPULATION = Kind(None, "text")

OPTIONS = (
    Option("a", REQUIRED, _POPULATION, "A population, by its label or, under by, its value."),
    Option("b", REQUIRED, _POPULATION, "The population to subtract."),
    US,
)
