"""The interface between analyses and the two kinds of draws.

An analysis asks a `Distribution` for quantiles, moments and groups, and never learns how
the draws were made. `exact/` evaluates every unit in every draw. `one_step/` gives the same
estimates, and approximates the draws in a fixed number of passes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.moments import Moments
from sfx_duck.notes import Notes


class Distribution(ABC):
    """The distribution of each population's effects, in the sample (draw 0) and in every draw.

    Each `dict` that it returns is keyed by the population's index.
    """

    def __init__(self, fitted: FittedSample) -> None:
        self.fitted = fitted
        self.notes: Notes = ()  # on the accuracy of the draws

    @abstractmethod
    def quantiles(self, levels: Array) -> dict[int, Array]:
        """Q_b(u) of the effects under draw b's coefficients and weights, as (draws + 1, levels).

        Q(u) is the smallest effect whose cumulative weight reaches u of the population's total.
        Reweighting the population too is what lets a band hold the true curve (Chernozhukov,
        Fernández-Val and Luo, Econometrica, 2018).
        """

    @abstractmethod
    def estimated_quantiles(self, levels: Array) -> dict[int, Array]:
        """Q(u) in the sample alone, as (levels,)."""

    @property
    @abstractmethod
    def moments(self) -> dict[int, Moments]:
        """The mean and the variance of the effects, in every draw."""

    @abstractmethod
    def extremes(self) -> dict[int, Array]:
        """(2,): the smallest and the largest estimated effect among rows of positive weight."""

    @abstractmethod
    def groups(self, u: float) -> Groups:
        """The share `u` with the lowest effects, and that with the highest."""
