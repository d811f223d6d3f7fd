"""The options of `ca`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class CaOptions:
    variables: Any
    u: float
    interest: str
    grid: tuple[float, ...] | None
