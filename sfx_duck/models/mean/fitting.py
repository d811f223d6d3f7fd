"""Fit a mean model to the sample, and refit it exactly in every draw.

Each Newton step costs a pass over the rows, so a large table starts from a fit on the *pilot*, a
random subsample that is held in memory. Coefficients are `gamma`, in the basis's coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.design_matrix import SparseDesign
from sfx_duck.engine.rows import Rows
from sfx_duck.errors import ModelError, listing
from sfx_duck.models.basis import Basis, weighted_gram
from sfx_duck.models.mean.absorbed_draws import with_lost_directions_restored
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.newton import Evaluation, Solved, minimise, newton_steps
from sfx_duck.models.mean.objective import MeanObjective
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# A slack loosens Newton's tolerance where one more step will follow, which squares the error.
LAST_STEP_SLACK = 300
# Above so many rows a pass is costly, so stop after a step that moves the linear predictor by 0.1
# at most. The next then leaves an error of about 1e-8.
_COSTLY_ROWS = 2_000_000
_COSTLY_SLACK = 1e6
_PILOT_SLACK = 1e4  # the pilot's fit is only a start
# With fewer rows than this for each column, a pilot says too little of each level of a factor.
_PILOT_ROWS_PER_COLUMN = 100

# The outcome is separated completely if the loss falls below this share of the flat fit's.
_SEPARATED_LOSS_SHARE = 1e-9
# The Hessians of the draws that are solved together hold about this many numbers.
_HESSIAN_VALUES = 16_000_000


@dataclass(frozen=True)
class MeanFit:
    """Coefficients for the sample, from which the draws start."""

    objective: MeanObjective
    gamma: Array  # (columns,)
    typical_loss: float  # about that of a model without regressors; tolerances are shares of it
    notes: Notes = ()
    # The sample's Hessian, if draws cut across absorbed fixed effects: see `absorbed_draws`.
    fallback_hessian: Array | None = None

    def step_draws(self, start: Array, hessians: Array, scores: Array) -> Solved:
        """One Newton step from `start` in each of k draws. Under least squares it is exact."""
        if self.fallback_hessian is not None:
            hessians = with_lost_directions_restored(hessians, self.fallback_hessian)
        newton = newton_steps(hessians, scores, self.objective.basis)
        return Solved.without_iterating(start + newton.steps, newton.is_unidentified)


def fit_mean(sample: Sample, objective: MeanObjective, take_last_step: bool) -> MeanFit:
    """Minimise the objective under the sampling weights. Raises ModelError if it has no minimum.

    Unless `take_last_step`, that step is left to the pass that computes the one-step draws.
    """
    starts_near_optimum = sample.pilot_rate < 1 and not has_thin_pilot(sample, objective.basis)
    start = flat_start(sample, objective)
    if starts_near_optimum:
        start = _fit_to_pilot(sample, start)
    evaluate = objective.in_sample(sample.rows)
    losses = [np.inf]

    def evaluate_and_record(gamma: Array, active: Array, is_near: Array) -> Evaluation:
        evaluation = evaluate(gamma, active, is_near | starts_near_optimum)
        losses.append(float(evaluation.loss[0]))
        return evaluation

    if take_last_step:
        slack = 1.0
    elif sample.totals.staged_rows > _COSTLY_ROWS:
        slack = _COSTLY_SLACK
    else:
        slack = LAST_STEP_SLACK
    family, basis = objective.family, objective.basis
    solved = minimise(evaluate_and_record, start.gamma[None], basis, start.typical_loss, slack)

    is_separated = family.can_separate and solved.is_diverging[0].any()
    if is_separated and min(losses) < _SEPARATED_LOSS_SHARE * start.typical_loss:
        raise ModelError(
            f"The regressors separate the outcome completely, so the {family.name} model has no "
            "finite fit. Remove the column that predicts the outcome perfectly, or use "
            "method='ols'."
        )
    if solved.has_failed[0]:
        raise ModelError(
            f"The {family.name} model with the {family.link_name} link did not converge: its "
            "fitted values reach the edge of what the family allows. Choose another link."
        )
    notes: Notes = ()
    if is_separated:
        notes = _partial_separation_notes(sample, basis.kept[solved.is_diverging[0]])
    return MeanFit(objective, solved.gamma[0], start.typical_loss, notes)


def _partial_separation_notes(sample: Sample, diverging_columns: Array) -> Notes:
    names = [sample.layout.names[column] for column in diverging_columns]
    separation = warning(
        f"Some outcomes are predicted perfectly, so the coefficients of {listing(names)} have "
        "no finite value. Effects use the limit of the fitted values; where var is among "
        "them, the standard errors are too small. Merge or leave out the levels in which "
        "the outcome never varies, or use method='ols'."
    )
    return (separation,)


def flat_start(sample: Sample, objective: MeanObjective) -> MeanFit:
    """The coefficients that come closest to predicting the outcome's mean for every row."""
    pilot, family, basis = sample.pilot(), objective.family, objective.basis
    flat_eta = _flat_eta(sample, family)

    def flat_sums(batch: Batch) -> tuple[Array, Array, float]:
        target = flat_eta - batch.offset + np.zeros(batch.size)
        moments = basis.design(batch).totals(batch.weighted(target))
        losses = family.losses(batch.y, np.full(batch.size, flat_eta), observed=False)
        return moments, losses.loss @ batch.weight, batch.weight.sum()

    moments, pilot_loss, pilot_weight = pilot.sum(flat_sums)
    # From zero, one Newton step is the least-squares regression of the target on the design.
    gamma = newton_steps(weighted_gram(pilot, basis)[None], moments[None], basis).steps[0]
    typical_loss = 1.0
    if pilot_weight:
        typical_loss = max(pilot_loss * sample.totals.weight / pilot_weight, 1e-300)
    return MeanFit(objective, gamma, typical_loss)


