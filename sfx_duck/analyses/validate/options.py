"""The options of `validate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ValidateOptions:
    groups: int
    splits: int | None
    learner: Any
    propensity: Any
