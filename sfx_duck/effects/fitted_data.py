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


@dataclass(frozen=True, eq=False)
class FittedData:
    """A model fitted to each implicate of the data. Without imputations there is only one."""

    formula: str
    model: Model
    fitted_samples: Sequence[FittedSample]  # one for each implicate
    aliased: Sequence[int]  # the design columns that some implicate dropped
    p_outcomes: float | None  # of the test that the outcomes show one effect for all
    notes: Notes
    seconds: float  # that the fit took
    # What one implicate chooses for all, such as a grid. See `Implicate.shared_choice`.
    shared_choices: dict[Hashable, Any] = field(default_factory=dict)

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

    def implicates(self) -> Iterator[Implicate]:
        """Each implicate in turn.

        A single one keeps its caches between analyses. Several start afresh each time, so that
        only one at a time takes up memory.
        """
        if not self.is_imputed:
            yield self._only_implicate
            return
        for fitted in self.fitted_samples:
            yield Implicate(fitted.without_caches(), self.shared_choices)

    @functools.cached_property
    def _only_implicate(self) -> Implicate:
        return Implicate(self.first, self.shared_choices)