def _flat_eta(sample: Sample, family: Family) -> float:
    """The linear predictor that gives the outcome's weighted mean."""
    return family.link(sample.totals.outcome / sample.totals.weight)


def has_thin_pilot(sample: Sample, basis: Basis) -> bool:
    """Whether a sparse design has too many columns for its pilot. A pass costs little there."""
    pilot_rows = sample.pilot_rate * sample.totals.staged_rows
    if sample.pilot_rate >= 1 or pilot_rows >= _PILOT_ROWS_PER_COLUMN * basis.size:
        return False
    return sample.pilot().sum(lambda batch: isinstance(basis.design(batch), SparseDesign))


def _fit_to_pilot(sample: Sample, flat: MeanFit) -> MeanFit:
    """A fit on the pilot, or the flat start if the pilot has no weight."""
    objective = flat.objective
    pilot, family, basis = sample.pilot(), objective.family, objective.basis
    if not pilot.sum(lambda batch: batch.weight.sum()):
        return flat

    # A rare level may be separated in the pilot alone. A ridge penalty, worth a quarter of a row,
    # keeps its coefficient within a few steps of the sample's.
    flat_row = family.losses(np.zeros(1), np.array([_flat_eta(sample, family)]), observed=False)
    totals = sample.totals
    penalty = basis.reach**2 * flat_row.curvature[0] * totals.weight / totals.staged_rows / 4
    evaluate = objective.in_sample(pilot)

    def evaluate_with_penalty(gamma: Array, active: Array, is_near: Array) -> Evaluation:
        unpenalised = evaluate(gamma, active, is_near)
        shift = gamma - flat.gamma
        return Evaluation(
            unpenalised.loss + shift**2 @ penalty / 2,
            unpenalised.score - shift * penalty,
            unpenalised.hessian + np.diag(penalty),
        )

    pilot_loss = flat.typical_loss * sample.pilot_rate
    solved = minimise(evaluate_with_penalty, flat.gamma[None], basis, pilot_loss, _PILOT_SLACK)
    return replace(flat, gamma=solved.gamma[0])


def draw_groups(draws: Draws, basis: Basis, first: int) -> list[Array]:
    """The numbers of the draws from `first` on, in groups whose Hessians fit in memory."""
    groups = blocks(draws.count + 1, basis.size**2, start=first, values=_HESSIAN_VALUES)
    return [np.arange(group.start, group.stop) for group in groups]


def refit_exactly(
    rows: Rows, fit: MeanFit, draws: Draws, start: Array | None = None, slack: float = 1
) -> Solved:
    """Minimise the objective under each draw's weights, for (draws + 1, columns) coefficients.

    Each draw starts from `fit`, or from its row of `start`, and a coefficient that it cannot
    identify stays there. Draw 0, the sample, is not refitted.
    """
    if start is None:
        start = np.tile(fit.gamma, (draws.count + 1, 1))
    objective, basis = fit.objective, fit.objective.basis
    by_group = [Solved.without_iterating(start[:1])]
    for group in draw_groups(draws, basis, first=1):
        evaluate = objective.in_draws(rows, draws, group)
        guess = start[group]
        if objective.family.is_least_squares:  # one Newton step is exact
            at_guess = evaluate(guess, np.arange(len(group)), np.ones(len(group), bool))
            by_group.append(fit.step_draws(guess, at_guess.hessian, at_guess.score))
        else:
            by_group.append(minimise(evaluate, guess, basis, fit.typical_loss, slack))
    return Solved.join(by_group)
