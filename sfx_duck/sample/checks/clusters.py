"""Clustered errors that cannot be trusted, although the design has clusters enough."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import joint_identifier, level_name
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.errors import counted, listing
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.populations import SMALLEST_POPULATION
from sfx_duck.sample.resampling.psus import FEW_DEGREES
from sfx_duck.sample.sample import Sample

_FEW = 5


class _Side(NamedTuple):
    """Rows that the effect compares with others."""

    described: str
    staged: str
    value: float
    is_equal: bool = True


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    resampling = sample.resampling
    if resampling is None or not sample.roles.cluster:
        return
    yield from _two_way(sample)
    sides = _sides(sample, inputs[sample.var], pilot) if sample.var in inputs else []
    weights, by_side, by_population = _count(sample, sides, resampling.psus)
    live = int(np.count_nonzero(weights))
    effective = weights.sum() ** 2 / (weights @ weights)
    # Below that, the design has had its own warning.
    if (resampling.degrees_of_freedom or 0) >= FEW_DEGREES:
        if live <= FEW_DEGREES:
            yield (
                f"The rows used lie in only {counted(live, 'cluster')}, so the standard errors "
                "may be far too small. Fill the missing values that empty the other clusters."
            )
        elif effective < _FEW - 1:
            yield (
                f"A few clusters hold most of the weight, as if there were {effective:.1f} of "
                "equal size, so the standard errors may be far too small. Check the weights, and "
                "compare with a fit that leaves out the largest clusters."
            )
    for side, count in zip(sides, by_side, strict=True):
        if 0 < count <= _FEW and 2 * count < live:
            yield (
                f"{sample.var!r} is {side.described} in only {counted(count, 'cluster')} of "
                f"{live:,}. Draws cannot tell the effect from chance differences between so few "
                "clusters and the rest, so the standard errors may be far too small. Test it by "
                "giving the treatment to other clusters in turn (a placebo test)."
            )
    sizes = sample.totals.population_rows
    narrow = {
        population.label: count
        for population, count, size in zip(sample.populations, by_population, sizes, strict=True)
        if count < min(_FEW, live) and size >= SMALLEST_POPULATION
    }
    if narrow:
        what = "The subgroup" if len(sizes) == 1 else f"Each of the populations {listing(narrow)}"
        yield (
            f"{what} lies in no more than {counted(max(narrow.values()), 'cluster')}. Draws move "
            "whole clusters, so its standard errors may be far too small. Use wider groups."
        )


def _sides(sample: Sample, own: Input, pilot: Batch) -> list[_Side]:
    treatment = sample.treatment
    if own.levels is not None:
        levels = [(level, own.levels.index(level)) for level in treatment.compare or ()]
        return [_Side(repr(level_name(level)), own.staged, code) for level, code in levels]
    values = pilot.columns[own.staged]
    if treatment.column.is_time:
        return []
    if treatment.compare and np.isin(values, treatment.compare).all():
        return [_Side(level_name(value), own.staged, value) for value in treatment.compare]
    # A dose that most rows do not get.
    usual = float(np.median(values))
    return [_Side(f"other than {usual:g}", own.staged, usual, is_equal=False)]


def _count(sample: Sample, sides: list[_Side], psus: int) -> tuple[Array, list[int], list[int]]:
    """Each PSU's weight, and in how many each side and population lies, exactly if in few."""
    populations = sample.populations

    def task(batch: Batch) -> tuple[Array, tuple[list[int], ...]]:
        psu, counts = batch.columns[PSU], batch.weight > 0
        chosen = [(batch.columns[side.staged] == side.value) == side.is_equal for side in sides]
        seen = (
            np.flatnonzero(np.bincount(psu[rows], counts[rows]))[: _FEW + 1].tolist()
            for rows in (*chosen, *(population.rows(batch) for population in populations))
        )
        return np.bincount(psu, batch.weight, psus).astype(float), tuple(seen)

    weights, seen = sample.rows.sum(task)
    found = [len(set(own)) for own in seen]
    return weights, found[: len(sides)], found[len(sides) :]


def _two_way(sample: Sample) -> Iterator[str]:
    """Crossed columns may also be ids that restart, as classes do in each school."""
    columns = sample.roles.cluster
    if len(columns) < 2 or columns in sample.roles.absorbed:
        return
    keys = [joint_identifier(columns), *(column.identifier for column in columns)]
    cells, *each = sample.selection.aggregate([f"count(DISTINCT {key})" for key in keys])
    if cells > max(each):
        yield (
            f"cluster takes each combination of {listing(column.name for column in columns)} as "
            f"one cluster, which makes {cells:,}. That is not two-way clustering: if rows that "
            "share just one of them are related, the standard errors are too small. Cluster by "
            "each in turn and keep the wider band. If the combination is meant, make it one column."
        )
