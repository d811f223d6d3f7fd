"""Weighted sums of variables over a group: the ingredients of its means, shares and CDFs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfx_duck.arrays import Array, ratio
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.resampling.draws import Draws


@dataclass(frozen=True, eq=False)
class Coded:
    """A variable cut into cells: its levels, or the gaps of a grid and all above it."""

    staged: str
    cells: int
    grid: Array | None = None

    def codes(self, batch: Batch) -> Array:
        """A missing value gets the code after the last cell."""
        values = batch.columns[self.staged]
        if self.grid is None:
            return np.where(values < 0, self.cells, values).astype(np.intp)
        return np.where(np.isnan(values), self.cells, self.grid.searchsorted(values))


@dataclass(frozen=True, eq=False)
class Features:
    """Sums run: the weight, each number, the weight where each gappy one is present, the cells."""

    numbers: tuple[str, ...] = ()
    gappy: tuple[str, ...] = ()
    coded: tuple[Coded, ...] = ()

    @property
    def width(self) -> int:
        return 1 + len(self.numbers) + len(self.gappy) + sum(c.cells + 1 for c in self.coded)

    def _dense(self, batch: Batch) -> Array:
        columns = batch.columns
        filled = [
            np.nan_to_num(columns[n]) if n in self.gappy else columns[n] for n in self.numbers
        ]
        present = [~np.isnan(columns[name]) for name in self.gappy]
        return np.stack([np.ones(batch.size), *filled, *present])

    def _indicators(self, batch: Batch) -> sparse.csr_array:
        rows = np.arange(batch.size)
        return sparse.vstack(
            [
                sparse.csr_array(
                    (np.ones(batch.size), (c.codes(batch), rows)), (c.cells + 1, batch.size)
                )
                for c in self.coded
            ],
            format="csr",
        )

    def sums(self, batch: Batch, weights: Array) -> Array:
        """(k, rows) weights give (k, features)."""
        dense = weights @ batch.cached(self._dense).T
        if not self.coded:
            return dense
        return np.hstack([dense, (batch.cached(self._indicators) @ weights.T).T])

    def per_psu(self, batch: Batch, times: Array | None, draws: Draws) -> tuple[object, ...]:
        """Pieces of (features, PSUs) sums, with each row counted `times`."""
        cells = (
            draws.per_cell(batch, slice(None), c.codes(batch), c.cells + 1, times)
            for c in self.coded
        )
        return draws.per_psu(batch, batch.cached(self._dense), times), *cells

    def fractions(self, sums: Array, names: Sequence[str]) -> tuple[Array, Array]:
        """For these numbers and each cell of these coded variables, along the last axis: the
        sum, and the weight of the rows that have a value."""
        cells = dict(zip((coded.staged for coded in self.coded), self._cells(sums), strict=True))
        tops, bottoms = [], []
        for name in names:
            if name in cells:
                tops.append(cells[name])
                bottoms.append(cells[name].sum(axis=-1, keepdims=True) + 0 * cells[name])
                continue
            present = 1 + len(self.numbers) + self.gappy.index(name) if name in self.gappy else 0
            tops.append(sums[..., [1 + self.numbers.index(name)]])
            bottoms.append(sums[..., [present]])
        return np.concatenate(tops, axis=-1), np.concatenate(bottoms, axis=-1)

    def _cells(self, sums: Array) -> Iterator[Array]:
        start = 1 + len(self.numbers) + len(self.gappy)
        for coded in self.coded:
            yield sums[..., start : start + coded.cells]
            start += coded.cells + 1

    def shares(self, sums: Array) -> Iterator[Array]:
        """For each coded variable, its cells' shares among the rows that have a value."""
        return (ratio(own, own.sum(axis=-1, keepdims=True)) for own in self._cells(sums))
