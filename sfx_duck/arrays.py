"""The array type that is used throughout, and three small tools for arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Rows run along the last axis: a design is (columns, rows) and weights are (draws, rows).
Array = NDArray[Any]

# Temporaries of this many numbers stay in the processor's cache.
BLOCK_VALUES = 1 << 17

# For the look-up table of `cells_of`.
_MOST_STEPS = 1 << 16
_FEWEST_STEPS_PER_EDGE = 4
_FEWEST_EDGES = 8
_HOLDS_AN_EDGE = -1


def blocks(count: int, width: int, start: int = 0, values: int = BLOCK_VALUES) -> list[slice]:
    """Cut the indices from `start` up to `count` into slices of about `values` numbers each.

    width: how many numbers one index stands for, such as the rows of one draw.
    """
    length = max(1, values // max(1, width))
    return [slice(first, min(first + length, count)) for first in range(start, count, length)]


def cells_of(values: Array, edges: Array) -> Array:
    """`edges.searchsorted(values)`, several times faster for many values that are not NaN.

    The range of the sorted edges is cut into even steps, so a value's step takes only arithmetic.
    All values in a step that holds no edge have the same answer, which a table gives. Only the
    others need a binary search.
    """
    steps = min(len(values), _MOST_STEPS)
    if steps < _FEWEST_STEPS_PER_EDGE * len(edges) or len(edges) < _FEWEST_EDGES:
        return edges.searchsorted(values)
    # Without the outermost edges, which may lie far out and would crowd the rest into few steps.
    trimmed = 1 + len(edges) // 64
    low, high = edges[trimmed], edges[-1 - trimmed]
    if not 1e-290 < high - low < 1e290:  # the arithmetic below could overflow
        return edges.searchsorted(values)

    def step_of(numbers: Array) -> Array:
        """0 below `low`, then 1 to `steps`, and `steps + 1` from `high` on."""
        scaled = (numbers - low) * (steps / (high - low)) + 1
        return np.clip(scaled, 0, steps + 1, out=scaled).astype(np.intp)

    edges_in_step = np.bincount(step_of(edges), minlength=steps + 2)
    cell_of_step = np.where(edges_in_step > 0, _HOLDS_AN_EDGE, edges_in_step.cumsum())
    cells = cell_of_step.take(step_of(values))
    near_an_edge = np.flatnonzero(cells == _HOLDS_AN_EDGE)
    cells[near_an_edge] = edges.searchsorted(values[near_an_edge])
    return cells


def ratio(sums: Array, weight: Array) -> Array:
    """`sums / weight`, with NaN where the weight is not positive, as when a draw leaves no rows."""
    return sums / np.where(weight > 0, weight, np.nan)
