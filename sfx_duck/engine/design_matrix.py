"""Design matrices, (columns, rows), and the sums over rows that models need of them.

A factor of a thousand levels gives a thousand columns, of which one in each row is not zero. Such
a design is kept sparse, so that its sums cost no more than its entries. Either kind takes
`coefficients @ design`, and its `values` are the ordinary array.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.summaries import Scatter

# Dense arithmetic is quicker unless a design has so many columns, and so few are not zero.
FEWEST_SPARSE_COLUMNS = 48
LARGEST_SPARSE_SHARE = 0.1
_ROWS_AT_ONCE = 4096
_PAIRS_AT_ONCE = 1 << 20


class Entries(NamedTuple):
    """The values of a design that are not zero, and where they stand. Each is (entries,)."""

    columns: Array
    rows: Array
    values: Array


class PairProducts(NamedTuple):
    """Each row's product of two design columns, for all pairs in which some are not zero."""

    first: Array  # (pairs,): the earlier column
    second: Array  # (pairs,)
    by_pair: Array | scipy.sparse.csc_array  # (pairs, rows)


class DesignMatrix(ABC):
    """Below, z is a row's vector of design columns."""

    width: int  # how many columns it has
    __array_ufunc__ = None  # so that numpy leaves `coefficients @ design` to `__rmatmul__`

    @staticmethod
    def of(values: Array) -> DesignMatrix:
        """A (columns, rows) array in the form that suits it."""
        is_wide = len(values) >= FEWEST_SPARSE_COLUMNS
        if is_wide and np.count_nonzero(values != 0) <= LARGEST_SPARSE_SHARE * values.size:
            return SparseDesign.from_values(values)
        return DenseDesign(values)

    @property
    @abstractmethod
    def values(self) -> Array:
        """(columns, rows)"""

    @abstractmethod
    def __rmatmul__(self, coefficients: Array) -> Array:
        """z'b: (rows,) for (columns,) coefficients, and (k, rows) for (k, columns)."""

    @abstractmethod
    def in_column_order(self, coefficients: Array) -> Array:
        """z'b for (columns,) coefficients, with the same rounding wherever a row stands."""

    @abstractmethod
    def totals(self, weights: Array) -> Array:
        """sum_i w_i z_i: (columns,) for (rows,) weights, and (k, columns) for (k, rows)."""

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """sum_i w_i z_i z_i', as (columns, columns)."""

    @abstractmethod
    def grams_by_group(self, weights: Array, groups: Array, count: int) -> Array | Scatter:
        """`gram` of the rows of each of `count` groups, as (count, columns * columns)."""

    @abstractmethod
    def totals_by_group(self, groups: Array, count: int) -> Array | Scatter:
        """sum_i z_i in each of `count` groups, as (columns, count)."""

    @abstractmethod
    def quadratic_forms(self, matrix: Array) -> Array:
        """z' matrix z for a symmetric matrix, as (rows,)."""

    @abstractmethod
    def reach(self) -> Array:
        """Each column's largest magnitude."""

    @abstractmethod
    def entries_by_row(self) -> Array:
        """How many of each row's values are not zero."""

    @abstractmethod
    def take_columns(self, columns: Array) -> DesignMatrix:
        """The columns at these ascending positions."""

    @abstractmethod
    def take_rows(self, rows: slice) -> DesignMatrix:
        """A range of the rows."""


class DenseDesign(DesignMatrix):
    def __init__(self, values: Array) -> None:
        self._values = values
        self.width = len(values)

    @property
    def values(self) -> Array:
        return self._values

    def __rmatmul__(self, coefficients: Array) -> Array:
        return coefficients @ self.values

    def in_column_order(self, coefficients: Array) -> Array:
        total, term = np.zeros((2, self.values.shape[1]))
        for coefficient, column in zip(coefficients, self.values, strict=True):
            total += np.multiply(column, coefficient, out=term)
        return total

    def totals(self, weights: Array) -> Array:
        return weights @ self.values.T

    def gram(self, weights: Array) -> Array:
        if weights.min(initial=0) < 0:
            return (self.values * weights) @ self.values.T
        if (weights == 1).all():
            return self.values @ self.values.T
        gram, roots = np.zeros((self.width, self.width)), np.sqrt(weights)
        # Each block is multiplied while it is still in the cache. Of a matrix times its own
        # transpose, BLAS computes only half.
        for rows in blocks(len(weights), 1, values=_ROWS_AT_ONCE):
            scaled = self.values[:, rows] * roots[rows]
            gram += scaled @ scaled.T
        return gram

    def grams_by_group(self, weights: Array, groups: Array, count: int) -> Array:
        order = np.argsort(groups, kind="stable")
        bounds = np.searchsorted(groups[order], np.arange(count + 1))
        sorted_rows = self.values.T[order]
        weighted_rows = sorted_rows * weights[order, None]
        grams = np.zeros((count, len(self.values), len(self.values)))
        for group in np.flatnonzero(np.diff(bounds)):
            members = slice(bounds[group], bounds[group + 1])
            np.dot(weighted_rows[members].T, sorted_rows[members], out=grams[group])
        return grams.reshape(count, -1)

    def totals_by_group(self, groups: Array, count: int) -> Array:
        return np.array([np.bincount(groups, column, count) for column in self.values], float)

    def quadratic_forms(self, matrix: Array) -> Array:
        return np.einsum("ij,ij->j", matrix @ self.values, self.values)

    def reach(self) -> Array:
        return np.maximum(self.values.max(axis=1, initial=0), -self.values.min(axis=1, initial=0))

    def entries_by_row(self) -> Array:
        return np.count_nonzero(self.values, axis=0)

    def take_columns(self, columns: Array) -> DesignMatrix:
        return DenseDesign(self.values[columns])

    def take_rows(self, rows: slice) -> DesignMatrix:
        return DenseDesign(self.values[:, rows])


