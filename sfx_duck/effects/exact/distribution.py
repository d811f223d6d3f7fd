"""`refit="exact"`: the distribution of effects, from every unit's effect in every draw."""

from __future__ import annotations

import functools

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.distribution import Distribution
from sfx_duck.effects.exact.groups import ExactGroups
from sfx_duck.effects.exact.moments import exact_moments
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.effects.units import join_blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum


class ExactDistribution(Distribution):
    """Its cost is units times draws. `Distribution` says what each method returns."""

    def quantiles(self, levels: Array) -> dict[int, Array]:
        fitted = self.fitted
        blocks = fitted.draw_blocks(fitted.summarised)
        selector = QuantileSelector(fitted.rows, fitted.units.in_block, levels)
        answers = selector.select(blocks, pilot_of=lambda block: fitted.pilot(block.index))
        return join_blocks(blocks, answers)

    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        fitted = self.fitted
        index_of = {fitted.populations[index]: index for index in fitted.summarised}
        selector = QuantileSelector(fitted.rows, fitted.units.estimated, levels)
        answers = selector.select(
            list(index_of), pilot_of=lambda population: fitted.pilot(index_of[population])
        )
        return {index: answer[0] for index, answer in zip(fitted.summarised, answers, strict=True)}

    @functools.cached_property
    def moments(self) -> dict[int, Moments]:
        fitted = self.fitted
        return exact_moments(fitted, fitted.rows, fitted.draw_blocks(fitted.summarised))

    def extremes(self) -> dict[int, Array]:
        fitted = self.fitted
        units, populations = fitted.units, fitted.populations

        def negated_min_and_max(batch: Batch, index: int) -> Maximum:
            effects, weights = units.estimated(batch, populations[index])
            counted = effects[weights > 0]
            return Maximum(np.array([-counted.min(initial=np.inf), counted.max(initial=-np.inf)]))

        answers = fitted.rows.scan(negated_min_and_max, fitted.summarised)
        return {
            index: answer.values * [-1, 1]
            for index, answer in zip(fitted.summarised, answers, strict=True)
        }

    def groups(self, u: float) -> Groups:
        return ExactGroups(self.fitted, u, self.extremes())
