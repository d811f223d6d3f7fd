"""A batch of rows as numpy arrays, and the design matrices made from it.

A batch holds the columns that a fit has staged, that is, copied out of the database. Rows run
along an array's last axis, so a design matrix is (design columns, rows). `var` is the variable
whose effect is estimated.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array
from sfx_duck.arrow_arrays import to_numpy
from sfx_duck.engine.design_matrix import DesignMatrix
from sfx_duck.engine.narrow import Columns
from sfx_duck.engine.products import design_of, sums_of_products
from sfx_duck.formula.layout import Layout

# Staged columns with a fixed meaning. Only KEY is always there.
KEY = "sfx_key"  # row_id, or the row's position
PSU = "sfx_unit"  # the primary sampling unit, which draws resample: a row, cluster or bucket
WEIGHT = "sfx_weight"
COUNT = "sfx_count"  # source rows behind a row that was aggregated in the database
ROW_HASH = "sfx_mark"  # a row's share of the checksum, which only the first pass may read
TAU = "sfx_tau"  # where present, a row stands for its effect at the quantile with this index

# The constants of the SplitMix64 generator: its increment, and each round's shift and multiplier.
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_DOUBLE_BITS = 53

Value = TypeVar("Value")
BatchFromArrow = Callable[[pa.RecordBatch | pa.Table], "Batch"]


class CachedAcrossPasses:
    """Base class of functions whose result in `Batch.cached` is worth keeping for later passes.

    Large data gets a new `Batch` in each pass, so its cache is lost. Inherit from this where the
    result is costly to compute and small: an array of a number or two for each row.
    """


class Batch:
    """Some staged rows: an array (rows,) for each column, and the layout of the model's design."""

    def __init__(self, columns: Mapping[str, Array], layout: Layout) -> None:
        self.columns = Columns.of(columns)
        self.layout = layout
        self.size = len(self.columns.stored[KEY])
        # Both are keyed by the function that was given to `cached`.
        self._cache: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the cache and its locks."""
        return Batch, (self.columns, self.layout)

    @classmethod
    def from_arrow(cls, layout: Layout, data: pa.RecordBatch | pa.Table) -> Batch:
        arrays = map(to_numpy, data.columns)
        return cls(dict(zip(data.schema.names, arrays, strict=True)), layout)

    @classmethod
    def join(cls, batches: Sequence[Batch]) -> Batch:
        """All rows as one batch, sorted by tau and key: the same however they were split."""
        columns = Columns.concatenate([batch.columns for batch in batches])
        sort_keys = [columns[KEY]]
        if TAU in columns:
            sort_keys.append(columns[TAU])  # lexsort sorts by its last key first
        return cls(columns, batches[0].layout).take(np.lexsort(sort_keys))

    def take(self, rows: Array | slice, **extra: Array) -> Batch:
        """A new batch of the rows that a mask, indices or a slice choose, with `extra` columns."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        return Batch(self.columns.take(rows) | extra, self.layout)

    def cached(self, compute: Callable[[Batch], Value]) -> Value:
        """`compute(self)`, computed only the first time that this function is given."""
        # A lock for each entry, so that a thread waits only for the value that it wants itself.
        with self._locks.setdefault(compute, threading.Lock()):
            if compute not in self._cache:
                value = compute(self)
                if value is self:
                    # A batch that held itself would be freed only by the garbage collector.
                    return value
                self._cache[compute] = value
            return self._cache[compute]

    def cache_for_later_passes(self) -> dict[CachedAcrossPasses, Array]:
        """The entries of the cache that are worth keeping after this batch has gone."""
        entries = self._cache.copy()  # other threads may be adding to it
        return {
            compute: values
            for compute, values in entries.items()
            if isinstance(compute, CachedAcrossPasses)
        }

    def restore_cache(self, entries: dict[CachedAcrossPasses, Array]) -> None:
        """Take over what `cache_for_later_passes` gave for the same rows in an earlier pass."""
        self._cache |= entries

    @property
    def y(self) -> Array:
        """The outcome, (rows,)."""
        return self.columns[self.layout.outcome]

    @property
    def offset(self) -> Array | float:
        """The model's offset, (rows,), or 0 if it has none."""
        return self.columns[self.layout.offset] if self.layout.offset else 0.0

    @property
    def weight(self) -> Array:
        """The rows' weights, (rows,): ones if the data has none."""
        return self.cached(_weights_or_ones)

    def weighted(self, values: Array) -> Array:
        """`values` (..., rows) times the weights. Without weights it is the same array, no copy."""
        return values * self.columns[WEIGHT] if WEIGHT in self.columns else values

    @property
    def count(self) -> Array:
        """How many rows of the source each row stands for, (rows,)."""
        return self.columns[COUNT] if COUNT in self.columns else np.ones(self.size, np.int64)

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size: so many rows of equal weight would be as precise."""
        return self.weight.sum() ** 2 / np.sum(self.weight**2 / self.count)

    @property
    def design(self) -> DesignMatrix:
        """The design as observed."""
        return self.cached(_observed_design)

    @property
    def base_design(self) -> DesignMatrix:
        """The design where the effect starts.

        A continuous `var` is as observed. Any other is set to its low value.
        """
        return self.design if self.layout.continuous else self.cached(_base_design)

    @property
    def x(self) -> Array:
        """`design` as an array, (design columns, rows), even if most of it is zero."""
        return self.design.values

    @property
    def base(self) -> Array:
        """`base_design` as such an array."""
        return self.base_design.values

    @property
    def change(self) -> Array:
        """How the design columns that hold `var` move with it, (those columns, rows).

        It is the derivative for a continuous `var`, and high minus low for any other.
        """
        return self.cached(_design_change)

    @property
    def change_design(self) -> DesignMatrix:
        """`change`, which is sparse if `var` is crossed with a large factor."""
        return self.cached(_change_design)

    @property
    def random_keys(self) -> Array:
        """A uniform number fixed by each row's key, (rows,), for subsamples that engines share."""
        return uniform_from_keys(self.columns[KEY])


def uniform_from_keys(keys: Array) -> Array:
    """Hash each whole number to a uniform number in [0, 1)."""
    mixed = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(_SPLITMIX_INCREMENT)
    for shift, multiplier in _SPLITMIX_ROUNDS:
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    top_bits = mixed >> np.uint64(64 - _DOUBLE_BITS)
    return top_bits.view(np.int64) * 2.0**-_DOUBLE_BITS


def _weights_or_ones(batch: Batch) -> Array:
    return batch.columns[WEIGHT] if WEIGHT in batch.columns else np.ones(batch.size)


def _observed_design(batch: Batch) -> DesignMatrix:
    return design_of(batch.columns, batch.size, batch.layout.observed)


def _base_design(batch: Batch) -> DesignMatrix:
    return design_of(batch.columns, batch.size, batch.layout.base)


def _change_design(batch: Batch) -> DesignMatrix:
    return DesignMatrix.of(batch.change)


def _design_change(batch: Batch) -> Array:
    return sums_of_products(batch.columns, batch.size, batch.layout.change)
