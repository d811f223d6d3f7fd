"""Fit a mean model to the sample, and refit it exactly in every draw."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.errors import ModelError, listing
from sfx_duck.models.basis import Basis, weighted_gram
from sfx_duck.models.grams import GramsOf
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.newton import Evaluate, Solved, minimise, solve
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.staging import BATCH_ROWS

_HESSIAN_VALUES = 16_000_000
# Each step squares the error. Where a pass is costly, stop after one of 0.1 in eta at most:
# the next then leaves about 1e-8.
LAST_STEP_SLACK, _COSTLY_SLACK, _COSTLY_ROWS = 300, 1e6, 2_000_000


@dataclass(frozen=True)
class MeanModel:
    family: Family
    basis: Basis

    def evaluator(self, rows: Rows, draws: Draws | None, chosen: Array) -> Evaluate:
        """For the `chosen` draws, or for the sample's own weights if `draws` is None."""
        family, basis = self.family, self.basis
        width = BATCH_ROWS if rows.single_batch is None else rows.single_batch.size

        def evaluate(gamma: Array, active: Array, near: Array) -> tuple[Array, Array, Array]:
            is_shared = bool((gamma == gamma[0]).all() and (near == near[0]).all())

            def sums(batch: Batch, part: slice) -> tuple[Array, Array, Array]:
                z = batch.cached(basis)
                weights = (
                    batch.weight if draws is None else draws.weights(batch, chosen[active[part]])
                )
                own = slice(0, 1) if is_shared else part
                eta = gamma[own] @ z
                if batch.layout.offset:
                    eta += batch.offset
                terms = family.terms(batch.y, eta, near[own, None])
                loss, score, curvature = (term * np.atleast_2d(weights) for term in terms)
                if not np.isfinite(loss.sum()):
                    # A row that a draw leaves out may be fitted arbitrarily badly.
                    for weighted in (loss, score, curvature):
                        weighted[np.atleast_2d(weights) == 0] = 0
                return loss.sum(axis=1), score @ z.T, batch.cached(GramsOf(basis))(curvature)

            # A wide design pays more for its cross products than for leaving the cache.
            parts = blocks(len(active), width, values=(1 << 16) * max(1, basis.size // 8))
            loss, score, hessian = map(np.concatenate, zip(*rows.scan(sums, parts), strict=True))
            return loss, score, hessian

        return evaluate


@dataclass(frozen=True)
class MeanFit:
    model: MeanModel
    gamma: Array
    scale: float  # about the loss of a model without regressors
    notes: Notes


def fit_mean(sample: Sample, model: MeanModel, finish: bool) -> MeanFit:
    """Minimise sum_i w_i * loss(y_i, z_i'gamma + offset_i), where loss is half the deviance.

    `gamma` is (columns,), in the basis's coordinates. Newton's method starts from a fit on the
    pilot, and each step is one pass. Unless `finish`, the last step is left to the pass that
    computes the draws.
    """
    start, scale = _start(sample, model)
    evaluate = model.evaluator(sample.rows, None, np.zeros(1, int))
    losses = [np.inf]

    def watched(gamma: Array, active: Array, near: Array) -> tuple[Array, Array, Array]:
        loss, score, hessian = evaluate(gamma, active, near | (sample.pilot_rate < 1))
        losses.append(float(loss[0]))
        return loss, score, hessian

    slack = _COSTLY_SLACK if sample.totals.staged_rows > _COSTLY_ROWS else LAST_STEP_SLACK
    solved = minimise(watched, start[None], model.basis, scale, slack=1 if finish else slack)
    name = model.family.name
    drifting = solved.drifting[0] & (not model.family.has_identity_link)
    if drifting.any() and min(losses) < 1e-9 * scale:
        raise ModelError(
            f"The regressors separate the outcome completely, so the {name} model has no finite "
            "fit. Remove the column that predicts the outcome perfectly, or use method='ols'."
        )
    if solved.failed[0]:
        raise ModelError(
            f"The {name} model with the {model.family.link_name} link did not converge: its "
            "fitted values reach the edge of what the family allows. Choose another link."
        )
    notes: Notes = ()
    if drifting.any():
        names = np.array(sample.layout.names)[model.basis.kept][drifting].tolist()
        note = warning(
            f"Some outcomes are predicted perfectly, so the coefficients of {listing(names)} have "
            "no finite value. Effects use the limit of the fitted values; where var is among "
            "them, the standard errors are too small. Merge or leave out the levels in which "
            "the outcome never varies, or use method='ols'."
        )
        notes = (note,)
    return MeanFit(model, solved.gamma[0], scale, notes)


def flat_start(sample: Sample, model: MeanModel) -> tuple[Array, float]:
    """The gamma that fits the same mean to all rows, and about its loss."""
    pilot, basis, family = sample.pilot(), model.basis, model.family
    level = family.link(sample.totals.outcome / sample.totals.weight)

    def flat_fit(batch: Batch) -> tuple[Array, Array, float]:
        target = level - batch.offset + np.zeros(batch.size)
        loss = family.terms(batch.y, np.full(batch.size, level), False)[0]
        return batch.cached(basis) @ batch.weighted(target), loss @ batch.weight, batch.weight.sum()

    moments, loss, weight = pilot.sum(flat_fit)
    start = solve(weighted_gram(pilot, basis)[None], moments[None], basis)[0]
    return start[0], max(loss * sample.totals.weight / weight, 1e-300) if weight else 1.0


def _start(sample: Sample, model: MeanModel) -> tuple[Array, float]:
    pilot, basis, family = sample.pilot(), model.basis, model.family
    start, scale = flat_start(sample, model)
    if sample.pilot_rate >= 1 or not pilot.sum(lambda batch: batch.weight.sum()):
        return start, scale
    level = family.link(sample.totals.outcome / sample.totals.weight)
    # A rare level may be separated in the pilot alone. A quarter of a row's worth of penalty
    # keeps its coefficient within a few steps of the sample's.
    curvature = family.terms(np.zeros(1), np.array([level]), False)[2][0]
    penalty = basis.reach**2 * curvature * sample.totals.weight / sample.totals.staged_rows / 4
    evaluate = model.evaluator(pilot, None, np.zeros(1, int))

    def penalised(gamma: Array, active: Array, near: Array) -> tuple[Array, Array, Array]:
        loss, score, hessian = evaluate(gamma, active, near)
        away = gamma - start
        return loss + away**2 @ penalty / 2, score - away * penalty, hessian + np.diag(penalty)

    return minimise(penalised, start[None], basis, scale * sample.pilot_rate, 1e4).gamma[0], scale


def draw_groups(draws: Draws, basis: Basis, first: int = 1) -> list[Array]:
    """As many draws at a time as there is room for their Hessians."""
    parts = blocks(draws.count + 1, basis.size**2, start=first, values=_HESSIAN_VALUES)
    return [np.arange(part.start, part.stop) for part in parts]


def refit_exactly(
    rows: Rows, fit: MeanFit, draws: Draws, start: Array | None = None, slack: float = 1
) -> Solved:
    """For each draw b, the gamma that minimises sum_i w_bi * loss_i, as (draws + 1, columns).

    Row 0 is the sample's fit. Least squares takes one Newton step, which is exact. A coefficient
    that a draw cannot identify stays where it started: at the sample's, unless `start` is given.
    """
    basis = fit.model.basis
    parts = [Solved.plain(fit.gamma[None] if start is None else start[:1])]
    for group in draw_groups(draws, basis):
        evaluate = fit.model.evaluator(rows, draws, group)
        guess = np.tile(fit.gamma, (len(group), 1)) if start is None else start[group]
        if fit.model.family.is_least_squares:
            _, score, hessian = evaluate(guess, np.arange(len(group)), np.ones(len(group), bool))
            step, _, lost = solve(hessian, score, basis)
            parts.append(Solved.plain(guess + step, lost))
        else:
            parts.append(minimise(evaluate, guess, basis, fit.scale, slack))
    return Solved.join(parts)
