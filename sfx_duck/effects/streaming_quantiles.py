"""Exact weighted quantiles of many series at once, in memory that does not grow with the rows.

`Q(u)` is the smallest value whose cumulative weight reaches the share `u` of the total. Rows that
fit in one batch are simply sorted. Otherwise the quantiles are selected in a few passes:

1. Place the edges of cells at the quantiles of a *pilot*, a small random subsample.
2. Count all rows into those cells. The cumulative weights say which cell holds each quantile.
   If all values in that cell are equal, the quantile is known. If not, the cell is *undecided*.
3. While the undecided cells hold too many values to fetch, split them evenly and count again.
4. Fetch the values in the undecided cells. Every other cell acts as one value with all of the
   cell's weight, which leaves a short series with the same quantiles. Sort that.

The pilot affects only the number of passes, never the answer. Some replicate weights are negative,
and a running total may then cross a level early and fall back. So step 4 also fetches the earlier
cells that could hide such a crossing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sfx_duck.arrays import Array, cells_of
from sfx_duck.effects.histogram import Histogram
from sfx_duck.effects.quantiles import WeightedSeries, sorted_quantiles
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows

# Whatever tells one set of series from another in a pass: a population or a block of draws, say.
Request = TypeVar("Request")

COLLECTED_VALUES = 2_000_000  # the most values that one pass fetches
_MOST_CELLS = 1024  # of a series, in its first count
_SUBCELLS = 32  # into which an undecided cell is split
_SERIES_PER_PASS = 512
_FEW_RANGES = 8  # with which it is quickest to compare each value
_LARGEST_FLOAT = np.finfo(float).max


class _Ranges(NamedTuple):
    """The smallest and the largest value in each of some cells of one series."""

    low: Array
    high: Array


@dataclass(frozen=True)
class QuantileSelector(Generic[Request]):
    rows: Rows
    # A batch's share of a request's series. It runs in a pass, so it must hold plain values only.
    series_of: Callable[[Batch, Request], WeightedSeries]
    levels: Array
    # Values and weights that belong to a request's series without being rows.
    extra_of: Callable[[Request], WeightedSeries | None] = lambda request: None

    def select(
        self, requests: Sequence[Request], pilot_of: Callable[[Request], Batch]
    ) -> list[Array]:
        """Each request's (series, levels) quantiles. `pilot_of` gives a subsample of its rows."""
        if self.rows.single_batch is not None:
            return self.rows.scan(self._sort_all, requests)

        widest_count = max(_MOST_CELLS, _SUBCELLS * len(self.levels))
        series_per_pass = max(1, _SERIES_PER_PASS * _MOST_CELLS // widest_count)
        quantiles: list[Array] = []
        waiting: list[Request] = []
        waiting_edges: list[Array] = []
        for number, request in enumerate(requests, 1):
            waiting.append(request)
            waiting_edges.append(self._first_edges(pilot_of(request), request))
            if number == len(requests) or sum(map(len, waiting_edges)) >= series_per_pass:
                quantiles += self.select_from(waiting, self._count(waiting, waiting_edges))
                waiting, waiting_edges = [], []
        return quantiles

    def select_from(self, requests: Sequence[Request], histograms: list[Histogram]) -> list[Array]:
        """As `select`, for a caller who has already counted each request's rows into cells."""
        levels = self.levels
        while _undecided_values(histograms, levels) > COLLECTED_VALUES:
            edges = [_finer_edges(histogram, levels) for histogram in histograms]
            histograms = self._count(requests, edges)

        wanted = [_cells_to_fetch(histogram, levels) for histogram in histograms]
        fetched = self._fetch(requests, histograms, wanted)
        quantiles = []
        for histogram, is_fetched, pieces in zip(histograms, wanted, fetched, strict=True):
            quantiles.append(_sort_fetched(histogram, is_fetched, pieces, levels))
        return quantiles

    def _sort_all(self, batch: Batch, request: Request) -> Array:
        values, weights = self.series_of(batch, request)
        extra = self.extra_of(request)
        if extra is not None:
            values = np.hstack([values, extra.values])
            weights = np.hstack([weights, extra.weights])
        return sorted_quantiles(values, weights, self.levels)

    def _first_edges(self, pilot: Batch, request: Request) -> Array:
        """(series, edges): evenly spaced order statistics of the pilot."""
        ranked = np.sort(self.series_of(pilot, request).values, axis=1)
        count = min(_MOST_CELLS, _SUBCELLS * max(4, len(self.levels)), ranked.shape[1])
        places = np.linspace(0, ranked.shape[1] - 1, count).astype(int)
        return _with_outer_edges(ranked[:, places])

    def _count(self, requests: Sequence[Request], edges: Sequence[Array]) -> list[Histogram]:
        """One pass, for each request's histogram over its edges."""
        series_of = self.series_of  # so that the task does not hold `self.rows`

        def count(batch: Batch, job: tuple[Request, Array]) -> Histogram:
            request, request_edges = job
            return Histogram.of(series_of(batch, request), request_edges)

        jobs = list(zip(requests, edges, strict=True))
        histograms = self.rows.scan(count, jobs)
        for number, (request, request_edges) in enumerate(jobs):
            extra = self.extra_of(request)
            if extra is not None:
                histograms[number] += Histogram.of(extra, request_edges)
        return histograms

    def _fetch(
        self, requests: Sequence[Request], histograms: Sequence[Histogram], wanted: Sequence[Array]
    ) -> list[list[list[Array]]]:
        """At most one pass, for the values in the wanted cells: by request, batch and series."""
        series_of = self.series_of  # so that the task does not hold `self.rows`

        def fetch(batch: Batch, job: tuple[Request, list[_Ranges]]) -> list[list[Array]]:
            request, ranges = job
            return [_values_within(series_of(batch, request), ranges)]

        jobs = []
        for request, histogram, is_wanted in zip(requests, histograms, wanted, strict=True):
            jobs.append((request, _cell_ranges(histogram, is_wanted)))
        if any(is_wanted.any() for is_wanted in wanted):
            fetched = self.rows.scan(fetch, jobs)
        else:
            fetched = [[] for _ in jobs]
        for pieces, (request, ranges) in zip(fetched, jobs, strict=True):
            extra = self.extra_of(request)
            if extra is not None:
                pieces.append(_values_within(extra, ranges))
        return fetched


def _with_outer_edges(edges: Array) -> Array:
    """Infinite values stand for rows known to be far away, and get cells of their own."""
    outer = np.tile([-_LARGEST_FLOAT, _LARGEST_FLOAT], (len(edges), 1))
    return np.sort(np.hstack([edges, outer]), axis=1)


def _undecided_cells(histogram: Histogram, levels: Array) -> Array:
    """(series, cells): flags for the cells that hold a quantile, and more than one value."""
    holds_quantile = np.zeros(histogram.count.shape, bool)
    np.put_along_axis(holds_quantile, histogram.quantile_cells(levels), True, axis=1)
    return holds_quantile & (histogram.low < histogram.high)


def _undecided_values(histograms: Sequence[Histogram], levels: Array) -> int:
    return sum(
        histogram.count[_undecided_cells(histogram, levels)].sum() for histogram in histograms
    )


def _finer_edges(histogram: Histogram, levels: Array) -> Array:
    """(series, edges) that split each quantile's cell evenly, and merge all other cells."""
    cells = histogram.quantile_cells(levels)
    low = np.take_along_axis(histogram.low, cells, axis=1)[..., None]
    high = np.take_along_axis(histogram.high, cells, axis=1)[..., None]
    low = np.where(np.isfinite(low), low, 0)
    high = np.where(np.isfinite(high), high, 0)
    inner = low + (high - low) * np.arange(_SUBCELLS) / _SUBCELLS
    edges = np.concatenate([np.nextafter(low, -np.inf), inner, high], axis=2)
    return _with_outer_edges(edges.reshape(len(cells), -1))


def _cells_to_fetch(histogram: Histogram, levels: Array) -> Array:
    """(series, cells): the undecided cells, and those where negative weights may hide a crossing.

    Where the latter hold too many values to fetch, the crossings are too close together to matter.
    """
    undecided = _undecided_cells(histogram, levels)
    if not histogram.negative_weight.any():
        return undecided
    cumulative = histogram.weight.cumsum(axis=1)
    # The running total is highest within a cell if all of its negative weights come last.
    peaks = cumulative - histogram.negative_weight
    cells = np.arange(undecided.shape[1])
    in_doubt = undecided.copy()
    for level, quantile_cell in zip(levels, histogram.quantile_cells(levels).T, strict=True):
        in_doubt |= (peaks >= level * cumulative[:, -1:]) & (cells < quantile_cell[:, None])
    in_doubt &= histogram.low < histogram.high
    if histogram.count[in_doubt].sum() <= COLLECTED_VALUES // 8:
        return in_doubt
    return undecided


def _cell_ranges(histogram: Histogram, is_wanted: Array) -> list[_Ranges]:
    """For each series, the ranges of its wanted cells."""
    ranges = []
    for low, high, flags in zip(histogram.low, histogram.high, is_wanted, strict=True):
        ranges.append(_Ranges(low[flags], high[flags]))
    return ranges


def _values_within(series: WeightedSeries, ranges: Sequence[_Ranges]) -> list[Array]:
    """For each series, the (2, few) values and weights that lie in one of its ranges."""
    within = []
    for values, weights, (low, high) in zip(*series, ranges, strict=True):
        rows = np.flatnonzero(_is_within(values, low, high))
        within.append(np.stack([values[rows], weights[rows]]))
    return within


def _is_within(values: Array, low: Array, high: Array) -> Array:
    """Flags for the values that lie in one of the ascending ranges from `low` to `high`."""
    if len(low) > _FEW_RANGES:
        edges = np.column_stack([np.nextafter(low, -np.inf), high]).ravel()
        # Between these edges, the odd cells are the ranges.
        return (cells_of(values, edges) & 1).astype(bool)
    is_within = np.zeros(len(values), bool)
    for start, end in zip(low, high, strict=True):
        is_within |= (values >= start) & (values <= end)
    return is_within


def _sort_fetched(
    histogram: Histogram, is_fetched: Array, pieces: list[list[Array]], levels: Array
) -> Array:
    """(series, levels) quantiles. `pieces` has the fetched values by batch and by series."""
    quantiles = []
    for series in range(len(is_fetched)):
        # A cell that was not fetched acts as one value with all of its weight.
        is_merged = ~is_fetched[series] & (histogram.count[series] > 0)
        merged = np.stack([histogram.high[series, is_merged], histogram.weight[series, is_merged]])
        fetched = [piece[series] for piece in pieces]
        values, weights = np.hstack([merged, *fetched])
        quantiles.append(sorted_quantiles(values[None], weights[None], levels))
    return np.concatenate(quantiles)
