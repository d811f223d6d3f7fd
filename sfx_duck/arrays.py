"""The array type used throughout, and cutting a range into blocks."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

# Rows run along the last axis: a design is (columns, rows) and weights are (draws, rows).
Array = NDArray[Any]

# Temporaries of this many numbers stay in the processor's cache.
BLOCK_VALUES = 1 << 17


def blocks(count: int, width: int, start: int = 0, values: int = BLOCK_VALUES) -> list[slice]:
    """Slices of `start..count` whose items, each `width` numbers, total about `values`."""
    step = max(1, values // max(1, width))
    return [slice(first, min(first + step, count)) for first in range(start, count, step)]
