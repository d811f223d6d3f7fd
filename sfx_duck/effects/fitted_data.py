"""The outcome of a fit, which all of its analyses share."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.implicate import Implicate
from sfx_duck.engine.base import Engine
from sfx_duck.models.model import Model
from sfx_duck.notes import Notes
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.totals import Totals

# Each comparison's caches take as much memory as those of a fit of its own.
MOST_CACHED_COMPARISONS = 3


@dataclass(frozen=True, eq=False)
class FittedData:
    """A model fitted to each implicate of the data. Without imputations there is only one.

    Its effects are those of one comparison of `var`. With several arms, the first holds the others.
    """

    formula: str
    model: Model
    fitted_samples: Sequence[FittedSample]  # one for each implicate
    aliased: Sequence[int]  # the design columns that some implicate dropped
    p_outcomes: float | None  # of the test that the outcomes show one effect for all
    notes: Notes
    seconds: float = 0.0  # that the whole fit took; only the first comparison has it
    # What one implicate chooses for all, such as a grid. See `Implicate.shared_choice`.
    shared_choices: dict[Hashable, Any] = field(default_factory=dict)
    later_comparisons: Sequence[FittedData] = ()

    @property
    def comparisons(self) -> list[FittedData]:
        """Itself and the later ones. They share the staged rows, the coefficients and the draws."""
        return [self, *self.later_comparisons]

    @property
    def comparison(self) -> str | None:
        """The label of its own, such as "email vs control". None if `var` is continuous."""
        return self.sample.treatment.label

    @property
    def first(self) -> FittedSample:
        """It stands for all in what they share: options, populations, draws and inference."""
        return self.fitted_samples[0]

    @property
    def sample(self) -> Sample:
        return self.first.sample

    @property
    def draws(self) -> Draws:
        return self.first.draws

    @property
    def engine(self) -> Engine:
        return self.sample.engine

    @property
    def totals(self) -> Totals:
        return self.sample.totals

    @property
    def is_imputed(self) -> bool:
        return len(self.fitted_samples) > 1

    @property
    def keeps_caches(self) -> bool:
        """False with several implicates or many comparisons: one at a time then takes up memory."""
        is_among_few = self.sample.treatment.comparison_count <= MOST_CACHED_COMPARISONS
        return is_among_few and not self.is_imputed

    def implicates(self) -> Iterator[Implicate]:
        """Each implicate in turn, with the caches of earlier analyses if it `keeps_caches`."""
        if self.keeps_caches:
            yield self._only_implicate
            return
        for fitted in self.fitted_samples:
            uncached = fitted.without_caches() if self.is_imputed else fitted.afresh()
            yield Implicate(uncached, self.shared_choices)

    @functools.cached_property
    def _only_implicate(self) -> Implicate:
        return Implicate(self.first, self.shared_choices)
