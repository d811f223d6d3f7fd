"""Sum the rows' values by segment, in the sample and in every draw.

One pass sums them by segment and PSU (what a draw resamples), for all variables at once. The draws
then reweight those sums. Scores are held fixed, since to first order their mean does not depend on
the model. The model's own effects do, so a second pass adds what each draw's coefficients change.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sfx_duck.analyses.segments.cuts import Segmentation
from sfx_duck.analyses.segments.row_values import RowMeasure, RowValues
from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import PSU, WEIGHT, Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws, Multipliers

# A pass holds four sums for each pair of a segment and a PSU. Further pairs wait for the next.
_SEGMENTS_TIMES_PSUS_PER_PASS = 8_000_000
# Replicate weights hide their PSUs. Random buckets of rows then show how few decide a segment.
_BUCKETS = Multipliers(np.ones((1, 2048)))

# The kinds of rows that are counted: three outcomes at each value of `var`, and then the rest.
_OUTCOME_KINDS = 3  # the sample's lowest, any between, and its highest
_LEFT_OUT = 2 * _OUTCOME_KINDS
_ROW_KINDS = _LEFT_OUT + 1


class PsuSums(NamedTuple):
    """Weighted sums of the rows that take part, perhaps sparse. The last cell is for missing."""

    weight: Any  # (2 * cells, PSUs): for each cell, at the low and at the high value of `var`
    effect: Any  # (cells, PSUs)
    baseline: Any  # (cells, PSUs)
    divisor: Any = None  # (cells, PSUs), if the rows have one

    @property
    def weight_by_cell(self) -> Array:
        """(cells, PSUs), at both values of `var`."""
        weight = np.asarray(self.weight)
        return weight.reshape(len(weight) // 2, 2, -1).sum(axis=1)

    def without_divisor(self, draws: Draws) -> PsuSums:
        """With effects whose weighted mean is, to first order, r = sum(effect) / sum(divisor).

        They are r + (effect - r * divisor) / mean(divisor), and NaN unless that mean is positive.
        """
        if self.divisor is None:
            return self
        weight = self.weight_by_cell
        effect, divisor = np.asarray(self.effect), np.asarray(self.divisor)
        total_weight, total_effect, total_divisor = (
            draws.combine(sums, slice(0, 1)).T for sums in (weight, effect, divisor)
        )
        total_divisor[total_divisor <= 0] = np.nan
        estimate = total_effect / total_divisor
        linear = estimate * weight + (effect - estimate * divisor) * total_weight / total_divisor
        return PsuSums(self.weight, linear, self.baseline)


class SegmentSums(NamedTuple):
    """Of one variable in one population. The last cell is for missing values."""

    by_psu: PsuSums
    by_bucket: PsuSums | None  # under replicate weights only
    weight: Array  # (cells,): of all rows
    predicted: Array  # (cells,)
    rows: Array  # (cells, kinds of rows)
    value: Array | None  # (cells,): of a number itself
    ranges: Maximum | None  # (2, cells): minus a number's smallest value, and its largest

    @property
    def rows_taking_part(self) -> Array:
        """(segments, 2, 3): at each value of `var`, by the kind of outcome."""
        return self.rows[:-1, :_LEFT_OUT].reshape(-1, 2, _OUTCOME_KINDS)


@dataclass(frozen=True, eq=False)
class Segmented:
    """One population with its cuts. It may be sent to another machine."""

    population: Population
    cuts: Sequence[Segmentation]
    measure: RowMeasure
    outcome_range: tuple[float, float]

    def sums(self, batch: Batch, cut: Segmentation, draws: Draws) -> SegmentSums:
        members = batch.cached(self.population.pick)
        values = members.cached(self.measure)
        kinds, row_counts = members.cached(self._kinds_and_counts)
        cells, count = cut.cells(members), cut.count + 1

        by_bucket = None
        if not isinstance(draws, Multipliers):
            by_bucket = _psu_sums(members.cached(_in_buckets), values, cells, count, _BUCKETS)
        value = ranges = None
        if cut.edges is not None:
            numbers = members.columns[cut.variable.staged]
            value = np.bincount(cells, members.weighted(numbers), count)
            ranges = _ranges(members, numbers, cells, count)
        rows = np.bincount(cells * _ROW_KINDS + kinds, row_counts, count * _ROW_KINDS)
        return SegmentSums(
            by_psu=_psu_sums(members, values, cells, count, draws),
            by_bucket=by_bucket,
            weight=np.bincount(cells, members.weight, count),
            predicted=np.bincount(cells, members.weighted(values.predicted), count),
            rows=rows.reshape(count, _ROW_KINDS),
            value=value,
            ranges=ranges,
        )

    def _kinds_and_counts(self, members: Batch) -> tuple[Array, Array]:
        """Each row's kind, and how many rows of positive weight it stands for."""
        values = members.cached(self.measure)
        lowest, highest = self.outcome_range
        kinds = values.is_high * _OUTCOME_KINDS + (members.y > lowest) + (members.y >= highest)
        kinds[~values.takes_part] = _LEFT_OUT
        return kinds, np.where(members.weight > 0, members.count, 0.0)

    def gradient_sums(self, batch: Batch) -> tuple[Array, Array]:
        """The effect's and the baseline's gradient, each summed as (coefficients, all cells)."""
        members = batch.cached(self.population.pick)
        weights = self._weights_by_cell(members)
        of_effect = self.measure.effects.gradient(members) @ weights
        if members.layout.continuous:  # the baseline is as observed
            return of_effect, np.zeros((len(members.layout.names), weights.shape[1]))
        return of_effect, self.measure.moved_outcome_gradient(members) @ weights

    def sums_under_coefficients(self, batch: Batch, draws: slice) -> Array:
        """(2, draws, all cells): of effects and baselines, under the sample's weights."""
        members = batch.cached(self.population.pick)
        weights, effects = members.cached(self._weights_by_cell), self.measure.effects
        baselines = self.measure.moved_outcome(members, effects.beta[draws, 0])
        return np.stack([effects.in_draws(members, draws) @ weights, baselines @ weights])

    def _weights_by_cell(self, members: Batch) -> sparse.csr_array:
        """(rows, all cells): each row's weight, in its cell of each cut."""
        starts = self.cell_starts
        cells = np.column_stack([cut.cells(members) for cut in self.cuts]) + starts[:-1]
        weights = np.repeat(members.weight, len(self.cuts))
        row_starts = np.arange(members.size + 1) * len(self.cuts)
        return sparse.csr_array((weights, cells.ravel(), row_starts), (members.size, starts[-1]))

    @property
    def cell_starts(self) -> Array:
        """Where each cut starts among all cells, and then the number of all cells."""
        return np.cumsum([0, *(cut.count + 1 for cut in self.cuts)])


