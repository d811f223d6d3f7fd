"""The effects and weights of units. A unit is a row or, under `qr`, a row at one tau."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.quantiles import WeightedSeries
from sfx_duck.engine.batch import KEY, TAU, Batch, uniform_from_keys
from sfx_duck.engine.rows import RowFilter, Rows
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.staging import BATCH_ROWS

# A prime above the most taus, so that each pair of a row's key and a tau has its own number.
_KEY_STRIDE = 1009


@dataclass(frozen=True)
class DrawBlock:
    """One population in some consecutive draws: as much as one task evaluates at a time."""

    index: int  # of the population
    pick: RowFilter  # takes its rows from a batch
    draws: slice


def join_blocks(blocks: Sequence[DrawBlock], answers: Sequence[Array]) -> dict[int, Array]:
    """For each population, its blocks' answers joined along the first axis: that of draws."""
    by_population: dict[int, list[Array]] = {}
    for block, answer in zip(blocks, answers, strict=True):
        by_population.setdefault(block.index, []).append(answer)
    return {index: np.concatenate(pieces) for index, pieces in by_population.items()}


def all_rows(batch: Batch) -> Batch:
    """The `RowFilter` for a batch that holds one population only."""
    return batch


@dataclass(frozen=True)
class Units:
    """Evaluates a batch's units. It holds plain values, so it may be sent to another machine."""

    effects: Effects
    draws: Draws

    def in_draws(self, batch: Batch, draws: slice) -> WeightedSeries:
        """Effects and weights, each (draws, units)."""
        weights = self.effects.per_unit(batch, self.draws.weights(batch, draws))
        return WeightedSeries(self.effects.in_draws(batch, draws), weights)

    def in_block(self, batch: Batch, block: DrawBlock) -> WeightedSeries:
        """As `in_draws`, for the block's population and draws."""
        return self.in_draws(batch.cached(block.pick), block.draws)

    def estimated(self, batch: Batch, population: Population) -> WeightedSeries:
        """Draw 0 of a population, as (1, units), from effects that all populations share."""
        rows = population.rows(batch)
        by_tau = batch.cached(self.effects).reshape(self.effects.taus, -1)[:, rows]
        weights = self.effects.per_unit(batch, batch.weight[rows])
        return WeightedSeries(by_tau.reshape(1, -1), weights[None])

    def draw_slices(self, rows: Rows, staged_rows: int, fewest_draws: int = 1) -> list[slice]:
        """All draws, in slices of a size that suits a population of `staged_rows` among `rows`."""
        units_per_batch = min(staged_rows, BATCH_ROWS)
        has_row_per_unit = rows.single_batch is not None and TAU in rows.single_batch.columns
        if not has_row_per_unit:
            units_per_batch *= self.effects.taus
        return self.draws.blocks(units_per_batch, fewest_draws)

    def tie_keys(self, batch: Batch) -> Array:
        """(units,): equal for units whose effects tie in the sample and in a draw, hence in all.

        A complex number holds both effects, so that numpy can sort and compare the pairs.
        """
        return batch.cached(self.effects) + 1j * self.effects.in_draw(batch, self.draws.count)


@dataclass(frozen=True)
class UnitSample:
    """Picks a random share of a population's units, the same on every engine."""

    effects: Effects
    population: Population
    rate: float

    def __call__(self, batch: Batch) -> Batch:
        members = batch.cached(self.population.pick)
        tau_numbers = np.arange(self.effects.taus)[:, None]
        uniforms = uniform_from_keys(members.columns[KEY] * _KEY_STRIDE + tau_numbers).ravel()
        return self.effects.take(members, uniforms < self.rate)
