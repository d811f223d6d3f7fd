"""Something measured in the sample and in every draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.arrays import Array


@dataclass(frozen=True)
class Quantity:
    name: str
    values: Array  # (draws + 1, k), or (1, k) for what is known of the sample alone
    # Columns of the output tables that say what the k are. A single value stands for all.
    labels: Mapping[str, Any]
    size: Array | float | None = None  # against which rounding errors are judged
    known: Mapping[str, Array] = field(default_factory=dict)  # more about the k, without draws
    implicates: Array | None = None  # (M, draws + 1, k), if `values` is their mean
    is_stored: bool = True  # whether it goes into the table `draws`
