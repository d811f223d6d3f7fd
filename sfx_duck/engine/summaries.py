"""What a pass returns for a batch, and how two of those add up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck.arrays import Array


def add(total: Any, part: Any) -> Any:
    """None is nothing; tuples and dicts add by item; lists join; the rest uses `+`."""
    if total is None or part is None:
        return part if total is None else total
    if isinstance(total, tuple):
        items = [add(a, b) for a, b in zip(total, part, strict=True)]
        return total._make(items) if hasattr(total, "_make") else tuple(items)
    if isinstance(total, dict):
        for key, item in part.items():
            total[key] = add(total.get(key), item)
        return total
    return total + part


@dataclass(frozen=True)
class Maximum:
    values: Array

    def __add__(self, other: Maximum) -> Maximum:
        return Maximum(np.maximum(self.values, other.values))


@dataclass(frozen=True)
class CappedList:
    """Collected items, or None once their total size has passed the cap."""

    items: list[Any] | None
    size: int
    cap: int

    @classmethod
    def of(cls, item: Any, size: int, cap: int) -> CappedList:
        return cls([item] if size <= cap else None, size, cap)

    def __add__(self, other: CappedList) -> CappedList:
        size = self.size + other.size
        if self.items is None or other.items is None or size > self.cap:
            return CappedList(None, size, self.cap)
        return CappedList(self.items + other.items, size, self.cap)


class Scatter:
    """Amounts for a few cells of a large array, which only the running total fills out."""

    def __init__(self, cells: Array, amounts: Array, shape: tuple[int, int]) -> None:
        self._pending: tuple[Array, Array] | None = (cells, amounts)
        self._shape = shape
        self._flat = np.zeros(0)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._pending is not None:
            size = self._shape[0] * self._shape[1]
            self._flat = np.bincount(*self._pending, minlength=size).astype(float, copy=False)
            self._pending = None
        return self._flat.reshape(self._shape)

    def __add__(self, other: Scatter) -> Scatter:
        flat = np.asarray(self).ravel()
        if other._pending is None:
            flat += other._flat
        else:
            np.add.at(flat, *other._pending)
        return self
