"""A sample with its fitted effects and its draws, as plain data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.units import DrawBlock, Units, UnitSample
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.workers import Workers
from sfx_duck.models.basis import Basis
from sfx_duck.models.effects import Effects
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.adoption import Adoption, StagedPanel
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.totals import Totals
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.rubin import between_multipliers

_SUBSAMPLE_UNITS = 8192


@dataclass(frozen=True, eq=False)
class FittedSample:
    """The fit of one table. Under multiple imputations there is one for each implicate.

    Methods name a population by its `index` in `populations`. A *unit* is what has an effect: a
    row or, under `qr`, a row at one tau.
    """

    options: FitOptions
    sample: Sample
    summarised: Sequence[int]  # the indices of the populations that are large enough
    draws: Draws
    effects: Effects
    inference: Inference
    # The rows that the coefficients were fitted to: `sample`, net of any absorbed fixed effects.
    within: Sample
    basis: Basis  # the design columns that were kept
    panel: StagedPanel | None
    adoption: Adoption | None  # None unless it is staggered
    # (implicates, taus, design columns): every implicate's estimate. None without imputations.
    implicate_coefficients: Array | None = None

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
    def units(self) -> Units:
        return Units(self.effects, self.draws)

    def without_caches(self) -> FittedSample:
        """The same fit, without anything in memory that can be computed again."""
        sample = self.sample.without_caches()
        within = self.within.without_caches() if sample.fixed_effects else sample
        return replace(self, sample=sample, within=within)

    def afresh(self) -> FittedSample:
        """The same fit on the same staged rows, with caches of its own, which go when it does."""
        position = self.sample.treatment.position
        sample = self.sample.of_comparison(position)
        within = self.within.of_comparison(position) if sample.fixed_effects else sample
        return replace(self, sample=sample, within=within)

    def label(self, index: int) -> str:
        return self.populations[index].label

    def staged_rows(self, index: int) -> int:
        """A population's rows as staged: fewer than the source's, if equal ones were merged."""
        return int(self.totals.population_staged_rows[index])

    def staged_units(self, index: int) -> int:
        return self.staged_rows(index) * self.effects.taus

    def pilot(self, index: int) -> Batch:
        """A random subsample of a population's rows, in memory."""
        return self.sample.population_pilot(index)

    def unit_subsample(self, index: int, sample: Sample | None = None) -> Batch:
        """A few thousand of a population's units, one to a row, with the columns of `sample`."""
        pilot = (sample or self.sample).population_pilot(index)
        rate = _SUBSAMPLE_UNITS / max(1, pilot.size * self.effects.taus)
        return UnitSample(self.effects, self.populations[index], rate)(pilot)

    def typical_effect(self, index: int) -> float:
        """The pilot's median effect. Sums of squares about it do not cancel."""
        effects = np.sort(self.pilot(index).cached(self.effects))
        return float(effects[len(effects) // 2])

    def draw_blocks(self, indices: Iterable[int]) -> list[DrawBlock]:
        """The work of evaluating these populations in every draw, cut into blocks."""
        blocks = []
        for index in indices:
            for draws in self.units.draw_slices(self.rows, self.staged_rows(index)):
                blocks.append(DrawBlock(index, self.populations[index].pick, draws))
        return blocks

    def coefficient_errors(self) -> Array:
        """(draws, taus, design columns): how far the coefficients may be from the truth.

        These are the draws' deviations from the estimate, plus the noise of any imputation.
        """
        beta = self.effects.beta
        sampling_errors = beta[self.draws.full_variance] - beta[0]
        if self.implicate_coefficients is None:
            return sampling_errors
        count = len(self.implicate_coefficients)
        multipliers = between_multipliers(count, len(sampling_errors), self.options.seed)
        deviations = self.implicate_coefficients - self.implicate_coefficients.mean(axis=0)
        # The multipliers give the error of the implicates' mean: (1 + 1/M) times the variance
        # between them. One implicate is further from the complete data, by twice that variance.
        rescaling = np.sqrt(2 / (1 + 1 / count))
        return sampling_errors + np.tensordot(multipliers, deviations, 1) * rescaling
