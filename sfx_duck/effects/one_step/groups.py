"""The least and the most affected under one-step draws, without evaluating every unit.

1. Take approximate thresholds in every draw from the distribution of effects.
2. In one pass, split each population (`near_threshold.py`). The units *near* a threshold may change
   group, and are kept. All others are summed into a few *aggregates*, which act as one unit each.
3. Evaluate the near units in every draw. With the aggregates they give the thresholds, and then the
   sums over the groups, just as exact draws would.

A population is *crowded* if so many units are near that finding their quantiles in every draw would
cost too much. It keeps the approximate thresholds, which leave a draw's group slightly off its
share. The mean of the rows near the threshold then corrects the group's total weight.

Each `dict` is keyed by the population's index.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.cut import Cut
from sfx_duck.effects.exact.group_sums import GroupSums
from sfx_duck.effects.exact.groups import EvaluatedUnits, find_thresholds, sum_in_draws
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import GapScreen
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.one_step.bins import EffectBins
from sfx_duck.effects.one_step.gap_movement import CROWDED_UNITS, MovementScreen
from sfx_duck.effects.one_step.near_threshold import BETWEEN, NearThreshold, SplitUnits
from sfx_duck.effects.quantiles import WeightedSeries, tail_levels
from sfx_duck.effects.units import all_rows
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows
from sfx_duck.sample.sample import Sample

# A group's edge is so wide, as a share of the distance between the two thresholds.
_EDGE_WIDTH = 0.02
_EDGE_ROW_SHARE = 1 / 8  # of the rows, on which the edge is measured


@dataclass(frozen=True)
class _SplitPopulation:
    near: EvaluatedUnits
    aggregate_effects: Array  # (draws + 1, aggregates)
    aggregate_sums: list[Array]  # each (draws + 1, features), with the weight first
    is_crowded: bool


class OneStepGroups(Groups):
    """`Groups` says what each public method returns."""

    def __init__(
        self,
        fitted: FittedSample,
        u: float,
        bins: Mapping[int, EffectBins],
        quantiles_at: Callable[[Array], dict[int, Array]],
    ) -> None:
        """`quantiles_at` gives the effects' approximate (draws + 1, levels) quantiles."""
        super().__init__(fitted, u, {index: binned.extremes for index, binned in bins.items()})
        self._bins = bins
        self._quantiles_at = quantiles_at
        self._cuts: dict[int, Cut] = {}

    def cuts(self) -> dict[int, Cut]:
        if not self._cuts:
            weight_only = dict.fromkeys(self.indices, Features())
            self._cuts = self._find_cuts(self._split(self.fitted.sample, weight_only))
        return self._cuts

    def sums(self, sample: Sample, features: Mapping[int, Features]) -> dict[int, Array]:
        populations = self._split(sample, features)
        if not self._cuts:
            self._cuts = self._find_cuts(populations)

        units = self.fitted.units
        tasks: dict[int, Callable[[Batch, slice], Array]] = {}
        for index, population in populations.items():
            cut = self._cuts[index]
            task = GroupSums(units, population.near.pick, cut.inside, features[index])
            tasks[index] = _GroupAndEdgeSums(task, cut) if population.is_crowded else task
        near = {index: population.near for index, population in populations.items()}
        near_sums = sum_in_draws(units, near, tasks)

        sums = {}
        for index, population in populations.items():
            group_sums = near_sums[index][:, :2].copy()  # (draws + 1, 2 sides, features)
            _add_aggregates(group_sums, population, self._cuts[index])
            if population.is_crowded:
                edge_sums = near_sums[index][:, 2:]
                group_sums[1:] += self._shortfall(index, group_sums, edge_sums)[1:]
            sums[index] = group_sums.transpose(1, 0, 2)
        return sums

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

    def _split(
        self, sample: Sample, features: Mapping[int, Features]
    ) -> dict[int, _SplitPopulation]:
        """One pass, for all populations."""
        splitters = self._splitters  # so that the task does not hold `self`

        def split(batch: Batch, index: int) -> SplitUnits:
            return splitters[index].split(batch, features[index])

        populations = {}
        for index, units in zip(features, sample.rows.scan(split, list(features)), strict=True):
            populations[index] = self._in_draws(sample, index, units)
        return populations

    def _in_draws(self, sample: Sample, index: int, units: SplitUnits) -> _SplitPopulation:
        """What the pass found of one population, with its aggregates in every draw."""
        splitter, draws = self._splitters[index], self.fitted.draws
        effects = splitter.aggregate_effects()
        sums = [draws.combine(np.vstack(per_psu)) for per_psu in units.aggregate_sums]
        weights = np.column_stack([aggregate[:, 0] for aggregate in sums])
        aggregates = WeightedSeries(effects, weights)

        if units.near.items is None:
            # They are too many to keep, so each later pass picks them again.
            staged_rows = sample.totals.population_staged_rows[index]
            near = EvaluatedUnits(sample.rows, splitter.pick_near, staged_rows, aggregates)
        else:
            kept = CachedRows(Batch.join(units.near.items), sample.workers, reports=True)
            near = EvaluatedUnits(kept, all_rows, units.near.size, aggregates)
        # Where many units tie, a group is rightly larger than its share, and is not corrected.
        is_crowded = units.near.size > CROWDED_UNITS and not splitter.atoms.size
        return _SplitPopulation(near, effects, sums, is_crowded)

    def _find_cuts(self, populations: Mapping[int, _SplitPopulation]) -> dict[int, Cut]:
        uncrowded = {}
        for index, population in populations.items():
            if not population.is_crowded:
                uncrowded[index] = population.near
        refined = find_thresholds(self.fitted, self.u, uncrowded)

        cuts = {}
        for index in populations:
            thresholds = self._splitters[index].thresholds
            if index in refined:
                # A threshold that has passed all near units is known only approximately.
                thresholds = np.where(np.isinf(refined[index]), thresholds, refined[index])
            cuts[index] = Cut(thresholds, self.tolerances[index])
        return cuts

    def _shortfall(self, index: int, group_sums: Array, edge_sums: Array) -> Array:
        """What brings a group's weight to its share: the missing weight, times its edge's mean.

        All three are (draws + 1, 2 sides, features), whose first feature is the weight.
        """
        wanted_weight = self.u * self._bins[index].weights.sum(axis=1)[:, None, None]
        edge_means = np.nan_to_num(ratio(edge_sums, edge_sums[..., :1]))
        return (wanted_weight - group_sums[..., :1]) * edge_means


