"""Warn of a table of counts whose counts were given as sampling weights.

Draws resample the table's rows, and not the observations that the rows stand for, so the errors
are too wide. Whole-number weights are taken for counts if their name says so, or if the rows look
like the cells of a frequency table.
"""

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
# An outcome is discrete if two rows share its value with more than this chance.
_DISCRETE_TIE_CHANCE = 0.01
# In a sample of people, so many expected pairs of equal rows would hardly ever all be absent.
_EXPECTED_EQUAL_PAIRS = 5
# Smaller counts than this, on average, are not worth a warning.
_NOTABLE_MEAN_COUNT = 1.2


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning if the weights look like counts of equal rows."""
    roles = sample.roles
    if roles.weights is None or roles.cluster or roles.strata or roles.replicates:
        return
    # With a mean or a proportion in each row, resampling the rows is right.
    if _looks_like_means(pilot.y):
        return
    is_named_as_count = _COUNT_NAME.fullmatch(roles.weights.name.lower()) is not None
    is_count_by_name = is_named_as_count and _tie_chance(pilot.y) > _DISCRETE_TIE_CHANCE
    if not is_count_by_name and not _is_frequency_table(sample, inputs, pilot):
        return

    weight = roles.weights.number
    row_count = sample.totals.weighted_rows
    fractional_rows, total = sample.selection.aggregate(
        [count_if(f"{weight} <> floor({weight})"), f"sum({weight})"]
    )
    if not fractional_rows and total >= _NOTABLE_MEAN_COUNT * row_count:
        yield (
            f"The weights {roles.weights.name!r} look like counts, but were taken as sampling "
            f"weights: the errors are those of {row_count:,} observations, not of {total:,.0f}, "
            "and so too wide. If they are counts, repeat each row that often and give no weights, "
            "as in SELECT t.* FROM t, range(t.n)."
        )


def _looks_like_means(outcomes: Array) -> bool:
    """Whether the outcomes have fractions, and many distinct values."""
    has_fractions = bool((outcomes != outcomes.round()).any())
    return has_fractions and len(np.unique(outcomes)) > len(outcomes) / 4


def _is_frequency_table(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> bool:
    """Whether rows repeat far less than independent ones would, or all exactly as often."""
    # Repeats can be counted only if the pilot holds every row of the source.
    if sample.pilot_rate < 1 or sample.is_aggregated:
        return False
    # The outcome is usually among the inputs, and must not count twice.
    arrays = [pilot.y] + [pilot.columns[column.staged] for column in inputs.values()]
    columns = list({id(array): array for array in arrays}.values())

    row_count = pilot.size
    pairs = row_count * (row_count - 1) / 2
    expected_equal_pairs = pairs * math.prod(map(_tie_chance, columns))
    possible_cells = math.prod(len(np.unique(column)) for column in columns)
    if expected_equal_pairs < _EXPECTED_EQUAL_PAIRS and row_count < possible_cells / 2:
        return False  # independent rows might all differ too
    _, repeats = np.unique(np.column_stack(columns), axis=0, return_counts=True)
    return bool(repeats.min() == repeats.max())


def _tie_chance(column: Array) -> float:
    """The chance that two different rows hold the same value."""
    _, counts = np.unique(column, return_counts=True)
    return float(counts @ (counts - 1)) / max(1, len(column) * (len(column) - 1))
