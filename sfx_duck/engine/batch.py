"""A batch of staged rows as numpy arrays, and the design matrices made from it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array
from sfx_duck.formula.layout import Layout, Product

# Staged columns with a fixed meaning. Only KEY is always there.
KEY = "sfx_key"  # row_id, or the row's position
PSU = "sfx_unit"  # the primary sampling unit, which draws resample: a row, cluster or bucket
WEIGHT = "sfx_weight"
COUNT = "sfx_count"  # source rows behind a row that was aggregated in the database
TAU = "sfx_tau"  # where present, a row stands for its effect at this one quantile

Made = TypeVar("Made")
Wrap = Callable[[pa.RecordBatch | pa.Table], "Batch"]


class CachedAcrossPasses:
    """Marks a maker of a number or two for each row, which later passes would rather look up."""


class Batch:
    def __init__(self, columns: dict[str, Array], layout: Layout) -> None:
        self.columns = columns
        self.layout = layout
        self.size = len(columns[KEY])
        self._memo: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.columns, self.layout)

    @classmethod
    def from_arrow(cls, layout: Layout, data: pa.RecordBatch | pa.Table) -> Batch:
        arrays = (column.to_numpy(zero_copy_only=False) for column in data.columns)
        return cls(dict(zip(data.schema.names, arrays, strict=True)), layout)

    @classmethod
    def join(cls, batches: Sequence[Batch]) -> Batch:
        """One batch in key order, so that it does not depend on how the rows were split."""
        columns = {
            name: np.concatenate([batch.columns[name] for batch in batches])
            for name in batches[0].columns
        }
        order = np.lexsort([columns[name] for name in (KEY, TAU) if name in columns])
        return cls(columns, batches[0].layout).take(order)

    def take(self, rows: Array | slice, **extra: Array) -> Batch:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        taken = {name: values[rows] for name, values in self.columns.items()}
        return Batch(taken | extra, self.layout)

    def cached(self, make: Callable[[Batch], Made]) -> Made:
        # A lock for each entry, so that threads wait only for what they want themselves.
        with self._locks.setdefault(make, threading.Lock()):
            if make not in self._memo:
                if (made := make(self)) is self:
                    return made  # a batch that held itself would wait for the garbage collector
                self._memo[make] = made
            return self._memo[make]

    def costly(self) -> dict[CachedAcrossPasses, Array]:
        return {
            make: made
            for make, made in self._memo.copy().items()
            if isinstance(make, CachedAcrossPasses)
        }

    def recalling(self, known: dict[CachedAcrossPasses, Array]) -> Batch:
        self._memo |= known
        return self

    @property
    def y(self) -> Array:
        return self.columns[self.layout.outcome]

    @property
    def offset(self) -> Array | float:
        return self.columns[self.layout.offset] if self.layout.offset else 0.0

    @property
    def weight(self) -> Array:
        return self.cached(_weight)

    def weighted(self, values: Array) -> Array:
        return values * self.columns[WEIGHT] if WEIGHT in self.columns else values

    @property
    def count(self) -> Array:
        return self.columns[COUNT] if COUNT in self.columns else np.ones(self.size, np.int64)

    @property
    def effective_rows(self) -> float:
        """Kish's: so many rows of equal weight would be as precise."""
        return self.weight.sum() ** 2 / np.sum(self.weight**2 / self.count)

    @property
    def x(self) -> Array:
        """The design as observed."""
        return self.cached(_observed)

    @property
    def base(self) -> Array:
        """The design where the effect starts: `var` at its low value, or as observed."""
        return self.x if self.layout.continuous else self.cached(_base)

    @property
    def change(self) -> Array:
        """High minus low, or the derivative, of the design columns that hold `var`."""
        return self.cached(_change)

    @property
    def random_keys(self) -> Array:
        """A uniform number fixed by each row's key, for subsamples that all engines agree on."""
        return uniform_from_keys(self.columns[KEY])


def uniform_from_keys(keys: Array) -> Array:
    mixed = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    return (mixed >> np.uint64(11)).view(np.int64) * 2.0**-53


def _weight(batch: Batch) -> Array:
    return batch.columns[WEIGHT] if WEIGHT in batch.columns else np.ones(batch.size)


def _observed(batch: Batch) -> Array:
    return _matrix(batch, [(product,) for product in batch.layout.observed])


def _base(batch: Batch) -> Array:
    return _matrix(batch, [(product,) for product in batch.layout.base])


def _change(batch: Batch) -> Array:
    return _matrix(batch, batch.layout.change)


def _matrix(batch: Batch, sums: Sequence[Sequence[Product]]) -> Array:
    matrix = np.empty((len(sums), batch.size))
    for row, products in zip(matrix, sums, strict=True):
        row[:] = _product(batch, products[0])
        for product in products[1:]:
            row += _product(batch, product)
    return matrix


def _product(batch: Batch, product: Product) -> Array | float:
    value: Any = None if product.constant == 1 else product.constant
    for name, level in product.parts:
        part = batch.columns[name] if level is None else batch.columns[name] == level
        value = part if value is None else value * part
    return 1.0 if value is None else value
