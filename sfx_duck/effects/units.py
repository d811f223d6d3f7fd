"""The effects and weights of units. A unit is a row or, under `qr`, a row at one tau."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.quantiles import Stack
from sfx_duck.engine.batch import KEY, TAU, Batch, uniform_from_keys
from sfx_duck.engine.rows import Pick, Rows
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.staging import BATCH_ROWS


@dataclass(frozen=True)
class Units:
    """Unlike a Study, it may be sent to another machine."""

    effects: Effects
    draws: Draws

    def stack(self, batch: Batch, draws: slice) -> Stack:
        weights = self.effects.per_unit(batch, self.draws.weights(batch, draws))
        return self.effects.in_draws(batch, draws), weights

    def picked(self, batch: Batch, part: tuple[Pick, slice]) -> Stack:
        return self.stack(batch.cached(part[0]), part[1])

    def estimated(self, batch: Batch, population: Population) -> Stack:
        """Draw 0 of a population, from effects that all populations of the batch share."""
        rows = population.rows(batch)
        values = batch.cached(self.effects).reshape(self.effects.taus, -1)[:, rows]
        return values.reshape(1, -1), self.effects.per_unit(batch, batch.weight[rows])[None]

    def blocks(self, rows: Rows, count: int, fewest: int = 1) -> list[slice]:
        """Blocks of draws for `count` staged rows in all."""
        is_paired = rows.single_batch is not None and TAU in rows.single_batch.columns
        width = min(count, BATCH_ROWS) * (1 if is_paired else self.effects.taus)
        return self.draws.blocks(width, fewest)

    def fingerprints(self, batch: Batch) -> Array:
        """Equal for units whose effects are equal in the sample and in a draw, hence in all."""
        return batch.cached(self.effects) + 1j * self.effects.exactly(batch, self.draws.count)


@dataclass(frozen=True)
class UnitSample:
    """A random share of a population's units, the same on every engine."""

    effects: Effects
    population: Population
    rate: float

    def __call__(self, batch: Batch) -> Batch:
        members = batch.cached(self.population.pick)
        taus = np.arange(self.effects.taus)[:, None]
        numbers = uniform_from_keys(members.columns[KEY] * 1009 + taus).ravel()
        return self.effects.take(members, numbers < self.rate)


def flatten(parts: Mapping[int, list]) -> list:
    return [part for own in parts.values() for part in own]


def regroup(parts: Mapping[int, list], answers: list[Array]) -> dict[int, Array]:
    """Joins the answers for each population's blocks of draws."""
    rest = iter(answers)
    return {at: np.concatenate(list(itertools.islice(rest, len(own)))) for at, own in parts.items()}


def whole(batch: Batch) -> Batch:
    return batch
