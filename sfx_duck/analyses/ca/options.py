"""The options of `ca`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sfx_duck import limits
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.options.shared import PERCENTS, VARIABLES, U


@dataclass(frozen=True)
class CaOptions:
    """The checked values of OPTIONS."""

    variables: Any  # as given; they are checked against the data later
    u: float
    interest: str
    grid: tuple[float, ...] | None


OPTIONS = (
    VARIABLES,
    U,
    Option(
        "interest",
        default="moment",
        kind=kinds.choice("moment", "dist"),
        help="Whether to compare means or distribution functions.",
        recorded="moment or dist.",
    ),
    Option(
        "grid",
        default=PERCENTS,
        kind=kinds.shares(limits.GRID_POINTS),
        help="Under dist, the percentiles of each variable to evaluate; None is every distinct "
        "value.",
        recorded="Probabilities of the CDF grid; NULL for every distinct value.",
        none_word="all",
        only_with=("interest", "dist"),
    ),
)
