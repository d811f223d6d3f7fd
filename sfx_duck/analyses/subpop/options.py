"""The options of `subpop`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.options.shared import VARIABLES, U


@dataclass(frozen=True)
class SubpopOptions:
    """The checked values of OPTIONS."""

    u: float
    variables: Any  # as given; they are checked against the data later
    contact: str


OPTIONS = (
    U,
    VARIABLES,
    Option(
        "contact",
        default="nearest",
        kind=kinds.choice("nearest", "window"),
        help="window gives wider sets, which hold the whole true group more often.",
        recorded="nearest or window.",
    ),
)
