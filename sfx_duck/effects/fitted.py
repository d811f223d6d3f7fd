"""A sample, its model and its draws: what all analyses of one fit share."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.distribution import Distribution, ExactDistribution
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.one_step.distribution import BinnedDistribution
from sfx_duck.effects.units import Units, UnitSample
from sfx_duck.engine.base import Engine
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Pick, Rows
from sfx_duck.engine.workers import Workers
from sfx_duck.models.effects import Effects
from sfx_duck.models.model import Model
from sfx_duck.notes import Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.totals import Totals
from sfx_duck.uncertainty.inference import Inference, between_implicates

_PROBE_UNITS = 8192


@dataclass(frozen=True, eq=False)
class Study:
    """Fixed once made. What it remembers is the same whichever analysis asks first."""

    formula: str
    options: FitOptions
    sample: Sample
    summarised: Sequence[int]  # the places of the populations that are large enough
    draws: Draws
    model: Model
    effects: Effects
    aliased: Sequence[int]
    inference: Inference
    notes: Notes
    seconds: float
    # Under imputations this is the first implicate's, and these are the rest.
    others: Sequence[Study] = ()
    implicate_coefficients: Array = field(default_factory=lambda: np.zeros(0))  # (M, taus, columns)
    # What one implicate settles for all, such as a grid.
    settled: dict[Any, Any] = field(default_factory=dict)
    _groups: dict[float, Groups] = field(default_factory=dict, init=False)

    @property
    def engine(self) -> Engine:
        return self.sample.engine

    @property
    def workers(self) -> Workers:
        return self.sample.workers

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    @property
    def totals(self) -> Totals:
        return self.sample.totals

    @property
    def populations(self) -> Sequence[Population]:
        return self.sample.populations

    @property
    def taus(self) -> int:
        return self.effects.taus

    @property
    def is_linear(self) -> bool:
        return self.sample.refit == "linear"

    @property
    def units(self) -> Units:
        return Units(self.effects, self.draws)

    @functools.cached_property
    def distribution(self) -> Distribution:
        return (BinnedDistribution if self.is_linear else ExactDistribution)(self)

    def implicates(self) -> Iterator[Study]:
        """Each as a copy, so that only one at a time holds what it has worked out."""
        if not self.others:
            yield self
            return
        for own in (self, *self.others):
            yield replace(own, sample=own.sample.without_caches(), others=())

    def errors(self) -> Array:
        """(draws, taus, design columns): how far the coefficients may be from the truth."""
        steps = self.effects.beta[self.draws.full_variance] - self.effects.beta[0]
        if not (count := len(self.implicate_coefficients)):
            return steps
        # One implicate strays from the mean of all as far as that does from the complete data.
        mixing = between_implicates(count, len(steps), self.options.seed)
        apart = self.implicate_coefficients - self.implicate_coefficients.mean(axis=0)
        return steps + np.tensordot(mixing, apart, 1) * np.sqrt(2 / (1 + 1 / count))

    def groups(self, u: float) -> Groups:
        if u not in self._groups:
            self._groups[u] = Groups(self, u)
        return self._groups[u]

    def label(self, at: int) -> str:
        return self.populations[at].label

    def pilot(self, at: int) -> Batch:
        return self.sample.population_pilot(at)

    def probe(self, at: int, sample: Sample | None = None) -> Batch:
        """A few thousand of a population's units, one to a row, with the columns of `sample`."""
        pilot = (sample or self.sample).population_pilot(at)
        rate = _PROBE_UNITS / max(1, pilot.size * self.taus)
        return UnitSample(self.effects, self.populations[at], rate)(pilot)

    def centre(self, at: int) -> float:
        """A typical effect. Sums of squares about it do not cancel."""
        effects = np.sort(self.pilot(at).cached(self.effects))
        return float(effects[len(effects) // 2])

    def parts(self, populations: Iterable[int]) -> dict[int, list[tuple[Pick, slice]]]:
        """For evaluating every unit in every draw: each population's blocks of draws."""
        return {
            at: [
                (self.populations[at].pick, block)
                for block in self.units.blocks(self.rows, self.staged_rows(at))
            ]
            for at in populations
        }

    def staged_rows(self, at: int) -> int:
        return int(self.totals.population_staged_rows[at])
