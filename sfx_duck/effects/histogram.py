"""Weighted histograms that add up over batches, and remember the range of values in each cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, cells_of
from sfx_duck.effects.quantiles import WeightedSeries, first_reaching


@dataclass(frozen=True)
class Histogram:
    """Cell i holds the values above edge i - 1 and up to edge i. All fields are (series, cells)."""

    weight: Array
    count: Array
    low: Array  # the smallest value in the cell, or infinity if it is empty
    high: Array  # the largest, or minus infinity
    negative_weight: Array  # the sum of the weights that are below zero

    @classmethod
    def of(cls, series: WeightedSeries, edges: Array) -> Histogram:
        """Of several series, each with its row of the (series, cells - 1) edges."""
        singles = []
        for values, weights, series_edges in zip(*series, edges, strict=True):
            cells = cells_of(values, series_edges)
            singles.append(cls.of_cells(values, weights, cells, len(series_edges) + 1))
        return cls(
            weight=np.concatenate([single.weight for single in singles]),
            count=np.concatenate([single.count for single in singles]),
            low=np.concatenate([single.low for single in singles]),
            high=np.concatenate([single.high for single in singles]),
            negative_weight=np.concatenate([single.negative_weight for single in singles]),
        )

    @classmethod
    def of_cells(cls, values: Array, weights: Array, cells: Array, cell_count: int) -> Histogram:
        """Of one series, given the cell of each value. The three arrays are (rows,)."""
        low = np.full(cell_count, np.inf)
        high = np.full(cell_count, -np.inf)
        np.minimum.at(low, cells, values)
        np.maximum.at(high, cells, values)
        count = np.bincount(cells, minlength=cell_count)
        negative = np.flatnonzero(weights < 0)
        # Adding 0.0 makes floats of the integers that bincount returns when it has no rows.
        weight = np.bincount(cells, weights, cell_count) + 0.0
        negative_weight = np.bincount(cells[negative], weights[negative], cell_count) + 0.0
        return cls(weight[None], count[None], low[None], high[None], negative_weight[None])

    def __add__(self, other: Histogram) -> Histogram:
        return Histogram(
            self.weight + other.weight,
            self.count + other.count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.negative_weight + other.negative_weight,
        )

    def quantile_cells(self, levels: Array) -> Array:
        """(series, levels): the cell in which the cumulative weight first reaches each level."""
        cumulative = self.weight.cumsum(axis=1)
        cells = np.array([first_reaching(running, levels) for running in cumulative])
        return np.minimum(cells, cumulative.shape[1] - 1)
