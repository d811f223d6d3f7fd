"""What every kind of model offers, and the steps that all fits share.

A model is fitted on all rows under the sampling weights, and again in each draw under that draw's
weights. Draw 0 is the sample itself. With `refit="exact"` each draw is solved to convergence; with
`refit="linear"` it takes one Newton step from the sample's fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.errors import DataError
from sfx_duck.models.absorption import absorb_fixed_effects
from sfx_duck.models.basis import Basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.identification import identified_basis
from sfx_duck.notes import Notes
from sfx_duck.sample.checks import check_sample
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# Above this many rows, refit="auto" means "linear" for every model.
_ALWAYS_LINEAR_ROWS = 100_000


@dataclass(frozen=True)
class FittedModel:
    """A model's fit to one sample and its draws, with the effects of one comparison."""

    sample: Sample
    effects: Effects  # the coefficients of every draw, and what they predict for any rows
    within: Sample  # the sample net of any absorbed fixed effects, to which they were fitted
    basis: Basis
    notes: Notes


class Model(ABC):
    """A kind of regression. It holds no data, so one model can fit several samples."""

    name: str  # as stored in the column `method` of the table `runs`
    link_name: str
    notes: Notes = ()  # about the model itself, whatever the data

    def choose_refit(self, rows: int, columns: int, draws: int, heaviest_share: float) -> str:
        """What refit="auto" means for a problem of this size: "exact" or "linear".

        `heaviest_share` is the heaviest row's share of all weight.
        """
        if rows > _ALWAYS_LINEAR_ROWS:
            return "linear"
        if self._prefers_one_step(rows, columns, draws, heaviest_share):
            return "linear"
        return "exact"

    def fit(self, sample: Sample, draws: Draws) -> list[FittedModel]:
        """Check the data, then estimate the coefficients of the sample and of every draw.

        Columns that earlier ones span are dropped, as in R, unless an effect needs them. The
        answer has an entry for each comparison of `var`, all with the same coefficients.
        """
        with sample.workers.progress_stage("Checking the design", 1):
            _refuse_constant_outcome(sample)
            model, outcome_notes = self._for_outcome(sample)
            sample_notes = check_sample(sample)
        absorbed = absorb_fixed_effects(sample)
        withins = absorbed.sample.by_comparison()
        bases = []
        with sample.workers.progress_stage("Checking the design", len(withins)):
            for within in withins:
                with within.treatment.named_in_errors():
                    basis, basis_notes = identified_basis(replace(absorbed, sample=within))
                bases.append(basis)
        # The bases differ only in `changed`. A draw must identify the effects of all of them.
        changed = np.unique(np.concatenate([basis.changed for basis in bases]))
        effects, fit_notes = model._estimate(withins[0], replace(bases[0], changed=changed), draws)
        notes = sample_notes + outcome_notes + absorbed.notes + basis_notes + fit_notes

        samples = sample.by_comparison() if sample.fixed_effects else withins
        fits = []
        for compared, within, basis in zip(samples, withins, bases, strict=True):
            estimand = replace(effects.estimand, changed=list(compared.layout.changed))
            own_effects = replace(effects, estimand=estimand)
            fits.append(FittedModel(compared, own_effects, within, basis, notes))
        return fits

    def _for_outcome(self, sample: Sample) -> tuple[Model, Notes]:
        """The variant of this model that suits the outcome's values. Raises if none does."""
        return self, ()

    @abstractmethod
    def _prefers_one_step(self, rows: int, columns: int, draws: int, heaviest_share: float) -> bool:
        """Whether refit="auto" should choose one-step draws on a table of moderate size."""

    @abstractmethod
    def _estimate(self, sample: Sample, basis: Basis, draws: Draws) -> tuple[Effects, Notes]:
        """Fit the sample and every draw. The data has been checked, and `basis` has full rank."""


def _refuse_constant_outcome(sample: Sample) -> None:
    minus_lowest, highest = sample.totals.outcome_range.values
    lowest = -minus_lowest
    if lowest == highest:
        raise DataError(
            f"The outcome {sample.outcome_name!r} is {lowest:g} in every row, so there is nothing "
            "to explain."
        )
