"""Thresholds and sums of the two groups, from units that are evaluated in every draw.

Exact draws evaluate all units. One-step draws may use `find_thresholds` on the few units that
are near a threshold. Each `dict` is keyed by the population's index.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.cut import Cut
from sfx_duck.effects.exact.group_sums import CHUNK_ROWS, GroupSums
from sfx_duck.effects.exact.slopes import exact_slopes
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import GapScreen
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.quantiles import WeightedSeries, tail_levels
from sfx_duck.effects.slopes import Slopes
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.effects.units import DrawBlock, Units, join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import RowFilter, Rows
from sfx_duck.sample.sample import Sample

# `GroupSums` cuts many rows into chunks, and so can take this many draws in a block at least.
_DRAWS_PER_CHUNKED_BLOCK = 64


@dataclass(frozen=True)
class EvaluatedUnits:
    """Where to find those units of a population that are evaluated in every draw."""

    rows: Rows
    pick: RowFilter
    staged_rows: int  # at most so many are picked
    # (draws + 1, k): effects and weights that stand for the rest of the population, if any.
    rest: WeightedSeries | None = None


class ExactGroups(Groups):
    """`Groups` says what each method returns."""

    def __init__(self, fitted: FittedSample, u: float, extremes: Mapping[int, Array]) -> None:
        super().__init__(fitted, u, extremes)
        self._cuts: dict[int, Cut] = {}

    def cuts(self) -> dict[int, Cut]:
        return self._cuts_from(self.fitted.sample)

    def sums(self, sample: Sample, features: Mapping[int, Features]) -> dict[int, Array]:
        units, cuts = self.fitted.units, self._cuts_from(sample)
        evaluated = _all_units(sample, features)
        tasks = {}
        for index, population in evaluated.items():
            tasks[index] = GroupSums(units, population.pick, cuts[index], features[index])

        def run_task(batch: Batch, block: DrawBlock) -> Array:
            return tasks[block.index](batch, block.draws)

        blocks = _blocks_by_rows(units, evaluated, in_chunks=True)[sample.rows]
        sums = join_blocks(blocks, sample.rows.scan(run_task, blocks))
        return {index: sums[index].transpose(1, 0, 2) for index in evaluated}

    def sums_and_slopes(
        self, sample: Sample, features: Features, names: Sequence[str]
    ) -> tuple[dict[int, Array], dict[int, Slopes]]:
        sums = self.sums(sample, dict.fromkeys(self.indices, features))
        return sums, exact_slopes(self.fitted, sample, self.indices, features, names)

    def screen(self, index: int) -> GapScreen:
        return _NoScreen()

    def _cuts_from(self, sample: Sample) -> dict[int, Cut]:
        if not self._cuts:
            thresholds = find_thresholds(self.fitted, self.u, _all_units(sample, self.indices))
            self._cuts = {
                index: Cut(thresholds[index], self.tolerances[index]) for index in self.indices
            }
        return self._cuts


class _NoScreen(GapScreen):
    """Rules no unit out, unless the distance asked for is zero."""

    def could_be_within(self, members: Batch, gaps: Array, errors: Array | float) -> Array:
        return np.ones(gaps.shape, bool) & (np.asarray(errors) > 0)


def find_thresholds(
    fitted: FittedSample, u: float, evaluated: Mapping[int, EvaluatedUnits]
) -> dict[int, Array]:
    """(draws + 1, 2 sides): Q_b(u) of the effects, and its mirror image."""

    def rest_in(block: DrawBlock) -> WeightedSeries | None:
        rest = evaluated[block.index].rest
        if rest is None:
            return None
        return WeightedSeries(rest.values[block.draws], rest.weights[block.draws])

    thresholds: dict[int, Array] = {}
    for rows, blocks in _blocks_by_rows(fitted.units, evaluated, in_chunks=False).items():
        selector = QuantileSelector(rows, fitted.units.in_block, tail_levels(u), rest_in)
        answers = selector.select(blocks, pilot_of=lambda block: fitted.pilot(block.index))
        thresholds |= join_blocks(blocks, answers)
    return thresholds


def _all_units(sample: Sample, indices: Iterable[int]) -> dict[int, EvaluatedUnits]:
    staged_rows = sample.totals.population_staged_rows
    return {
        index: EvaluatedUnits(sample.rows, sample.populations[index].pick, staged_rows[index])
        for index in indices
    }


def _blocks_by_rows(
    units: Units, evaluated: Mapping[int, EvaluatedUnits], in_chunks: bool
) -> dict[Rows, list[DrawBlock]]:
    """Populations that lie in the same rows share their passes."""
    by_rows: dict[Rows, list[DrawBlock]] = {}
    for index, population in evaluated.items():
        is_chunked = in_chunks and population.staged_rows > CHUNK_ROWS
        fewest_draws = _DRAWS_PER_CHUNKED_BLOCK if is_chunked else 1
        blocks = by_rows.setdefault(population.rows, [])
        for draws in units.draw_slices(population.rows, population.staged_rows, fewest_draws):
            blocks.append(DrawBlock(index, population.pick, draws))
    return by_rows
