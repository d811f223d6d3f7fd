"""The options of `subpop`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class SubpopOptions:
    u: float
    variables: Any
    contact: str
