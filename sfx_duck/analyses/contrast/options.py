"""The options of `contrast`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ContrastOptions:
    a: Any
    b: Any
    us: tuple[float, ...]
