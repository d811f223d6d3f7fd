"""A kind of model: how it is fitted, in the sample and in every draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.models import estimate
from sfx_duck.models.estimate import FittedModel
from sfx_duck.models.mean.families import Family
from sfx_duck.notes import Notes
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample


@dataclass(frozen=True)
class Model:
    family: Family
    name: str
    link_name: str
    notes: Notes
    taus: Sequence[float] | None

    def choose_refit(self, rows: int, columns: int, draws: int, heaviest_share: float) -> str:
        return estimate.choose_refit(rows, columns, self.taus, draws, heaviest_share)

    def fit(self, sample: Sample, draws: Draws) -> FittedModel:
        return estimate.fit_model(sample, self.family, draws)
