"""Gram matrices, sum_i w_i z_i z_i', of one (columns, rows) design `z` under many weightings."""

from __future__ import annotations

import threading
from dataclasses import dataclass

import numpy as np
import scipy

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.models.basis import Basis

_MOST_STORED_PRODUCTS = 12_000_000
# A sparse product costs about this many dense ones.
_SPARSE_COST = 8
# With fewer weightings than this, it is cheaper to multiply the design anew for each.
_FEWEST_WEIGHTINGS_TO_STORE = 3


class Grams:
    """Stores the product of each pair of columns, so that all weightings are one matrix product.

    The products are computed on first use, once, however many threads ask.
    """

    def __init__(self, z: Array) -> None:
        self._z = z
        self._pairs = np.triu_indices(len(z))
        self._lock = threading.Lock()
        self._has_tried_storing = False
        self._products: Array | scipy.sparse.csr_array | None = None

    def __call__(self, weights: Array) -> Array:
        """(k, rows) weights give (k, columns, columns)."""
        z = self._z
        products = None
        if len(weights) >= _FEWEST_WEIGHTINGS_TO_STORE:
            products = self._stored_products()
        if products is None:
            return np.stack([(z * weighting) @ z.T for weighting in weights])
        upper_triangles = (products @ weights.T).T
        first, second = self._pairs
        grams = np.empty((len(weights), len(z), len(z)))
        grams[:, first, second] = upper_triangles
        grams[:, second, first] = upper_triangles
        return grams

    def _stored_products(self) -> Array | scipy.sparse.csr_array | None:
        with self._lock:
            if not self._has_tried_storing:
                self._products = self._multiply_pairs()
                self._has_tried_storing = True
            return self._products

    def _multiply_pairs(self) -> Array | scipy.sparse.csr_array | None:
        """(pairs, rows), dense or sparse, whichever is cheaper. None if neither is worth it."""
        z = self._z
        columns, rows = z.shape
        dense_count = len(self._pairs[0]) * rows
        nonzeros_by_row = np.count_nonzero(z, axis=0)
        sparse_count = nonzeros_by_row @ (nonzeros_by_row + 1) // 2
        if dense_count <= min(_MOST_STORED_PRODUCTS, sparse_count * _SPARSE_COST):
            return np.concatenate([z[first] * z[first:] for first in range(columns)])
        if sparse_count > min(_MOST_STORED_PRODUCTS, dense_count // 4):
            return None
        sparse_z = scipy.sparse.csr_array(z)
        products = [sparse_z[first:] * z[first] for first in range(columns)]
        return scipy.sparse.vstack(products, format="csr")


@dataclass(frozen=True)
class GramsOf:
    """`batch.cached(GramsOf(basis))` keeps one `Grams` for each batch and basis."""

    basis: Basis

    def __call__(self, batch: Batch) -> Grams:
        return Grams(batch.cached(self.basis))


def per_psu_grams(batch: Batch, z: Array, weights: Array, psus: int) -> Array:
    """The Gram matrix of each resampling unit's rows, as (psus, columns, columns)."""
    order = np.argsort(batch.columns[PSU], kind="stable")
    bounds = np.searchsorted(batch.columns[PSU][order], np.arange(psus + 1))
    sorted_rows = z.T[order]
    weighted_rows = sorted_rows * weights[order, None]
    grams = np.zeros((psus, len(z), len(z)))
    for psu in np.flatnonzero(np.diff(bounds)):
        members = slice(bounds[psu], bounds[psu + 1])
        np.dot(weighted_rows[members].T, sorted_rows[members], out=grams[psu])
    return grams
