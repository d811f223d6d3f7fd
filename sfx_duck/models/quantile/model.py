"""The `Model` for quantiles: a linear quantile regression at each of several taus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sfx_duck.models.basis import Basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.estimand import estimand_for
from sfx_duck.models.link import IdentityLink
from sfx_duck.models.model import Model
from sfx_duck.models.quantile.fitting import exact_refit_seconds, fit_quantiles, refit_quantiles
from sfx_duck.models.quantile.one_step import one_step_draws
from sfx_duck.notes import Notes
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# refit="auto" refits every draw exactly unless that is expected to take longer than this.
_LONGEST_EXACT_SECONDS = 60
# A coefficient is rounding if it moves no row's fit by this share of the outcome's mean size.
_ROUNDING = 1e-13


class QuantileModel(Model):
    """Koenker and Bassett's (1978) estimator. Each row has an effect at every tau."""

    name = "qr"
    link_name = "identity"

    def __init__(self, taus: Sequence[float]) -> None:
        self.taus = taus

    def _prefers_one_step(self, rows: int, columns: int, draws: int, heaviest_share: float) -> bool:
        return exact_refit_seconds(rows, columns, self.taus, draws) > _LONGEST_EXACT_SECONDS

    def _estimate(self, sample: Sample, basis: Basis, draws: Draws) -> tuple[Effects, Notes]:
        notes: Notes = ()
        with sample.workers.progress_stage("Fitting", 1):
            fit = fit_quantiles(sample, basis, draws.refitted, self.taus)
            if sample.refit == "exact":
                gamma = refit_quantiles(sample, fit, draws.refitted)
            else:
                gamma, notes = one_step_draws(sample, fit, draws.refitted)
            # A discrete outcome gives coefficients that are exactly zero, and effects that tie.
            # Rounding must not break those ties.
            gamma[np.abs(gamma) * basis.reach < _ROUNDING * np.abs(fit.pilot.y).mean()] = 0
            beta = basis.beta(gamma)
        estimand = estimand_for(IdentityLink(), sample.layout)
        return Effects(estimand, draws.extended(beta)), notes
