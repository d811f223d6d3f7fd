"""Summaries of batches, and how two of them add up.

A pass over the data computes a small summary of each batch and combines them with `add`. Most are
numbers and arrays, or tuples and dicts of them. The classes here combine in other ways than a sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from sfx_duck.arrays import Array

# A product with a sparse matrix costs about this many times as much for each amount.
_SPARSE_COST = 16


def add(total: Any, summary: Any) -> Any:
    """A running total with one more summary in it. `total` may be changed in place.

    None counts as nothing. Tuples add by position and dicts by key. Everything else uses `+`, so
    lists are joined.
    """
    if total is None:
        return summary
    if summary is None:
        return total
    if isinstance(total, tuple):
        sums = [add(left, right) for left, right in zip(total, summary, strict=True)]
        if hasattr(total, "_make"):  # a NamedTuple
            return total._make(sums)
        return tuple(sums)
    if isinstance(total, dict):
        for key, value in summary.items():
            total[key] = add(total.get(key), value)
        return total
    return total + summary


@dataclass(frozen=True)
class Maximum:
    """An array whose total over batches is the largest value in each cell."""

    values: Array

    def __add__(self, other: Maximum) -> Maximum:
        return Maximum(np.maximum(self.values, other.values))


@dataclass(frozen=True)
class CappedList:
    """A list that collects items from batches, and gives up if they grow too large in all."""

    items: list[Any] | None  # None once `size` has passed `cap`
    size: int  # of all items, those given up too, in the caller's unit (such as rows)
    cap: int

    @classmethod
    def of(cls, item: Any, size: int, cap: int) -> CappedList:
        """The list of one batch's item."""
        return cls([item] if size <= cap else None, size, cap)

    def __add__(self, other: CappedList) -> CappedList:
        size = self.size + other.size
        if self.items is None or other.items is None or size > self.cap:
            return CappedList(None, size, self.cap)
        return CappedList(self.items + other.items, size, self.cap)


class Scatter:
    """Amounts to add to a few cells of a large array of zeros. `np.asarray` gives that array.

    `cells` (n,) are indices into the flattened array, and may repeat; `amounts` is (n,) too. Only
    the running total is ever made dense, so a batch costs no more than its own amounts. While
    nearly all its cells are empty, as with thousands of strata, that stays sparse too.
    """

    def __init__(self, cells: Array, amounts: Array, shape: tuple[int, int]) -> None:
        self._shape = shape
        # The cells and amounts, until they have been summed into `_dense`, which is flat.
        self._sparse: tuple[Array, Array] | None = (cells, amounts)
        self._dense = np.zeros(0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._sparse is not None:
            cells, amounts = self._sparse
            size = self._shape[0] * self._shape[1]
            self._dense = np.bincount(cells, amounts, minlength=size).astype(float, copy=False)
            self._sparse = None
        return self._dense.reshape(self._shape)

    def __add__(self, other: Scatter | Array) -> Scatter:
        """Add `other` to this one in place."""
        if self._sparse is not None and isinstance(other, Scatter) and other._sparse is not None:
            both_cells, both_amounts = zip(self._sparse, other._sparse, strict=True)
            if self._is_nearly_empty(sum(map(len, both_cells))):
                self._sparse = np.concatenate(both_cells), np.concatenate(both_amounts)
                return self
        total = np.asarray(self).ravel()
        if not isinstance(other, Scatter) or other._sparse is None:
            total += np.asarray(other).ravel()
        else:
            cells, amounts = other._sparse
            np.add.at(total, cells, amounts)
        return self

    def as_matrix(self) -> Array | scipy.sparse.csr_array:
        """Dense or sparse, whichever is quicker to multiply."""
        if self._sparse is None or not self._is_nearly_empty(len(self._sparse[0])):
            return np.asarray(self)
        cells, amounts = self._sparse
        return scipy.sparse.csr_array((amounts, np.divmod(cells, self._shape[1])), self._shape)

    def _is_nearly_empty(self, amounts: int) -> bool:
        return amounts * _SPARSE_COST < self._shape[0] * self._shape[1]


def as_matrix(sums: Scatter | Array) -> Array | scipy.sparse.csr_array:
    """Sums from `Draws.per_cell`, as a matrix to take rows of and give to `Draws.combine`."""
    return sums.as_matrix() if isinstance(sums, Scatter) else sums
