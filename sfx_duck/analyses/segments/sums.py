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
from sfx_duck.analyses.segments.missed_events import missed_variance
from sfx_duck.analyses.segments.row_values import RowMeasure
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import PSU, WEIGHT, Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum, Scatter
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws, Multipliers

# A pass holds six sums for each pair of a segment and a PSU. Further pairs wait for the next.
_SEGMENTS_TIMES_PSUS_PER_PASS = 5_000_000
# Replicate weights hide their PSUs. Random buckets of rows then show how few decide a segment.
_BUCKETS = Multipliers(np.ones((1, 2048)))

# The kinds of rows that are counted: three outcomes at each value of `var`, and then the rest.
_OUTCOME_KINDS = 3  # the sample's lowest, any between, and its highest
_LEFT_OUT = 2 * _OUTCOME_KINDS
_ROW_KINDS = _LEFT_OUT + 1
# The positions of the amounts that are summed by kind. Those of the scores' noise come last.
_ROWS, _WEIGHT, _PREDICTED, _FIRST_OF_NOISE = range(4)


class PsuSums(NamedTuple):
    """Weighted sums of the rows that take part. The last cell is for missing values."""

    by_value: Array  # (cells, 2, PSUs): their weight at the low and at the high value of `var`
    effect: Array  # (cells, PSUs)
    baseline: Array  # (cells, PSUs)

    @property
    def weight(self) -> Array:
        """(cells, PSUs)"""
        return self.by_value.sum(axis=1)

    @classmethod
    def of(cls, sums: Sequence[Any], draws: Draws) -> PsuSums:
        """From the sums of `_Amounts.by_psu`, each (2 * cells, PSUs) and perhaps sparse.

        With a divisor, the estimate is r = sum(effect) / sum(divisor). The effects then become
        r + (effect - r * divisor) / mean(divisor), whose weighted mean moves as r does to first
        order. They are NaN unless the mean divisor is above zero.
        """
        by_value, *others = (np.asarray(each).reshape(-1, 2, draws.psus) for each in sums)
        effect, baseline, *divisors = (each.sum(axis=1) for each in others)
        if not divisors:
            return cls(by_value, effect, baseline)
        weight, divisor = by_value.sum(axis=1), divisors[0]
        total_weight, total_effect, total_divisor = (
            draws.combine(each, slice(0, 1)).T for each in (weight, effect, divisor)
        )
        total_divisor[total_divisor <= 0] = np.nan
        estimate = total_effect / total_divisor
        linear = estimate * weight + (effect - estimate * divisor) * total_weight / total_divisor
        return cls(by_value, linear, baseline)


class _CutSums(NamedTuple):
    """What a pass gathers of one cut, and `SegmentSums` then reads."""

    by_psu: tuple[Any, ...]
    by_bucket: tuple[Any, ...] | None
    by_kind: Array  # (cells * kinds of rows, amounts)
    value: Array | None
    ranges: Maximum | None


@dataclass(frozen=True)
class SegmentSums:
    """Of one variable in one population. The last cell is for missing values."""

    by_psu: PsuSums
    by_bucket: PsuSums | None  # under replicate weights only
    by_kind: Array  # (amounts, cells, kinds of rows): the sums of `_Amounts.by_kind`
    value: Array | None  # (cells,): of a number itself
    ranges: Maximum | None  # (2, cells): minus a number's smallest value, and its largest

    @classmethod
    def of(cls, sums: _CutSums, draws: Draws) -> SegmentSums:
        by_bucket = None if sums.by_bucket is None else PsuSums.of(sums.by_bucket, _BUCKETS)
        by_kind = sums.by_kind.T.reshape(sums.by_kind.shape[1], -1, _ROW_KINDS)
        return cls(PsuSums.of(sums.by_psu, draws), by_bucket, by_kind, sums.value, sums.ranges)

    @property
    def weight(self) -> Array:
        """(cells,): of all rows."""
        return self.by_kind[_WEIGHT].sum(axis=1)

    @property
    def predicted(self) -> Array:
        """(cells,)"""
        return self.by_kind[_PREDICTED].sum(axis=1)

    @property
    def rows_taking_part(self) -> Array:
        """(segments, 2, 3): at each value of `var`, by the kind of outcome."""
        return self._taking_part[_ROWS]

    def missed_variance(self, is_binary: bool) -> Array:
        """(segments,): what `missed_events.py` adds to the variance of each one's mean score."""
        by_value = self._taking_part.sum(axis=3)
        row_weight = ratio(by_value[_WEIGHT], by_value[_ROWS])
        of_totals = missed_variance(by_value[_FIRST_OF_NOISE:], row_weight, is_binary)
        return ratio(of_totals, by_value[_WEIGHT].sum(axis=1) ** 2)

    @property
    def _taking_part(self) -> Array:
        """(amounts, segments, 2, 3)"""
        return self.by_kind[:, :-1, :_LEFT_OUT].reshape(len(self.by_kind), -1, 2, _OUTCOME_KINDS)