def _add_aggregates(group_sums: Array, population: _SplitPopulation, cut: Cut) -> None:
    """Add to (draws + 1, 2 sides, features) sums those aggregates that are in each group."""
    inside = cut.inside(population.aggregate_effects, slice(None))
    for aggregate, sums in enumerate(population.aggregate_sums):
        if aggregate != BETWEEN:
            group_sums += inside[:, :, aggregate].T[:, :, None] * sums[:, None]


@dataclass(frozen=True, eq=False)
class _GroupAndEdgeSums:
    """The sums over each group, and over its *edge*: the units about to join or leave it."""

    groups: GroupSums
    cut: Cut

    def __call__(self, batch: Batch, draws: slice) -> Array:
        """(draws, 4, features): the two groups, and then their two edges."""
        edges = replace(self.groups, pick=self._pick_some, membership=self._is_at_edge)
        return np.concatenate([self.groups(batch, draws), edges(batch, draws)], axis=1)

    def _pick_some(self, batch: Batch) -> Batch:
        members = batch.cached(self.groups.pick)
        return members.take(members.random_keys < _EDGE_ROW_SHARE)

    def _is_at_edge(self, effects: Array, draws: slice) -> Array:
        width = _EDGE_WIDTH * np.abs(np.diff(self.cut.thresholds[draws]))
        return np.abs(self.cut.gaps(effects, draws)) <= width
