"""Cut a variable into segments, and name them.

A factor has a segment for each level. A number has one for each value if it has at most `bins`,
and is otherwise cut at its weighted quantiles. On a large table those come from the pilot, so the
segments' real ranges and shares are measured afterwards, in all rows.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, cells_of
from sfx_duck.effects.quantiles import levels_for, sorted_quantiles
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable

_MOST_COMPARED_EDGES = 24  # up to here, comparing with each edge is faster than a search
_FEWEST_DIGITS, _MOST_DIGITS = 3, 17
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """One variable's segments in one population. Some of them may turn out to be empty."""

    variable: Variable
    # None for a factor. Segment k of a number is above edge k - 1, and at most edge k.
    edges: Array | None

    @property
    def count(self) -> int:
        """How many segments there are."""
        if self.edges is None:
            return len(self.variable.levels or ())
        return len(self.edges) + 1

    def cells(self, batch: Batch) -> Array:
        """Each row's segment, or `count` where its value is missing."""
        values = batch.columns[self.variable.staged]
        if self.edges is None:
            return np.where(values < 0, self.count, values.astype(np.intp))
        is_missing = np.isnan(values)
        if len(self.edges) > _MOST_COMPARED_EDGES:
            cells = cells_of(np.where(is_missing, 0, values), self.edges)
        else:
            edges_below = np.zeros(batch.size, np.int8)
            for edge in self.edges:
                edges_below += values > edge
            cells = edges_below.astype(np.intp)
        cells[is_missing] = self.count
        return cells


def rows_to_cut_by(sample: Sample, index: int) -> Batch:
    """A population's rows in memory: all of a small table, and else its larger pilot."""
    pilot = sample.rows.single_batch or sample.pilot().single_batch
    assert pilot is not None
    members = sample.populations[index].pick(pilot)
    return max(members, sample.population_pilot(index), key=lambda batch: batch.size)


def edges_of(variable: Variable, rows: Batch, bins: int) -> Array | None:
    """Those of a `Segmentation`. Equal values are never parted, so ties can leave fewer bins."""
    if variable.levels is not None:
        return None
    values = rows.columns[variable.staged]
    is_counted = (rows.weight > 0) & ~np.isnan(values)
    values, weights = values[is_counted], rows.weight[is_counted]
    distinct = np.unique(values)
    if len(distinct) <= bins:
        # The two outer segments take any rare values that the pilot missed.
        return np.append(_just_below(distinct[:1]), distinct)

    levels = levels_for(np.arange(1, bins) / bins)
    (quantiles,) = sorted_quantiles(values[None], weights[None], levels)
    # A value that fills a whole bin gets a segment of its own.
    fills_a_bin = quantiles == np.append(quantiles[1:], distinct[-1])
    return np.unique(np.append(quantiles, _just_below(quantiles[fills_a_bin])))


def _just_below(values: Array) -> Array:
    return np.nextafter(values, -np.inf)


def range_names(starts: Array, ends: Array, is_time: bool) -> list[str]:
    """Such as "45 to 54", or "3" for one value, with enough digits to tell the ranges apart.

    One range may end at the number at which the next begins, as in "10 to 19.5", "19.5 to 27".
    """
    values = np.unique([starts, ends]).tolist()
    if is_time:
        return _names(starts, ends, dict(zip(values, _times_as_text(values), strict=True)))
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        text_of = {value: _number_as_text(value, digits) for value in values}
        names = _names(starts, ends, text_of)
        pairs = zip(starts, ends, strict=True)
        has_distinct_ends = all(text_of[a] != text_of[b] for a, b in pairs if a != b)
        if has_distinct_ends and len(set(names)) == len(names):
            break
    return names


def _names(starts: Array, ends: Array, text_of: dict[float, str]) -> list[str]:
    names = []
    for start, end in zip(starts, ends, strict=True):
        names.append(text_of[start] if start == end else f"{text_of[start]} to {text_of[end]}")
    return names


def _number_as_text(value: float, digits: int) -> str:
    """With so many significant digits, but with all of a whole part of moderate size."""
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:z.{digits}g}"


def _times_as_text(days: list[float]) -> list[str]:
    moments = [_EPOCH + datetime.timedelta(milliseconds=round(day * 864e5)) for day in days]
    if all(moment.time() == datetime.time() for moment in moments):
        return [moment.date().isoformat() for moment in moments]
    return [moment.isoformat(" ") for moment in moments]
