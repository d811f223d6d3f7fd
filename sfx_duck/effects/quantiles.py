"""Exact weighted quantiles of many series at once, in memory that does not grow with the rows.

`Q(u)` is the smallest value whose cumulative weight reaches `u` of the total. Rows in one batch
are sorted. Otherwise a pass counts them into cells, and the few in the deciding cells are
fetched; cells that are still too full are split and counted again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfx_duck.arrays import Array, cells_of
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows

# A part's values and weights, each (series, rows).
Stack = tuple[Array, Array]
Series = Callable[[Batch, Any], Stack]

SLACK = 1e-12
COLLECTED_VALUES = 2_000_000
_CELLS = 1024
_SPLIT = 32
_SORTED_VALUES, _GUIDE_VALUES = 16_000, 2_048
# A series may end with this many values that each stand for many rows.
_LUMPS = 64
_SERIES_PER_PASS = 512
_HUGE = np.finfo(float).max


def levels_for(us: Sequence[float] | Array) -> Array:
    return np.asarray(us) * (1 - SLACK)


def tail_levels(u: float) -> Array:
    """The thresholds of the least affected and of their mirror image, the most affected."""
    return np.array([u * (1 - SLACK), 1 - u * (1 - SLACK)])


def present_values(values: Array, weights: Array) -> Stack:
    """Series over the same rows, in which a missing value has no weight."""
    missing = np.isnan(values)
    if not missing.any():
        return values, np.broadcast_to(weights, values.shape)
    return np.where(missing, 0, values), np.where(missing, 0, weights)


def sorted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """For each series, the smallest value whose cumulative weight reaches level * total.

    `values` and `weights` are (series, rows), and the answer is (series, levels). A series
    without weight gives NaN. Under negative weights it is the first value to reach the level.
    """
    found = np.full((len(values), len(levels)), np.nan)
    if not values.shape[1]:
        return found
    lightest = weights.min()
    if 0 < lightest == weights.max():
        # Sorting values alone is several times as fast as ordering them.
        places = first_reaching(weights[0].cumsum(), levels, False)
        return np.sort(values, axis=1)[:, places]
    has_negative = lightest < 0
    for answer, row, weight in zip(found, values, weights, strict=True):
        if not has_negative and len(levels) <= 3 and len(row) > _SORTED_VALUES:
            row, weight = _bracketed(row, weight, levels)
        order = row.argsort()
        reached = weight[order].cumsum()
        if has_negative:
            # The running total may fall, and means something only at the end of a tie.
            reached[:-1][np.diff(row[order]) == 0] = -np.inf
        if reached[-1] > 0:
            answer[:] = row[order[first_reaching(reached, levels, has_negative)]]
    return found


def _bracketed(values: Array, weights: Array, levels: Array) -> Stack:
    """Few values with the same quantiles: those near each, and one for each stretch between."""
    stride = len(values) // _GUIDE_VALUES + 1
    guide = np.append(np.arange(0, len(values), stride), np.arange(-_LUMPS, 0))
    guide_weights = weights[guide] * np.where(guide < 0, 1, stride)
    is_far = np.isinf(values[guide]) | (guide < 0)
    total = weights.sum()
    reach = 2 * guide_weights[~is_far].sum() / np.sqrt(len(guide)) / max(total, 1e-300)
    shares = np.clip(np.column_stack([levels - reach, levels + reach]).ravel(), 0, 1 - SLACK)
    order = values[guide].argsort()
    ends = values[guide][order[first_reaching(guide_weights[order].cumsum(), shares, False)]]
    if not (np.diff(ends) >= 0).all() or (ends[1:-1:2] == ends[2::2]).any():
        return values, weights
    kept_values, kept_weights, passed = [], [], 0.0
    for level, (low, high) in zip(levels, ends.reshape(-1, 2), strict=True):
        is_below = values < low
        rows, below = np.flatnonzero((values <= high) ^ is_below), weights @ is_below
        reached = below + weights[rows].sum()
        if not below * (1 + 1e-9) < level * total < reached * (1 - 1e-9):
            return values, weights
        kept_values += [np.array([low]), values[rows]]
        kept_weights += [np.array([max(below - passed, 0)]), weights[rows]]
        passed = reached
    return np.hstack([*kept_values, np.inf]), np.hstack([*kept_weights, total - passed])


def first_reaching(reached: Array, levels: Array, may_fall: bool = True) -> Array:
    peaks = np.maximum.accumulate(reached) if may_fall else reached
    return peaks.searchsorted(levels * reached[-1])


@dataclass(frozen=True)
class Histogram:
    """Cell `i` holds the values above edge `i - 1` and up to edge `i`. All are (series, cells)."""

    weight: Array
    count: Array
    low: Array
    high: Array
    negative: Array  # the part of the weight that is below zero

    @classmethod
    def of(cls, stack: Stack, edges: Array) -> Histogram:
        parts = [
            cls.of_cells(values, weights, cells_of(values, own), len(own) + 1)
            for values, weights, own in zip(*stack, edges, strict=True)
        ]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @classmethod
    def of_cells(cls, values: Array, weights: Array, cells: Array, size: int) -> Histogram:
        """One series."""
        low, high = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(low, cells, values)
        np.maximum.at(high, cells, values)
        weight, count = np.bincount(cells, weights, size), np.bincount(cells, minlength=size)
        below = np.flatnonzero(weights < 0)
        negative = np.bincount(cells[below], weights[below], size) + 0.0
        return cls(weight[None] + 0.0, count[None], low[None], high[None], negative[None])

    def __add__(self, other: Histogram) -> Histogram:
        return Histogram(
            self.weight + other.weight,
            self.count + other.count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.negative + other.negative,
        )

    def deciding(self, levels: Array) -> Array:
        """(series, levels): the cell of each quantile."""
        reached = self.weight.cumsum(axis=1)
        cells = np.array([first_reaching(row, levels) for row in reached])
        return np.minimum(cells, reached.shape[1] - 1)

    def undecided(self, levels: Array) -> Array:
        """Flags for the deciding cells that hold more than one value."""
        flags = np.zeros(self.count.shape, bool)
        np.put_along_axis(flags, self.deciding(levels), True, axis=1)
        return flags & (self.low < self.high)

    def in_doubt(self, levels: Array) -> Array:
        """Also the earlier cells within which negative weights may hide a first crossing.

        Where those hold too many values to fetch, the crossings are too close together to matter.
        """
        flags = self.undecided(levels)
        if not self.negative.any():
            return flags
        reached, places = self.weight.cumsum(axis=1), np.arange(flags.shape[1])
        wider, peaks = flags.copy(), reached - self.negative
        for level, last in zip(levels, self.deciding(levels).T, strict=True):
            wider |= (peaks >= level * reached[:, -1:]) & (places < last[:, None])
        wider &= self.low < self.high
        return wider if self.count[wider].sum() <= COLLECTED_VALUES // 8 else flags

    def finer_edges(self, levels: Array) -> Array:
        cells = self.deciding(levels)
        low, high = (np.take_along_axis(a, cells, axis=1)[..., None] for a in (self.low, self.high))
        low, high = (np.where(np.isfinite(a), a, 0) for a in (low, high))
        inner = low + (high - low) * np.arange(_SPLIT) / _SPLIT
        edges = np.concatenate([np.nextafter(low, -np.inf), inner, high], axis=2)
        return _fenced(edges.reshape(len(cells), -1))


def _fenced(edges: Array) -> Array:
    """Infinite values stand for rows known to be far away, and get cells of their own."""
    fences = np.tile([-_HUGE, _HUGE], (len(edges), 1))
    return np.sort(np.hstack([edges, fences]), axis=1)


@dataclass(frozen=True)
class Selector:
    rows: Rows
    series: Series
    levels: Array
    # Values and weights that belong to a part's series without being rows.
    extra: Callable[[Any], Stack | None] = lambda part: None

    def select(self, parts: Sequence[Any], pilot: Callable[[Any], Batch]) -> list[Array]:
        """Each part's (series, levels) quantiles. `pilot` only helps to place the first cells."""
        if self.rows.single_batch is not None:
            return self.rows.scan(self._sort_all, parts)
        found: list[Array] = []
        group: list[tuple[Any, Array]] = []
        room = max(1, _SERIES_PER_PASS * _CELLS // max(_CELLS, _SPLIT * len(self.levels)))
        for at, part in enumerate(parts):
            values = np.sort(self.series(pilot(part), part)[0], axis=1)
            cells = min(_CELLS, _SPLIT * max(4, len(self.levels)), values.shape[1])
            picks = np.linspace(0, values.shape[1] - 1, cells).astype(int)
            group.append((part, _fenced(values[:, picks])))
            if at == len(parts) - 1 or sum(len(edges) for _, edges in group) >= room:
                found += self.finish([part for part, _ in group], self._count(group))
                group = []
        return found

    def _sort_all(self, batch: Batch, part: Any) -> Array:
        stack, extra = self.series(batch, part), self.extra(part)
        if extra is not None:
            stack = np.hstack([stack[0], extra[0]]), np.hstack([stack[1], extra[1]])
        return sorted_quantiles(*stack, self.levels)

    def _count(self, group: Sequence[tuple[Any, Array]]) -> list[Histogram]:
        series = self.series
        counts = self.rows.scan(lambda b, job: Histogram.of(series(b, job[0]), job[1]), group)
        extras = [self.extra(part) for part, _ in group]
        return [
            count if extra is None else count + Histogram.of(extra, edges)
            for count, extra, (_, edges) in zip(counts, extras, group, strict=True)
        ]

    def finish(self, parts: Sequence[Any], counts: list[Histogram]) -> list[Array]:
        levels, series = self.levels, self.series
        while sum(h.count[h.undecided(levels)].sum() for h in counts) > COLLECTED_VALUES:
            counts = self._count(
                [(p, h.finer_edges(levels)) for p, h in zip(parts, counts, strict=True)]
            )
        flags = [count.in_doubt(levels) for count in counts]
        jobs = [
            (part, [(low[f], high[f]) for low, high, f in zip(h.low, h.high, wanted, strict=True)])
            for part, h, wanted in zip(parts, counts, flags, strict=True)
        ]
        fetched: list[Any] = [[] for _ in parts]
        if any(wanted.any() for wanted in flags):
            fetched = self.rows.scan(lambda b, job: [_within(series(b, job[0]), job[1])], jobs)
        found = []
        for (part, spans), count, wanted, pieces in zip(jobs, counts, flags, fetched, strict=True):
            extra = self.extra(part)
            pieces = pieces if extra is None else [*pieces, _within(extra, spans)]
            found.append(_decide(count, wanted, pieces, levels))
        return found


def _within(stack: Stack, spans: list[tuple[Array, Array]]) -> list[Array]:
    """For each series, the (2, few) values and weights that lie in one of its spans."""
    inside = []
    for values, weights, (low, high) in zip(*stack, spans, strict=True):
        edges = np.column_stack([np.nextafter(low, -np.inf), high]).ravel()
        rows = np.flatnonzero(cells_of(values, edges) & 1)
        inside.append(np.stack([values[rows], weights[rows]]))
    return inside


def _decide(count: Histogram, fetched: Array, pieces: list[list[Array]], levels: Array) -> Array:
    found = []
    for at, wanted in enumerate(fetched):
        # A cell that was not fetched acts as one value with all of its weight.
        rest = ~wanted & (count.count[at] > 0)
        lumps = np.stack([count.high[at, rest], count.weight[at, rest]])
        values, weights = np.hstack([lumps, *(piece[at] for piece in pieces)])
        found.append(sorted_quantiles(values[None], weights[None], levels))
    return np.concatenate(found)