class SparseDesign(DesignMatrix):
    def __init__(self, by_row: scipy.sparse.csr_array) -> None:
        """`by_row` is (rows, columns), with each row's entries in the order of the columns."""
        self.by_row = by_row
        self._row_count, self.width = by_row.shape
        rows = np.repeat(np.arange(self._row_count), np.diff(by_row.indptr))
        self.entries = Entries(by_row.indices.astype(np.intp), rows, by_row.data)
        self._values: Array | None = None

    @classmethod
    def from_entries(cls, entries: Entries, width: int, row_count: int) -> SparseDesign:
        places = (entries.rows, entries.columns)
        by_row = scipy.sparse.csr_array((entries.values, places), shape=(row_count, width))
        by_row.sort_indices()
        return cls(by_row)

    @classmethod
    def from_values(cls, values: Array) -> SparseDesign:
        width, row_count = values.shape
        columns, rows = np.divmod(np.flatnonzero(values != 0), max(1, row_count))
        return cls.from_entries(Entries(columns, rows, values[columns, rows]), width, row_count)

    @property
    def values(self) -> Array:
        if self._values is None:
            values = np.zeros((self.width, self._row_count))
            values[self.entries.columns, self.entries.rows] = self.entries.values
            self._values = values
        return self._values

    def __rmatmul__(self, coefficients: Array) -> Array:
        return np.ascontiguousarray((self.by_row @ coefficients.T).T)

    def in_column_order(self, coefficients: Array) -> Array:
        columns, rows, values = self.entries
        return _sums(rows, values * coefficients[columns], self._row_count)

    def totals(self, weights: Array) -> Array:
        return (self.by_row.T @ weights.T).T

    def gram(self, weights: Array) -> Array:
        weighted = self.by_row.copy()
        weighted.data *= weights[self.entries.rows]
        return (self.by_row.T @ weighted).toarray()

    def grams_by_group(self, weights: Array, groups: Array, count: int) -> Scatter:
        places = (groups, np.arange(self._row_count))
        by_group = scipy.sparse.csc_array((weights, places), shape=(count, self._row_count))
        first, second, by_pair = self.pair_products()
        sums = (by_pair @ by_group.T.tocsc()).tocoo()
        first, second = first[sums.row], second[sums.row]
        starts = sums.col.astype(np.intp) * self.width**2
        upper, lower = starts + first * self.width + second, starts + second * self.width + first
        amounts = np.concatenate([sums.data, sums.data * (first != second)])
        return Scatter(np.concatenate([upper, lower]), amounts, (count, self.width**2))

    def totals_by_group(self, groups: Array, count: int) -> Scatter:
        columns, rows, values = self.entries
        return Scatter(columns * count + groups[rows], values, (self.width, count))

    def quadratic_forms(self, matrix: Array) -> Array:
        columns, rows, values = self.entries
        return _sums(rows, values * (self.by_row @ matrix)[rows, columns], self._row_count)

    def reach(self) -> Array:
        reach = np.zeros(self.width)
        np.maximum.at(reach, self.entries.columns, np.abs(self.entries.values))
        return reach

    def entries_by_row(self) -> Array:
        return np.diff(self.by_row.indptr).astype(np.intp)

    def take_columns(self, columns: Array) -> DesignMatrix:
        return SparseDesign(self.by_row[:, columns].sorted_indices())

    def take_rows(self, rows: slice) -> DesignMatrix:
        return self if rows == slice(None) else SparseDesign(self.by_row[rows])

    def pair_products(self) -> PairProducts:
        most_pairs = self.entries_by_row().max(initial=0) ** 2
        row_blocks = blocks(max(1, self._row_count), most_pairs, values=_PAIRS_AT_ONCE)
        pieces = [_outer_products(self.by_row[rows]) for rows in row_blocks]
        by_cell = scipy.sparse.vstack(pieces, format="csr")
        is_used = np.zeros(self.width**2, bool)
        is_used[by_cell.indices] = True
        cells = np.flatnonzero(is_used)
        return PairProducts(*np.divmod(cells, self.width), by_cell[:, cells].T)


def as_design(values: Array | DesignMatrix) -> DesignMatrix:
    return values if isinstance(values, DesignMatrix) else DenseDesign(values)


def _outer_products(by_row: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """(rows, columns * columns): the upper triangle of each row's z z', flattened."""
    row_count, width = by_row.shape
    counts = np.diff(by_row.indptr).astype(np.intp)
    positions = np.arange(by_row.nnz)
    # An entry is paired with itself, and with each later one in its row.
    partners = np.repeat(by_row.indptr[1:], counts) - positions
    first = np.repeat(positions, partners)
    second = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners - positions, partners)
    products = by_row.data[first] * by_row.data[second]
    cells = by_row.indices[first] * width + by_row.indices[second]
    row_starts = np.r_[0, np.cumsum(counts * (counts + 1) // 2)]
    return scipy.sparse.csr_array((products, cells, row_starts), shape=(row_count, width**2))


def _sums(cells: Array, amounts: Array, count: int) -> Array:
    return np.bincount(cells, amounts, count).astype(float, copy=False)  # whole, if there are none
