"""The options of `segments`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.analyses.validate import options as validate
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.options.shared import VARIABLES


@dataclass(frozen=True)
class SegmentsOptions:
    """The checked values of OPTIONS."""

    variables: Any  # None, or columns and expressions
    bins: int
    propensity: Any  # None, a number, an expression or a formula


_PROPENSITY = next(option for option in validate.OPTIONS if option.name == "propensity")

OPTIONS = (
    replace(
        VARIABLES,
        help="Columns or expressions to cut into segments; by default, the model's columns "
        "apart from the outcome and var.",
        since=3,
    ),
    Option(
        "bins",
        default=5,
        kind=kinds.whole(2, 100),
        help="How many ranges of equal weight a number is cut into.",
        since=3,
    ),
    replace(_PROPENSITY, since=3),
)
