"""The options of `spe`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SpeOptions:
    us: tuple[float, ...]
