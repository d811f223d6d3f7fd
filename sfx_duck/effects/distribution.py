"""Quantiles and the mean of each population's effects, in the sample and in every draw."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.moments import Moments, exact_moments
from sfx_duck.effects.quantiles import Selector
from sfx_duck.effects.units import flatten, regroup
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.notes import Notes
from sfx_duck.sample.populations import Population

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study


class Distribution(ABC):
    """All answers are by population."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.notes: Notes = ()

    @abstractmethod
    def quantiles(self, levels: Array) -> dict[int, Array]:
        """Q_b(u) of the effects under draw b's coefficients and weights, as (draws + 1, levels).

        Q(u) is the smallest effect whose cumulative weight reaches u of the population's total.
        Reweighting the population too is what lets a band hold the true curve (Chernozhukov,
        Fernández-Val and Luo, Econometrica, 2018).
        """

    @property
    @abstractmethod
    def moments(self) -> dict[int, Moments]: ...

    @abstractmethod
    def extremes(self) -> dict[int, Array]:
        """The smallest and the largest estimated effect among rows of positive weight."""

    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        """Of draw 0 alone."""
        study = self.study
        place = {study.populations[at]: at for at in study.summarised}
        selector = Selector(study.rows, study.units.estimated, levels)
        found = selector.select(list(place), lambda p: study.pilot(place[p]))
        return {at: row for at, (row,) in zip(study.summarised, found, strict=True)}


class ExactDistribution(Distribution):
    """Evaluates every unit in every draw."""

    def quantiles(self, levels: Array) -> dict[int, Array]:
        study, parts = self.study, self.study.parts(self.study.summarised)
        owner = {own[0][0]: at for at, own in parts.items()}
        selector = Selector(study.rows, study.units.picked, levels)
        found = selector.select(flatten(parts), lambda p: study.pilot(owner[p[0]]))
        return regroup(parts, found)

    @functools.cached_property
    def moments(self) -> dict[int, Moments]:
        return exact_moments(self.study, self.study.rows, self.study.parts(self.study.summarised))

    def extremes(self) -> dict[int, Array]:
        study, units = self.study, self.study.units

        def ends(batch: Batch, population: Population) -> Maximum:
            values, weights = units.estimated(batch, population)
            counting = values[weights > 0]
            return Maximum(np.array([-counting.min(initial=np.inf), counting.max(initial=-np.inf)]))

        found = study.rows.scan(ends, [study.populations[at] for at in study.summarised])
        return {at: own.values * [-1, 1] for at, own in zip(study.summarised, found, strict=True)}