def _psu_sums(members: Batch, values: RowValues, cells: Array, count: int, draws: Draws) -> PsuSums:
    every_row = slice(None)
    cells_by_value = 2 * cells + values.is_high
    takes_part = None if values.takes_part.all() else values.takes_part
    divisor = None
    if values.divisor is not None:
        divisor = draws.per_cell(members, every_row, cells, count, values.divisor)
    return PsuSums(
        weight=draws.per_cell(members, every_row, cells_by_value, 2 * count, takes_part),
        effect=draws.per_cell(members, every_row, cells, count, values.effect),
        baseline=draws.per_cell(members, every_row, cells, count, values.baseline),
        divisor=divisor,
    )


def _in_buckets(members: Batch) -> Batch:
    buckets = (members.random_keys * _BUCKETS.psus).astype(np.intp)
    return Batch(members.columns | {PSU: buckets}, members.layout)


def _ranges(members: Batch, numbers: Array, cells: Array, count: int) -> Maximum:
    if WEIGHT in members.columns:
        cells = np.where(members.weight > 0, cells, count - 1)
    smallest, largest = np.full(count, np.inf), np.full(count, -np.inf)
    with np.errstate(invalid="ignore"):  # the last cell holds NaN
        np.minimum.at(smallest, cells, numbers)
        np.maximum.at(largest, cells, numbers)
    return Maximum(np.stack([-smallest, largest]))


def sum_by_segment(
    rows: Rows, populations: Sequence[Segmented], draws: Draws
) -> Iterator[tuple[Segmented, Segmentation, SegmentSums]]:
    """The sums of each cut of each population, in order."""
    passes: list[list[tuple[Segmented, Segmentation]]] = [[]]
    held = 0
    for segmented in populations:
        for cut in segmented.cuts:
            size = cut.count * max(draws.psus, _BUCKETS.psus)
            if passes[-1] and held + size > _SEGMENTS_TIMES_PSUS_PER_PASS:
                passes.append([])
                held = 0
            passes[-1].append((segmented, cut))
            held += size

    def sum_cut(batch: Batch, job: tuple[Segmented, Segmentation]) -> SegmentSums:
        segmented, cut = job
        return segmented.sums(batch, cut, draws)

    for jobs in passes:
        for (segmented, cut), sums in zip(jobs, rows.scan(sum_cut, jobs), strict=True):
            by_bucket = sums.by_bucket and sums.by_bucket.without_divisor(_BUCKETS)
            by_psu = sums.by_psu.without_divisor(draws)
            yield segmented, cut, sums._replace(by_psu=by_psu, by_bucket=by_bucket)


def changes_by_coefficients(
    rows: Rows, populations: Sequence[Segmented], fitted: FittedSample
) -> dict[Segmentation, Array]:
    """How each draw's coefficients change the sums of the model's effects and baselines.

    For each cut it is (2, draws + 1, cells), under the sample's weights. Linear effects and
    one-step draws follow the gradient, and any others are evaluated in every draw.
    """
    effects = fitted.effects
    by_population = []
    if effects.estimand.is_linear or fitted.sample.refit == "linear":
        effect_steps = effects.steps().mean(axis=1)  # over the taus
        all_steps = effects.beta[:, 0] - effects.beta[0, 0]
        gradients = rows.scan(lambda batch, segmented: segmented.gradient_sums(batch), populations)
        for of_effect, of_baseline in gradients:
            by_population.append(np.stack([effect_steps @ of_effect, all_steps @ of_baseline]))
    else:
        blocks = fitted.units.draw_slices(rows, fitted.totals.staged_rows)
        for segmented in populations:
            sums = np.concatenate(rows.scan(segmented.sums_under_coefficients, blocks), axis=1)
            by_population.append(sums - sums[:, :1])

    changes: dict[Segmentation, Array] = {}
    for segmented, of_all_cells in zip(populations, by_population, strict=True):
        by_cut = np.split(of_all_cells, segmented.cell_starts[1:-1], axis=-1)
        changes.update(zip(segmented.cuts, by_cut, strict=True))
    return changes
