"""Cross products of one design under many weightings."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.models.basis import Basis

_STORED_PRODUCTS = 12_000_000
# A sparse product costs about this many dense ones.
_SPARSE_COST = 8


class Grams:
    """Keeps the distinct products of columns, so that all weightings are one matrix product."""

    def __init__(self, z: Array) -> None:
        self._z = z
        self._upper = np.triu_indices(len(z))
        self._lock = threading.Lock()
        self._products: list[Any] = []

    def __call__(self, weights: Array) -> Array:
        """(k, rows) weights give (k, columns, columns)."""
        z, (first, second) = self._z, self._upper
        products = self._stored() if len(weights) > 2 else None
        if products is None:
            return np.stack([(z * row) @ z.T for row in weights])
        packed = (products @ weights.T).T
        grams = np.empty((len(weights), len(z), len(z)))
        grams[:, first, second] = grams[:, second, first] = packed
        return grams

    def _stored(self) -> Any:
        with self._lock:
            if not self._products:
                self._products.append(self._multiply())
            return self._products[0]

    def _multiply(self) -> Any:
        z = self._z
        filled = np.count_nonzero(z, axis=0)
        dense, nonzero = len(self._upper[0]) * z.shape[1], filled @ (filled + 1) // 2
        if dense <= min(_STORED_PRODUCTS, nonzero * _SPARSE_COST):
            return np.concatenate([z[at] * z[at:] for at in range(len(z))])
        if nonzero > min(_STORED_PRODUCTS, dense // 4):
            return None
        columns = sparse.csr_array(z)
        return sparse.vstack([columns[at:] * z[at] for at in range(len(z))], format="csr")


@dataclass(frozen=True)
class GramsOf:
    """For `Batch.cached`."""

    basis: Basis

    def __call__(self, batch: Batch) -> Grams:
        return Grams(batch.cached(self.basis))


def per_psu_grams(batch: Batch, z: Array, weights: Array, psus: int) -> Array:
    """(psus, columns, columns)"""
    order = np.argsort(batch.columns[PSU], kind="stable")
    bounds = np.searchsorted(batch.columns[PSU][order], np.arange(psus + 1))
    rows = z.T[order]
    weighted = rows * weights[order, None]
    grams = np.zeros((psus, len(z), len(z)))
    for psu in np.flatnonzero(np.diff(bounds)):
        own = slice(bounds[psu], bounds[psu + 1])
        np.dot(weighted[own].T, rows[own], out=grams[psu])
    return grams
