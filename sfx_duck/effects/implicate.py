"""What an analysis measures: one fitted sample, with all that was worked out from it so far."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from sfx_duck.effects.distribution import Distribution
from sfx_duck.effects.exact.distribution import ExactDistribution
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.one_step.distribution import OneStepDistribution

Choice = TypeVar("Choice")


class Implicate:
    """One completed table of a multiple imputation. Data without imputations is a single one.

    What it caches is the same whichever analysis asks first.
    """

    def __init__(self, fitted: FittedSample, shared_choices: dict[Hashable, Any]) -> None:
        self.fitted = fitted
        self._shared_choices = shared_choices
        self._groups_by_share: dict[float, Groups] = {}

    @functools.cached_property
    def distribution(self) -> Distribution:
        """The one place that chooses between exact and one-step draws."""
        if self.fitted.sample.refit == "linear":
            return OneStepDistribution(self.fitted)
        return ExactDistribution(self.fitted)

    def groups(self, u: float) -> Groups:
        """The share `u` with the lowest effects, and that with the highest."""
        if u not in self._groups_by_share:
            self._groups_by_share[u] = self.distribution.groups(u)
        return self._groups_by_share[u]

    def shared_choice(self, key: Hashable, choose: Callable[[], Choice]) -> Choice:
        """What all implicates must agree on, such as a grid. The first to ask makes the choice."""
        if key not in self._shared_choices:
            self._shared_choices[key] = choose()
        return self._shared_choices[key]
