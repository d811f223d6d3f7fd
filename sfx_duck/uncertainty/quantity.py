"""Something measured in the sample and in every draw, and what its draws say about it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck.arrays import Array

# A spread below this share of a quantity's size is rounding error.
_NUMERICALLY_ZERO = 1e-12


@dataclass(frozen=True)
class Quantity:
    """k numbers of one kind, such as the k percentiles of a curve. Draw 0 is the sample."""

    name: str
    values: Array  # (draws + 1, k), or (1, k) for what is known of the sample alone
    # Columns of the output tables that say what the k are. A single value stands for all.
    labels: Mapping[str, Any]
    # Against which rounding errors are judged. By default it is the largest absolute value.
    size: Array | float | None = None
    # More about the k, without draws: a NamedTuple of arrays, which the analysis defines.
    # Under imputations each field is averaged, so that a flag becomes a share of the implicates.
    details: Any = None
    implicates: Array | None = None  # (implicates, draws + 1, k), if `values` is their mean
    is_stored: bool = True  # whether it goes into the table `draws`


@dataclass(frozen=True)
class Estimates:
    """A quantity's estimates and errors. Each field but `z` is (k,)."""

    raw: Array  # the sample's own value
    centre: Array  # of bands and tests: `raw`, after any bias correction
    se: Array
    z: Array  # (draws, k): each draw's |deviation| / se; NaN where it has no value
    has_spread: Array  # False where `se` had to fall back on the standard deviation, or is 0
    imputation_share: Array  # of the variance; NaN without imputations

    @property
    def statistics(self) -> Array:
        """|centre| / se, or NaN for a constant."""
        return np.abs(self.centre) / np.where(self.se > 0, self.se, np.nan)


def zero_if_rounding(spread: Array, size: Array | float) -> Array:
    """`spread`, with 0 where it is only the rounding error of numbers of this size."""
    return np.where(spread <= _NUMERICALLY_ZERO * size, 0.0, spread)
