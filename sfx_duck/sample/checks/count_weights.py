"""A table of counts whose counts were given as sampling weights."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.sample import Sample

_COUNT_NAME = re.compile(r"_*(n|n_?obs|n_rows|cnt|counts?(_star.*)?|freq(uency)?|fw(eight|t)?)_*")
# In a sample of people, so many pairs of equal rows would hardly ever all be absent.
_EXPECTED_TWINS = 5


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    roles = sample.roles
    if roles.weights is None or roles.cluster or roles.strata or roles.replicates:
        return
    # With a mean or a proportion in each row, resampling the rows is right.
    if (pilot.y != pilot.y.round()).any() and len(np.unique(pilot.y)) > pilot.size / 4:
        return
    is_named = _COUNT_NAME.fullmatch(roles.weights.name.lower()) and _twin_chance(pilot.y) > 0.01
    columns = [pilot.y, *(pilot.columns[own.staged] for own in inputs.values())]
    if not is_named and (sample.pilot_rate < 1 or sample.is_aggregated or not _is_table(columns)):
        return
    w, rows = roles.weights.number, sample.totals.counting
    fractions, total = sample.selection.aggregate([count_if(f"{w} <> floor({w})"), f"sum({w})"])
    if not fractions and total >= 1.2 * rows:
        yield (
            f"The weights {roles.weights.name!r} look like counts, but were taken as sampling "
            f"weights: the errors are those of {rows:,} observations, not of {total:,.0f}, and "
            "so too wide. If they are counts, repeat each row that often and give no weights, "
            "as in SELECT t.* FROM t, range(t.n)."
        )


def _is_table(columns: list[Array]) -> bool:
    """Whether rows repeat far less than independent ones would, or all exactly as often."""
    columns = list({id(column): column for column in columns}.values())
    rows = len(columns[0])
    twins = rows * (rows - 1) / 2 * math.prod(map(_twin_chance, columns))
    grid = math.prod(len(np.unique(column)) for column in columns)
    if twins < _EXPECTED_TWINS and rows < grid / 2:
        return False
    repeats = np.unique(np.column_stack(columns), axis=0, return_counts=True)[1]
    return bool(repeats.min() == repeats.max())


def _twin_chance(column: Array) -> float:
    """That two different rows hold the same value."""
    counts = np.unique(column, return_counts=True)[1]
    return float(counts @ (counts - 1)) / max(1, len(column) * (len(column) - 1))