class _Amounts(NamedTuple):
    """What a batch's rows add to their cells, whichever variable cuts them."""

    by_psu: list[Array]  # unweighted: whether it takes part, its effect, baseline and any divisor
    is_high: Array
    kinds: Array  # (rows,)
    by_kind: Array  # (rows, amounts)


class _PsuScatter:
    """Sums a batch's amounts by cell and PSU. What the cuts share is worked out once."""

    def __init__(self, members: Batch, amounts: _Amounts, psu_of_row: Array, psus: int) -> None:
        self._psus = psus
        self._within_cell = psu_of_row + amounts.is_high * psus
        self._weighted = [members.weighted(values) for values in amounts.by_psu]

    def __call__(self, cells: Array, count: int) -> tuple[Scatter, ...]:
        flat_indices = cells * (2 * self._psus)
        flat_indices += self._within_cell
        shape = (2 * count, self._psus)
        return tuple(Scatter(flat_indices, amounts, shape) for amounts in self._weighted)


@dataclass(frozen=True, eq=False)
class Segmented:
    """One population with its cuts. It may be sent to another machine."""

    population: Population
    cuts: Sequence[Segmentation]
    measure: RowMeasure
    outcome_range: tuple[float, float]
    psus: int | None  # None under replicate weights

    def sums(self, batch: Batch, cut: Segmentation, draws: Draws) -> _CutSums:
        members = batch.cached(self.population.pick)
        amounts = members.cached(self._amounts)
        cells, count = cut.cells(members), cut.count + 1

        by_psu: tuple[Any, ...] = members.cached(self._scatter)(cells, count)
        by_bucket = None
        if self.psus is None:
            by_bucket, by_value = by_psu, 2 * cells + amounts.is_high
            by_psu = tuple(
                draws.per_cell(members, slice(None), by_value, 2 * count, values)
                for values in amounts.by_psu
            )
        value = ranges = None
        if cut.edges is not None:
            numbers = members.columns[cut.variable.staged]
            value = np.bincount(cells, members.weighted(numbers), count)
            ranges = _ranges(members, numbers, cells, count)
        # One sparse product sums all the amounts, in a third of the time of a bincount for each.
        kinds = cells.astype(np.int32) * _ROW_KINDS + amounts.kinds
        shape = (count * _ROW_KINDS, members.size)
        ones, row_starts = members.cached(_ones_and_row_starts)
        by_kind = sparse.csc_array((ones, kinds, row_starts), shape) @ amounts.by_kind
        return _CutSums(by_psu, by_bucket, by_kind, value, ranges)

    def _amounts(self, members: Batch) -> _Amounts:
        values = self.measure(members)
        by_psu = [values.takes_part.astype(float), values.effect, values.baseline]
        if values.divisor is not None:
            by_psu.append(values.divisor)

        lowest, highest = self.outcome_range
        kinds = values.is_high * np.int8(_OUTCOME_KINDS)
        kinds += members.y > lowest
        kinds += members.y >= highest
        kinds[~values.takes_part] = _LEFT_OUT
        rows = members.count * (members.weight > 0)
        by_kind = [rows, members.weight, members.weighted(values.predicted)]
        if values.noise is not None:
            by_kind += values.noise.amounts(members)
        return _Amounts(by_psu, values.is_high, kinds, np.array(by_kind).T.copy())

    def _scatter(self, members: Batch) -> _PsuScatter:
        amounts = members.cached(self._amounts)
        if self.psus is not None:
            return _PsuScatter(members, amounts, members.columns[PSU], self.psus)
        buckets = (members.random_keys * _BUCKETS.psus).astype(np.intp)
        return _PsuScatter(members, amounts, buckets, _BUCKETS.psus)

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


def _ones_and_row_starts(members: Batch) -> tuple[Array, Array]:
    return np.ones(members.size), np.arange(members.size + 1, dtype=np.int32)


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

    def sum_cut(batch: Batch, job: tuple[Segmented, Segmentation]) -> _CutSums:
        segmented, cut = job
        return segmented.sums(batch, cut, draws)

    for jobs in passes:
        for (segmented, cut), sums in zip(jobs, rows.scan(sum_cut, jobs), strict=True):
            yield segmented, cut, SegmentSums.of(sums, draws)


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
