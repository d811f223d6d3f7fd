"""The `Model` for means: fit the sample, then choose how to fit the draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.models.basis import Basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.estimand import estimand_for
from sfx_duck.models.mean.absorbed_draws import hessian_to_fall_back_on
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.fitting import MeanFit, fit_mean, refit_exactly
from sfx_duck.models.mean.newton import Solved
from sfx_duck.models.mean.objective import MeanObjective
from sfx_duck.models.mean.one_step import one_step_draws
from sfx_duck.models.model import Model
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Draws, Multipliers
from sfx_duck.sample.sample import Sample

# One Newton step is as good as a refit with more rows than this, in all and for each design column,
# provided that no row has this share of all weight.
_ONE_STEP_ROWS = 40_000
_ONE_STEP_ROWS_PER_COLUMN = 1_000
_HEAVY_ROW_SHARE = 0.001

# A PSU is what a draw resamples: a row, a cluster or a bucket of them. A Hessian for each PSU gives
# every draw its exact Hessian. They are kept up to so many numbers and, without clusters, rows.
_PSU_HESSIAN_VALUES = 24_000_000
_PSU_HESSIAN_ROWS = 500_000
# With more rows to a PSU than this, least squares is less work from sums by PSU than from the rows.
_ROWS_PER_PSU_TO_SUM = 4

# Effects follow their gradient if no coefficient of any draw moves the linear predictor this far in
# any row. A typical move then departs from a straight line by under 1%.
_LARGEST_LINEARISED_MOVE = 0.05


class MeanModel(Model):
    """Least squares, or a generalised linear model."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.name = family.name
        self.link_name = family.link_name
        self.notes = family.notes

    def _prefers_one_step(self, rows: int, columns: int, draws: int, heaviest_share: float) -> bool:
        is_large = rows > max(_ONE_STEP_ROWS, _ONE_STEP_ROWS_PER_COLUMN * columns)
        return is_large and heaviest_share < _HEAVY_ROW_SHARE

    def _for_outcome(self, sample: Sample) -> tuple[Model, Notes]:
        self.family.check_outcome(sample.outcome_name, sample.totals)
        family, notes = self.family.suited_to(sample.totals)
        return MeanModel(family), notes

    def _estimate(self, sample: Sample, basis: Basis, draws: Draws) -> tuple[Effects, Notes]:
        is_exact = sample.refit == "exact"
        expected_passes = 6 if is_exact else 3
        with sample.workers.progress_stage("Fitting", expected_passes):
            fit = fit_mean(sample, MeanObjective(self.family, basis), take_last_step=is_exact)

        expected_passes = 5 if is_exact and not self.family.is_least_squares else 1
        with sample.workers.progress_stage("Drawing", expected_passes):
            fallback = hessian_to_fall_back_on(sample, basis, draws.refitted)
            fit = replace(fit, fallback_hessian=fallback)
            solved, method_notes = self._fit_draws(sample, fit, draws.refitted)

        gamma = draws.extended(solved.gamma)
        effects = Effects(
            estimand_for(self.family, sample.layout),
            beta=basis.beta(gamma[:, None]),
            is_linearised=not is_exact and self._moves_little(gamma, basis),
        )
        return effects, fit.notes + method_notes + self._troubled_draw_notes(solved)

    def _fit_draws(self, sample: Sample, fit: MeanFit, draws: Draws) -> tuple[Solved, Notes]:
        rows = sample.totals.staged_rows
        hessian_values = draws.psus * fit.objective.basis.size**2
        can_sum_by_psu = isinstance(draws, Multipliers) and hessian_values <= _PSU_HESSIAN_VALUES

        if sample.refit == "linear":
            # A draw's exact Hessian matters less as rows grow, and costs more. Clusters need it.
            is_worthwhile = bool(sample.roles.cluster) or rows <= _PSU_HESSIAN_ROWS
            return one_step_draws(sample, fit, draws, can_sum_by_psu and is_worthwhile)

        has_few_psus = _ROWS_PER_PSU_TO_SUM * draws.psus < rows
        if self.family.is_least_squares and can_sum_by_psu and has_few_psus:
            # With each draw's exact Hessian, one step of least squares is the exact refit.
            return one_step_draws(sample, fit, draws, psu_hessians=True)
        return refit_exactly(sample.rows, fit, draws), ()

    def _moves_little(self, gamma: Array, basis: Basis) -> bool:
        """Whether the link is all but straight over these (draws + 1, columns) coefficients."""
        if not self.family.has_unitless_link:
            return False
        largest_move = (np.abs(gamma - gamma[0]) * basis.reach).max()
        return bool(largest_move < _LARGEST_LINEARISED_MOVE)

    def _troubled_draw_notes(self, solved: Solved) -> Notes:
        """Count the draws that went wrong in each way. Draw 0, the sample, is left out."""
        draws = len(solved.gamma) - 1
        separated = solved.is_diverging[1:].any(axis=1).sum()
        unidentified = solved.is_unidentified[1:].sum()
        failed = solved.has_failed[1:].sum()
        notes = []
        if separated and self.family.can_separate:
            notes.append(
                Note(
                    f"{separated:,} of {draws:,} draws separated the outcome; they were kept, as "
                    "their fitted values converge."
                )
            )
        if unidentified:
            notes.append(
                Note(
                    f"{unidentified:,} of {draws:,} draws could not identify a coefficient, which "
                    "stayed at the sample's value."
                )
            )
        if failed:
            notes.append(
                warning(
                    f"{failed:,} of {draws:,} draws did not converge, and were kept where they "
                    "stopped."
                )
            )
        return tuple(notes)
