"""The least and the most affected under one-step draws, without evaluating every unit.

1. Take approximate thresholds in every draw from the distribution of effects.
2. In one pass, split each population (`near_threshold.py`). The units *near* a threshold may change
   group, and are kept. All others are summed into a few *aggregates*, which act as one unit each.
3. Evaluate the near units in every draw (`near_draws.py`). With the aggregates they give the
   thresholds (`thresholds.py`), and then the sums over the groups, just as exact draws would.

A population is *crowded* if so many units are near that finding their quantiles in every draw would
cost too much. It keeps the approximate thresholds, which leave a draw's group slightly off its
share. The mean of the rows near the threshold then corrects the group's total weight.

Each `dict` is keyed by the population's index.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.cut import Cut
from sfx_duck.effects.exact.groups import EvaluatedUnits, find_thresholds
from sfx_duck.effects.exact.slopes import exact_slopes
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import GapScreen
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.one_step.bins import EffectBins
from sfx_duck.effects.one_step.gap_movement import CROWDED_UNITS, MovementScreen
from sfx_duck.effects.one_step.near_draws import NearDraws, draw_slices, multipliers_by_psu
from sfx_duck.effects.one_step.near_threshold import BETWEEN, NearThreshold, SplitUnits
from sfx_duck.effects.one_step.slopes import BatchSums, FirstOrderSlopes
from sfx_duck.effects.one_step.thresholds import refine_thresholds
from sfx_duck.effects.quantiles import WeightedSeries, tail_levels
from sfx_duck.effects.slopes import Slopes
from sfx_duck.effects.units import DrawBlock, all_rows, join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows, Rows
from sfx_duck.sample.sample import Sample

_FEWEST_BRACKETED_UNITS = 8_192  # fewer near units are quicker to sort than to bracket


@dataclass(frozen=True)
class _SplitPopulation:
    near: EvaluatedUnits
    near_draws: NearDraws
    aggregates: WeightedSeries  # (draws + 1, aggregates)
    aggregate_sums: list[Array]  # each (draws + 1, features), with the weight first
    is_crowded: bool


class OneStepGroups(Groups):
    """`Groups` says what each public method returns."""

    def __init__(
        self,
        fitted: FittedSample,
        u: float,
        bins: Mapping[int, EffectBins],
        moments: Mapping[int, Moments],
        quantiles_at: Callable[[Array], dict[int, Array]],
    ) -> None:
        """`quantiles_at` gives the effects' approximate (draws + 1, levels) quantiles.

        `moments` has those populations that are large enough for slopes to first order.
        """
        super().__init__(fitted, u, {index: binned.extremes for index, binned in bins.items()})
        self._bins = bins
        self._moments = moments
        self._quantiles_at = quantiles_at
        self._cuts: dict[int, Cut] = {}

    def cuts(self) -> dict[int, Cut]:
        if not self._cuts:
            weight_only = dict.fromkeys(self.indices, Features())
            populations, _ = self._split(self.fitted.sample, weight_only, {})
            self._cuts = self._find_cuts(populations)
        return self._cuts

    def sums(self, sample: Sample, features: Mapping[int, Features]) -> dict[int, Array]:
        populations, _ = self._split(sample, features, {})
        return self._group_sums(populations, features)

    def sums_and_slopes(
        self, sample: Sample, features: Features, names: Sequence[str]
    ) -> tuple[dict[int, Array], dict[int, Slopes]]:
        fitted = self.fitted
        small, first_order = [], {}
        for index in self.indices:
            if index in self._moments:
                moments = self._moments[index]
                first_order[index] = FirstOrderSlopes.of(fitted, sample, index, features, moments)
            else:
                small.append(index)
        same_features = dict.fromkeys(self.indices, features)
        populations, slope_sums = self._split(sample, same_features, first_order)

        slopes = exact_slopes(fitted, sample, small, features, names)
        for index, sums in slope_sums.items():
            slopes[index] = first_order[index].solve(sums, names)
        return self._group_sums(populations, same_features), slopes

    def screen(self, index: int) -> GapScreen:
        return MovementScreen(self._splitters[index].movement)

    @functools.cached_property
    def _splitters(self) -> dict[int, NearThreshold]:
        thresholds = self._quantiles_at(tail_levels(self.u))
        splitters = {}
        for index in self.indices:
            # A threshold from bins may be off by the width of its bin.
            bins = self._bins[index]
            cells = bins.edges.searchsorted(thresholds[index][0])
            widths = (bins.histogram.high - bins.histogram.low)[0, cells]
            margin = np.nan_to_num(widths, neginf=0) + self.tolerances[index]
            splitters[index] = NearThreshold.of(self.fitted, index, thresholds[index], margin)
        return splitters

    @functools.cached_property
    def _multipliers(self) -> Array | None:
        return multipliers_by_psu(self.fitted.draws)

    def _split(
        self,
        sample: Sample,
        features: Mapping[int, Features],
        slopes: Mapping[int, FirstOrderSlopes],
    ) -> tuple[dict[int, _SplitPopulation], dict[int, BatchSums]]:
        """One pass, for all populations. It also sums for `slopes`, from the same gradients."""
        splitters = self._splitters  # so that the task does not hold `self`

        def split(batch: Batch, index: int) -> tuple[SplitUnits, BatchSums | None]:
            units = splitters[index].split(batch, features[index])
            return units, slopes[index].sums(batch) if index in slopes else None

        populations, slope_sums = {}, {}
        totals = sample.rows.scan(split, list(features))
        for index, (units, sums) in zip(features, totals, strict=True):
            populations[index] = self._in_draws(sample, index, units)
            if sums is not None:
                slope_sums[index] = sums
        return populations, slope_sums

    def _in_draws(self, sample: Sample, index: int, units: SplitUnits) -> _SplitPopulation:
        """What the pass found of one population, with its aggregates in every draw."""
        splitter, draws = self._splitters[index], self.fitted.draws
        sums = [draws.combine(np.vstack(per_psu)) for per_psu in units.aggregate_sums]
        weights = np.column_stack([aggregate[:, 0] for aggregate in sums])
        aggregates = WeightedSeries(splitter.aggregate_effects(), weights)

        if units.near.items is None:
            # They are too many to keep, so each later pass picks them again.
            staged_rows = sample.totals.population_staged_rows[index]
            near = EvaluatedUnits(sample.rows, splitter.pick_near, staged_rows, aggregates)
        else:
            kept = CachedRows(Batch.join(units.near.items), sample.workers, reports=True)
            near = EvaluatedUnits(kept, all_rows, units.near.size, aggregates)
        middle = float(aggregates.values[0, BETWEEN])
        near_draws = NearDraws(self.fitted.units, near.pick, middle, self._multipliers)
        # Where many units tie, a group is rightly larger than its share, and is not corrected.
        is_crowded = units.near.size > CROWDED_UNITS and not splitter.atoms.size
        return _SplitPopulation(near, near_draws, aggregates, sums, is_crowded)

    def _find_cuts(self, populations: Mapping[int, _SplitPopulation]) -> dict[int, Cut]:
        refined, to_sort = {}, {}
        for index, population in populations.items():
            if population.is_crowded:
                continue
            if self._can_bracket(population.near):
                refined[index] = refine_thresholds(
                    population.near.rows,
                    population.near_draws,
                    population.aggregates,
                    self.u,
                    approximate=self._splitters[index].thresholds,
                )
            else:
                to_sort[index] = population.near
        refined |= find_thresholds(self.fitted, self.u, to_sort)

        cuts = {}
        for index in populations:
            thresholds = self._splitters[index].thresholds
            if index in refined:
                # A threshold that has passed all near units is known only approximately.
                thresholds = np.where(np.isinf(refined[index]), thresholds, refined[index])
            cuts[index] = Cut(thresholds, self.tolerances[index])
        return cuts

    def _can_bracket(self, near: EvaluatedUnits) -> bool:
        is_kept = near.pick is all_rows
        has_multipliers = self._multipliers is not None
        return is_kept and has_multipliers and near.staged_rows >= _FEWEST_BRACKETED_UNITS

    def _group_sums(
        self, populations: Mapping[int, _SplitPopulation], features: Mapping[int, Features]
    ) -> dict[int, Array]:
        if not self._cuts:
            self._cuts = self._find_cuts(populations)
        sums = {}
        for index, near_sums in self._near_sums(populations, features).items():
            group_sums = near_sums[:, :2].copy()  # (draws + 1, 2 sides, features)
            _add_aggregates(group_sums, populations[index], self._cuts[index])
            if populations[index].is_crowded:
                group_sums[1:] += self._shortfall(index, group_sums, near_sums[:, 2:])[1:]
            sums[index] = group_sums.transpose(1, 0, 2)
        return {index: sums[index] for index in populations}

    def _near_sums(
        self, populations: Mapping[int, _SplitPopulation], features: Mapping[int, Features]
    ) -> dict[int, Array]:
        """(draws + 1, 2 or 4, features): over the two groups and, if crowded, their two edges."""
        cuts = self._cuts  # so that the task holds neither `self` nor any rows
        evaluators = {index: population.near_draws for index, population in populations.items()}
        crowded = {index for index, population in populations.items() if population.is_crowded}

        def near_sums(batch: Batch, block: DrawBlock) -> Array:
            near, cut, summed = evaluators[block.index], cuts[block.index], features[block.index]
            sums = near.group_sums(batch, block.draws, cut, summed)
            if block.index not in crowded:
                return sums
            return np.hstack([sums, near.edge_sums(batch, block.draws, cut, summed)])

        # Populations whose near units were not kept share a pass.
        blocks_by_rows: dict[Rows, list[DrawBlock]] = {}
        for index, population in populations.items():
            blocks = blocks_by_rows.setdefault(population.near.rows, [])
            for draws in draw_slices(self.fitted.draws):
                blocks.append(DrawBlock(index, population.near.pick, draws))
        sums: dict[int, Array] = {}
        for rows, blocks in blocks_by_rows.items():
            sums |= join_blocks(blocks, rows.scan(near_sums, blocks))
        return sums

    def _shortfall(self, index: int, group_sums: Array, edge_sums: Array) -> Array:
        """What brings a group's weight to its share: the missing weight, times its edge's mean.

        All three are (draws + 1, 2 sides, features), whose first feature is the weight.
        """
        wanted_weight = self.u * self._bins[index].weights.sum(axis=1)[:, None, None]
        edge_means = np.nan_to_num(ratio(edge_sums, edge_sums[..., :1]))
        return (wanted_weight - group_sums[..., :1]) * edge_means


def _add_aggregates(group_sums: Array, population: _SplitPopulation, cut: Cut) -> None:
    """Add to (draws + 1, 2 sides, features) sums those aggregates that are in each group."""
    inside = cut.inside(population.aggregates.values, slice(None))
    for aggregate, sums in enumerate(population.aggregate_sums):
        if aggregate != BETWEEN:
            group_sums += inside[:, :, aggregate].T[:, :, None] * sums[:, None]
