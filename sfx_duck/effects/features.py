"""Weighted sums of variables over a group: the ingredients of its means, shares and CDFs.

A *feature* is one number for each row, whose weighted sum is wanted: a variable's value, say, or
the indicator of one of its levels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from sfx_duck.arrays import Array, ratio
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.resampling.draws import Draws

# Sums for each PSU (primary sampling unit), in pieces that `np.vstack` makes (features, PSUs).
# They stay apart during a pass, since some are sparse.
PsuSums = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class CodedVariable:
    """A variable cut into cells: its levels, or the intervals of a grid and all above it."""

    staged: str  # the name of its staged column
    cells: int
    grid: Array | None = None

    def codes(self, batch: Batch) -> Array:
        """Each row's cell. A missing value gets the code after the last cell."""
        values = batch.columns[self.staged]
        if self.grid is None:
            return np.where(values < 0, self.cells, values).astype(np.intp)
        return np.where(np.isnan(values), self.cells, self.grid.searchsorted(values))


@dataclass(frozen=True, eq=False)
class Features:
    """The features of some variables. Along the last axis of their sums, these are in order:

    1. the constant 1, whose sum is the total weight;
    2. each of `numbers`, less its centre if it has one, with 0 for a missing value;
    3. for each of `incomplete`, whether it has a value;
    4. for each of `coded`, the indicator of each cell, and then that of a missing value.
    """

    numbers: tuple[str, ...] = ()  # names of staged columns
    incomplete: tuple[str, ...] = ()  # those of the numbers that have missing values
    coded: tuple[CodedVariable, ...] = ()
    centres: Mapping[str, float] = field(default_factory=dict)  # by the name of a number

    @property
    def count(self) -> int:
        return self._dense_count + sum(variable.cells + 1 for variable in self.coded)

    def sums(self, batch: Batch, weights: Array) -> Array:
        """(k, features) sums under (k, rows) weights."""
        dense_sums = weights @ batch.cached(self._dense).T
        if not self.coded:
            return dense_sums
        return np.hstack([dense_sums, (batch.cached(self._indicators) @ weights.T).T])

    def per_psu(self, batch: Batch, factor: Array | None, draws: Draws) -> PsuSums:
        """Sums for each PSU under the sampling weights, each times its row's `factor` if given."""
        pieces: list[Any] = [draws.per_psu(batch, batch.cached(self._dense), factor)]
        for variable in self.coded:
            codes = variable.codes(batch)
            pieces.append(draws.per_cell(batch, slice(None), codes, variable.cells + 1, factor))
        return tuple(pieces)

    def squares(self, batch: Batch) -> Array:
        """(numbers, rows): the squares of their features."""
        return np.square(batch.cached(self._dense)[self._number_places])

    def sums_of_squares(self, sums: Array, square_sums: Array) -> Array:
        """The sums of every feature's square, from `sums` and those of `squares`.

        All features but the numbers are 0 or 1, and so are their own squares.
        """
        of_all = sums.copy()
        of_all[..., self._number_places] = square_sums
        return of_all

    def totals_and_weights(self, sums: Array, names: Sequence[str]) -> tuple[Array, Array]:
        """The numerators and the denominators of these variables' means.

        Along the last axis, each has one entry for a number and one for each cell of a coded
        variable. A denominator is the weight of the rows in which the variable has a value.
        """
        cell_sums = self._cell_sums(sums)
        coded_names = [variable.staged for variable in self.coded]
        totals, weights = [], []
        for name in names:
            if name in coded_names:
                in_cells = cell_sums[coded_names.index(name)]
                totals.append(in_cells)
                weights.append(in_cells.sum(axis=-1, keepdims=True) + np.zeros_like(in_cells))
            else:
                totals.append(sums[..., [1 + self.numbers.index(name)]])
                weights.append(sums[..., [self._weight_place(name)]])
        return np.concatenate(totals, axis=-1), np.concatenate(weights, axis=-1)

    def shares(self, sums: Array) -> list[Array]:
        """For each coded variable, its cells' shares among the rows that have a value."""
        return [
            ratio(in_cells, in_cells.sum(axis=-1, keepdims=True))
            for in_cells in self._cell_sums(sums)
        ]

    @property
    def _number_places(self) -> slice:
        return slice(1, 1 + len(self.numbers))

    @property
    def _dense_count(self) -> int:
        return 1 + len(self.numbers) + len(self.incomplete)

    def _weight_place(self, number: str) -> int:
        """Where the sums hold the weight of the rows in which this number has a value."""
        if number in self.incomplete:
            return 1 + len(self.numbers) + self.incomplete.index(number)
        return 0

    def _cell_sums(self, sums: Array) -> list[Array]:
        """For each coded variable, the sums of its cells, without that of missing values."""
        by_variable = []
        start = self._dense_count
        for variable in self.coded:
            by_variable.append(sums[..., start : start + variable.cells])
            start += variable.cells + 1
        return by_variable

    def _dense(self, batch: Batch) -> Array:
        """(features, rows), for all features before those of the coded variables."""
        features = np.empty((self._dense_count, batch.size))
        features[0] = 1
        for feature, name in zip(features[self._number_places], self.numbers, strict=True):
            centre = self.centres.get(name, 0.0)
            np.subtract(batch.columns.stored[name], centre, out=feature, dtype=float)
            if name in self.incomplete:
                features[self._weight_place(name)] = ~np.isnan(feature)
                np.nan_to_num(feature, copy=False)
        return features

    def _indicators(self, batch: Batch) -> scipy.sparse.csc_array:
        """(features, rows), for those of the coded variables."""
        first_cells = np.cumsum([0, *(variable.cells + 1 for variable in self.coded)])
        codes = np.column_stack([variable.codes(batch) for variable in self.coded])
        features = (codes + first_cells[:-1]).ravel()  # those that are 1, row by row
        row_starts = np.arange(batch.size + 1) * len(self.coded)
        shape = (first_cells[-1], batch.size)
        return scipy.sparse.csc_array((np.ones(len(features)), features, row_starts), shape)
