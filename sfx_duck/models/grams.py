"""Gram matrices, sum_i w_i z_i z_i', of one (columns, rows) design `z` under many weightings."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.engine.design_matrix import (
    DenseDesign,
    DesignMatrix,
    PairProducts,
    SparseDesign,
    as_design,
)
from sfx_duck.engine.summaries import Scatter
from sfx_duck.models.basis import Basis
from sfx_duck.sample.resampling.draws import Draws

_MOST_STORED_PRODUCTS = 12_000_000
# A sparse product costs about this many dense ones.
_SPARSE_COST = 8
# With fewer weightings than this, it is cheaper to multiply the design anew for each.
_FEWEST_WEIGHTINGS_TO_STORE = 3


class Grams:
    """Stores the product of each pair of columns, so that all weightings are one matrix product.

    The products are computed on first use, once, however many threads ask.
    """

    def __init__(self, z: Array | DesignMatrix) -> None:
        self._z = as_design(z)
        self._lock = threading.Lock()
        self._has_tried_storing = False
        self._products: PairProducts | None = None

    def __call__(self, weights: Array) -> Array:
        """(k, rows) weights give (k, columns, columns)."""
        return np.asarray(self.flattened(weights)).reshape(-1, self._z.width, self._z.width)

    def flattened(self, weights: Array) -> Array | Scatter:
        """(k, columns * columns), in a form that is cheap to add up over batches."""
        products = None
        if len(weights) >= _FEWEST_WEIGHTINGS_TO_STORE:
            products = self._stored_products()
        if products is None:
            return np.stack([self._z.gram(weighting).ravel() for weighting in weights])
        width, (first, second, by_pair) = self._z.width, products
        shape = (len(weights), width**2)
        sums = (by_pair @ weights.T).T
        upper, lower = first * width + second, second * width + first
        if 2 * len(first) * _SPARSE_COST < width**2:
            cells = np.arange(len(weights))[:, None] * width**2 + np.r_[upper, lower]
            amounts = np.hstack([sums, sums * (first != second)])
            return Scatter(cells.ravel(), amounts.ravel(), shape)
        grams = np.zeros(shape)
        grams[:, upper] = sums
        grams[:, lower] = sums
        return grams

    def _stored_products(self) -> PairProducts | None:
        with self._lock:
            if not self._has_tried_storing:
                self._products = _multiply_pairs(self._z)
                self._has_tried_storing = True
            return self._products


def _multiply_pairs(z: DesignMatrix) -> PairProducts | None:
    """Dense or sparse, whichever is cheaper. None if neither is worth it."""
    entries_by_row = z.entries_by_row()
    dense_count = z.width * (z.width + 1) // 2 * len(entries_by_row)
    sparse_count = entries_by_row @ (entries_by_row + 1) // 2
    if dense_count <= min(_MOST_STORED_PRODUCTS, sparse_count * _SPARSE_COST):
        products = [z.values[first] * z.values[first:] for first in range(z.width)]
        return PairProducts(*np.triu_indices(z.width), np.concatenate(products))
    if sparse_count > min(_MOST_STORED_PRODUCTS, dense_count // 4):
        return None
    sparse_z = z if isinstance(z, SparseDesign) else SparseDesign.from_values(z.values)
    return sparse_z.pair_products()


@dataclass(frozen=True)
class GramsOf:
    """`batch.cached(GramsOf(basis))` keeps one `Grams` for each batch and basis."""

    basis: Basis

    def __call__(self, batch: Batch) -> Grams:
        return Grams(self.basis.design(batch))


def totals_per_psu(batch: Batch, draws: Draws, z: DesignMatrix, times: Array) -> Array | Scatter:
    """`draws.per_psu` of a design, as (columns, psus). A sparse one costs only its entries."""
    if isinstance(z, SparseDesign):
        columns, rows, values = z.entries
        return draws.per_cell(batch, rows, columns, z.width, values * times[rows])
    return draws.per_psu(batch, z.values, times)


def per_psu_grams(batch: Batch, z: Array, weights: Array, psus: int) -> Array:
    """The Gram matrix of each resampling unit's rows, as (psus, columns, columns)."""
    grams = DenseDesign(z).grams_by_group(weights, batch.columns[PSU], psus)
    return grams.reshape(psus, len(z), len(z))
