"""The options of `spe`."""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.options.shared import US


@dataclass(frozen=True)
class SpeOptions:
    """The checked values of OPTIONS."""

    us: tuple[float, ...]  # the percentiles of the effect, rising


OPTIONS = (US,)
