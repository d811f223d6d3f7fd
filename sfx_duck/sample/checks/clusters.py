"""Warn of clustered errors that cannot be trusted, although the design has clusters enough.

Draws resample whole clusters (PSUs). They understate the errors if the weight, one arm of the
treatment or a population lies in only a few of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import joint_identifier, level_name
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.errors import counted, listing
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.populations import SMALLEST_POPULATION
from sfx_duck.sample.resampling.psus import FEW_DEGREES
from sfx_duck.sample.sample import Sample

_FEW_CLUSTERS = 5
_FEW_EFFECTIVE_CLUSTERS = 4


@dataclass(frozen=True)
class _Arm:
    """Rows that the effect compares with others: those where `var` has, or lacks, some value."""

    description: str  # completes the sentence "var is ..."
    staged: str  # the name of `var` in a batch
    value: float
    is_equal: bool = True

    def contains(self, batch: Batch) -> Array:
        values = batch.columns[self.staged]
        return values == self.value if self.is_equal else values != self.value


@dataclass(frozen=True)
class _ClusterCounts:
    """How the rows of positive weight spread over clusters.

    The counts by arm and population are exact up to `_FEW_CLUSTERS`, and beyond it may be too low.
    """

    weights: Array  # (psus,): each cluster's total weight
    by_arm: list[int]
    by_population: list[int]

    @property
    def with_weight(self) -> int:
        return int(np.count_nonzero(self.weights))


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning for each way in which the clusters are fewer than they seem."""
    resampling = sample.resampling
    if resampling is None or not sample.roles.cluster:
        return
    yield from _check_crossed_columns(sample)
    arms = _arms(sample, inputs[sample.var], pilot) if sample.var in inputs else []
    counts = _count_clusters(sample, arms, resampling.psus)
    # With fewer degrees of freedom, the design itself has had a warning.
    if (resampling.degrees_of_freedom or 0) >= FEW_DEGREES:
        yield from _check_weight(counts)
    yield from _check_arms(sample.var, arms, counts)
    yield from _check_populations(sample, counts)


def _check_crossed_columns(sample: Sample) -> Iterator[str]:
    """Warn that crossed cluster columns do not give two-way clustering.

    It is no error, because they may be ids that restart, as classes do in each school.
    """
    columns = sample.roles.cluster
    names = tuple(column.name for column in columns)
    if len(columns) < 2 or names in sample.roles.formula.fixed_effects:
        return
    keys = [joint_identifier(columns)] + [column.identifier for column in columns]
    combinations, *level_counts = sample.selection.aggregate(
        [f"count(DISTINCT {key})" for key in keys]
    )
    # Nested columns have as many combinations as the finest of them has levels.
    if combinations > max(level_counts):
        yield (
            f"cluster takes each combination of {listing(names)} as "
            f"one cluster, which makes {combinations:,}. That is not two-way clustering: if rows "
            "that share just one of them are related, the standard errors are too small. Cluster "
            "by each in turn and keep the wider band. If the combination is meant, make it one "
            "column."
        )


def _check_weight(counts: _ClusterCounts) -> Iterator[str]:
    weights = counts.weights
    effective_clusters = weights.sum() ** 2 / (weights @ weights)  # Kish's formula
    if counts.with_weight <= FEW_DEGREES:
        yield (
            f"The rows used lie in only {counted(counts.with_weight, 'cluster')}, so the standard "
            "errors may be far too small. Fill the missing values that empty the other clusters."
        )
    elif effective_clusters < _FEW_EFFECTIVE_CLUSTERS:
        yield (
            f"A few clusters hold most of the weight, as if there were {effective_clusters:.1f} of "
            "equal size, so the standard errors may be far too small. Check the weights, and "
            "compare with a fit that leaves out the largest clusters."
        )


def _check_arms(var: str, arms: list[_Arm], counts: _ClusterCounts) -> Iterator[str]:
    for arm, clusters in zip(arms, counts.by_arm, strict=True):
        if 0 < clusters <= _FEW_CLUSTERS and 2 * clusters < counts.with_weight:
            yield (
                f"{var!r} is {arm.description} in only {counted(clusters, 'cluster')} of "
                f"{counts.with_weight:,}. Draws cannot tell the effect from chance differences "
                "between so few clusters and the rest, so the standard errors may be far too "
                "small. Test it by giving the treatment to other clusters in turn (a placebo test)."
            )


def _check_populations(sample: Sample, counts: _ClusterCounts) -> Iterator[str]:
    enough_clusters = min(_FEW_CLUSTERS, counts.with_weight)
    narrow = {}  # the clusters of each population that has too few
    for population, clusters, row_count in zip(
        sample.populations, counts.by_population, sample.totals.population_rows, strict=True
    ):
        if clusters < enough_clusters and row_count >= SMALLEST_POPULATION:
            narrow[population.label] = clusters
    if not narrow:
        return
    if len(sample.populations) == 1:
        subject = "The subgroup"
    else:
        subject = f"Each of the populations {listing(narrow)}"
    yield (
        f"{subject} lies in no more than {counted(max(narrow.values()), 'cluster')}. Draws move "
        "whole clusters, so its standard errors may be far too small. Use wider groups."
    )


def _arms(sample: Sample, var: Input, pilot: Batch) -> list[_Arm]:
    compared = sample.treatment.arms
    if var.levels is not None:
        return [
            _Arm(repr(level_name(level)), var.staged, var.levels.index(level)) for level in compared
        ]
    if sample.treatment.column.is_time:
        return []
    values = pilot.columns[var.staged]
    if compared and np.isin(values, compared).all():
        return [_Arm(level_name(value), var.staged, value) for value in compared]
    # `var` may be a dose that most rows do not get.
    usual = float(np.median(values))
    return [_Arm(f"other than {usual:g}", var.staged, usual, is_equal=False)]


def _count_clusters(sample: Sample, arms: list[_Arm], psus: int) -> _ClusterCounts:
    """Count in one pass over all rows."""
    populations = sample.populations

    def summarise(batch: Batch) -> tuple[Array, tuple[list[int], ...]]:
        psu_of_row = batch.columns[PSU]
        has_weight = batch.weight > 0

        def first_clusters(rows: Array | slice) -> list[int]:
            """Clusters that the rows lie in: just enough to show that they are more than few."""
            occupied = np.flatnonzero(np.bincount(psu_of_row[rows], has_weight[rows]))
            return occupied[: _FEW_CLUSTERS + 1].tolist()

        seen = [first_clusters(arm.contains(batch)) for arm in arms]
        seen += [first_clusters(population.rows(batch)) for population in populations]
        return np.bincount(psu_of_row, batch.weight, psus).astype(float), tuple(seen)

    # The batches' lists are joined, so a cluster may be listed several times.
    weights, cluster_lists = sample.rows.sum(summarise)
    counts = [len(set(clusters)) for clusters in cluster_lists]
    return _ClusterCounts(weights, by_arm=counts[: len(arms)], by_population=counts[len(arms) :])
