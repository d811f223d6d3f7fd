"""`refit="linear"` for mean models: one Newton step for each draw, from sums by PSU.

A PSU is what a draw resamples: a row, a cluster or a bucket of them. Let s_g be PSU g's total of
w * score * z at the sample's fit `gamma`, and m_bg its multiplier in draw b. Then

    gamma_b = gamma + inverse(H_b) @ sum_g m_bg * s_g,

which is the k-step bootstrap with k = 1 (Davidson and MacKinnon, 1999). One pass over the rows
gives all s_g, however many draws there are. If a Hessian H_g is kept for each PSU too, then
H_b = sum_g m_bg * H_g, and least squares is exact. Otherwise H_b is the sample's Hessian, scaled by
the draw's total curvature.

The step treats the loss as quadratic, with each row's curvature fixed at the sample's fit. Three
safeguards cover the cases where that is wrong. *Drift* is the share by which a move of the
coefficients changes a typical row's curvature.

1. An *influential* row decides a coefficient almost alone, as in a rare level or under a heavy
   weight. Such rows are set aside. Each draw then minimises their exact loss plus the quadratic
   for all other rows.
2. Draw 0 is the last Newton step of the sample's fit. If it drifts, the sums were taken too far
   from the optimum, and are taken once more.
3. If the typical draw drifts too far, all draws are refitted exactly or, where that would take too
   long, a warning says so.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.engine.design_matrix import DesignMatrix
from sfx_duck.engine.rows import CachedRows
from sfx_duck.engine.summaries import CappedList, Scatter
from sfx_duck.errors import counted
from sfx_duck.models.grams import totals_per_psu
from sfx_duck.models.mean.fitting import MeanFit, draw_groups, has_thin_pilot, refit_exactly
from sfx_duck.models.mean.newton import Evaluation, Solved, minimise, steps_with_one_hessian
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# Leverages sum to the number of columns, so at most 400 rows for each column exceed this.
_HIGH_LEVERAGE = 1 / 400
_MOST_INFLUENTIAL_ROWS = 100_000
_TOLERATED_DRIFT = 0.1  # in a typical draw
_TOLERATED_SAMPLE_DRIFT = 1e-4  # in draw 0, where it leaves an error of its square
# Exact refits replace steps that drift only up to this many rows times draws.
_MOST_REFITTED_VALUES = 500_000_000
_DRAWS_PER_TASK = 64

_NUDGE = 1e-4  # the step of a finite difference, as a share of the mean |eta|
_RIDGE_ROWS = 1e-3  # the ridge on the pilot's Hessian is worth this much of a row
_TINY = 1e-300  # stands in for a size of zero

_TOO_MANY_INFLUENTIAL_ROWS = warning(
    f"More than {_MOST_INFLUENTIAL_ROWS:,} rows are influential enough to make one Newton "
    "step inaccurate, as with very rare outcomes. Check the errors with refit='exact'."
)
_DRIFTED = warning(
    "The draws move too far for one Newton step to be accurate, as with few clusters. "
    "Check the errors with refit='exact'."
)
_DRIFTED_AND_REFITTED = Note(
    "The draws moved too far for one Newton step, so the model was refitted in each."
)


def one_step_draws(
    sample: Sample, fit: MeanFit, draws: Draws, psu_hessians: bool
) -> tuple[Solved, Notes]:
    """The (draws + 1, columns) coefficients. `psu_hessians` keeps a Hessian for each PSU."""
    attempt = _step_from(sample, fit, draws, psu_hessians)
    is_settled = attempt.sample_drift < _TOLERATED_SAMPLE_DRIFT  # false for NaN too
    if not is_settled:
        fit = replace(fit, gamma=attempt.solved.gamma[0])
        attempt = _step_from(sample, fit, draws, psu_hessians)

    if attempt.typical_drift <= _TOLERATED_DRIFT:
        return attempt.solved, attempt.notes
    if sample.totals.staged_rows * draws.count > _MOST_REFITTED_VALUES:
        return attempt.solved, (*attempt.notes, _DRIFTED)
    refitted = refit_exactly(sample.rows, fit, draws, start=attempt.solved.gamma)
    return refitted, (*attempt.notes, _DRIFTED_AND_REFITTED)


@dataclass(frozen=True)
class _Attempt:
    """One step for every draw. The drifts are 0 where they were not measured."""

    solved: Solved
    notes: Notes
    sample_drift: float = 0.0  # of draw 0
    typical_drift: float = 0.0  # the median over the draws


def _step_from(sample: Sample, fit: MeanFit, draws: Draws, psu_hessians: bool) -> _Attempt:
    notes = []
    is_exact = psu_hessians and fit.objective.family.is_least_squares
    influence = None if is_exact else _measure_influence(sample, fit)
    quadratic, set_aside = _sum_quadratic(sample, fit, draws, psu_hessians, influence)
    if set_aside is None:
        notes.append(_TOO_MANY_INFLUENTIAL_ROWS)
        influence = None
        quadratic, _ = _sum_quadratic(sample, fit, draws, psu_hessians, influence)

    if set_aside is not None and any(batch.size for batch in set_aside):
        influential = Batch.join(set_aside)
        notes.append(_influential_rows_note(int(influential.count.sum())))
        by_group = []
        for group in draw_groups(draws, fit.objective.basis, first=0):
            by_group.append(_solve_with_rows(sample, fit, draws, quadratic, influential, group))
        solved = Solved.join(by_group)
    else:
        solved = _solve_quadratic(sample, fit, draws, quadratic)

    if influence is None:
        return _Attempt(solved, tuple(notes))
    steps = solved.gamma - fit.gamma
    return _Attempt(solved, tuple(notes), influence.drift(steps[:1]), influence.drift(steps))


def _influential_rows_note(rows: int) -> Note:
    return Note(
        f"{counted(rows, 'influential row')} (rare levels, outliers or heavy weights) were "
        "refitted exactly in each draw, and the rest by one Newton step."
    )


@dataclass(frozen=True)
class _InfluenceTest:
    """Finds influential rows by their *distance*, z' inverse(H) z, for the sample's Hessian H.

    A row is influential if its leverage is high, or if its linear predictor is so uncertain that
    its curvature drifts too far in a typical draw.
    """

    inverse_hessian: Array  # (columns, columns)
    largest_distance: float  # beyond it, a row's curvature drifts too far

    def __call__(self, z: DesignMatrix, weighted_curvature: Array) -> Array:
        # By Cauchy and Schwarz no distance exceeds this, which settles most large tables.
        bound = (z.reach() @ np.sqrt(np.diag(self.inverse_hessian))) ** 2
        is_influential = self._is_too_far(bound, weighted_curvature)
        if not is_influential.any():
            return is_influential
        return self._is_too_far(z.quadratic_forms(self.inverse_hessian), weighted_curvature)

    def _is_too_far(self, distance: Array | float, weighted_curvature: Array) -> Array:
        leverage = distance * np.abs(weighted_curvature)
        return (leverage > _HIGH_LEVERAGE) | (distance > self.largest_distance)


@dataclass(frozen=True)
class _Influence:
    """What the pilot, a subsample, says of how far the quadratic can be trusted."""

    is_influential: _InfluenceTest
    sensitivity: float  # a typical row's drift for each unit that its linear predictor moves
    # (columns, columns): the length of `step @ eta_scale` is a typical row's move in that step.
    eta_scale: Array

    def drift(self, steps: Array) -> float:
        """The median drift of (k, columns) steps."""
        moves = np.linalg.norm(steps @ self.eta_scale, axis=1)
        return self.sensitivity * float(np.median(moves))


def _measure_influence(sample: Sample, fit: MeanFit) -> _Influence:
    """Here a typical value is a root mean square, weighted by the rows' shares of all curvature."""
    family, basis = fit.objective.family, fit.objective.basis
    pilot = sample.pilot().single_batch
    assert pilot is not None
    z = basis.design(pilot)
    eta = fit.gamma @ z + pilot.offset
    _, score, curvature = family.losses(pilot.y, eta, observed=False)
    weighted_curvature = pilot.weight * curvature
    shares = weighted_curvature / weighted_curvature.sum()

    nudge = _NUDGE * (np.abs(eta).mean() + _TINY)
    nudged_curvature = family.losses(pilot.y, eta + nudge, observed=False).curvature
    curvature_slope = (nudged_curvature - curvature) / nudge
    sensitivity = float(np.sqrt(np.nansum(shares * (curvature_slope / curvature) ** 2)))

    # The ridge stands in for a level that the pilot has missed, whose rows will all stand out.
    ridge = np.diag(basis.reach**2) * weighted_curvature.mean() * _RIDGE_ROWS
    hessian = (z.gram(weighted_curvature) + ridge) / min(1, sample.pilot_rate)
    if has_thin_pilot(sample, basis):
        evaluate = fit.objective.in_sample(sample.rows)
        hessian = evaluate(fit.gamma[None], np.zeros(1, int), np.zeros(1, bool)).hessian[0] + ridge
    whitener = np.linalg.inv(np.linalg.cholesky(hessian))

    # Over the draws, a row's linear predictor has a variance of about dispersion * distance.
    dispersion = np.sum((pilot.weight * score) ** 2 / pilot.count) / weighted_curvature.sum()
    largest_distance = _TOLERATED_DRIFT**2 / max(sensitivity**2 * dispersion, _TINY)
    is_influential = _InfluenceTest(whitener.T @ whitener, largest_distance)

    is_ordinary = ~is_influential(z, weighted_curvature / pilot.count)
    eta_scale = _root_of(z.gram(np.where(is_ordinary, shares, 0)))
    return _Influence(is_influential, sensitivity, eta_scale)


def _root_of(gram: Array) -> Array:
    """A matrix R with R R' = gram, even if that is singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


@dataclass(frozen=True)
class _Quadratic:
    """The loss of the rows that are not set aside, expanded about the sample's fit."""

    scores: Array  # (columns, psus)
    curvatures: Array  # (1, psus): each PSU's total, which gives a draw's Hessian its size
    hessian: Array  # (columns, columns), or each PSU's upper triangle as (psus, pairs)
    has_psu_hessians: bool

    def in_draws(self, draws: Draws, draw_numbers: Array) -> tuple[Array, Array]:
        """The scores, (k, columns), and the Hessians, (k, columns, columns), of these draws."""
        scores = draws.combine(self.scores, draw_numbers)
        if self.has_psu_hessians:
            first, second = np.triu_indices(len(self.scores))
            pair_of_entry = np.empty((len(self.scores), len(self.scores)), np.intp)
            pair_of_entry[first, second] = pair_of_entry[second, first] = np.arange(len(first))
            return scores, draws.combine(self.hessian.T, draw_numbers).take(pair_of_entry, axis=1)
        return scores, self.hessian * self.sizes(draws, draw_numbers)[:, :, None]

    def sizes(self, draws: Draws, draw_numbers: Array) -> Array:
        """(k, 1): each draw's total curvature, as a multiple of the sample's."""
        sizes = draws.combine(self.curvatures, draw_numbers)
        sample_curvature = draws.combine(self.curvatures, slice(0, 1))
        return sizes / sample_curvature if sample_curvature != 0 else sizes


def _sum_quadratic(
    sample: Sample, fit: MeanFit, draws: Draws, psu_hessians: bool, influence: _Influence | None
) -> tuple[_Quadratic, list[Batch] | None]:
    """One pass. It also returns the rows that it set aside, or None if they were too many."""
    family, basis, gamma = fit.objective.family, fit.objective.basis, fit.gamma

    def batch_sums(batch: Batch) -> tuple[Array | Scatter, Array, Array | Scatter, CappedList]:
        z = basis.design(batch)
        _, score, curvature = family.losses(batch.y, gamma @ z + batch.offset, observed=True)
        influential = np.zeros(0, int)
        if influence is not None:
            influential = np.flatnonzero(influence.is_influential(z, batch.weighted(curvature)))
        score[influential] = 0
        curvature[influential] = 0

        weighted_curvature = batch.weighted(curvature)
        if psu_hessians:
            hessian = z.grams_by_group(weighted_curvature, batch.columns[PSU], draws.psus)
        else:
            hessian = z.gram(weighted_curvature)
        scores = totals_per_psu(batch, draws, z, score)
        curvatures = draws.per_psu(batch, curvature[None])
        set_aside = CappedList.of(batch.take(influential), len(influential), _MOST_INFLUENTIAL_ROWS)
        return scores, curvatures, hessian, set_aside

    scores, curvatures, hessian, set_aside = sample.rows.sum(batch_sums)
    if psu_hessians:
        first, second = np.triu_indices(basis.size)
        hessian = np.asarray(hessian).take(first * basis.size + second, axis=1)
    return _Quadratic(np.asarray(scores), curvatures, hessian, psu_hessians), set_aside.items


def _solve_quadratic(sample: Sample, fit: MeanFit, draws: Draws, quadratic: _Quadratic) -> Solved:
    """Take the one step in each draw."""
    if not quadratic.has_psu_hessians and fit.fallback_hessian is None:
        # The Hessians are multiples of one, which need be factorised only once.
        sizes = quadratic.sizes(draws, np.arange(draws.count + 1))
        steps = steps_with_one_hessian(quadratic.hessian, draws.combine(quadratic.scores))
        if steps is not None and (sizes > 0).all():
            return Solved.without_iterating(fit.gamma + steps / sizes)

    def step(draw_numbers: Array) -> Solved:
        scores, hessians = quadratic.in_draws(draws, draw_numbers)
        return fit.step_draws(fit.gamma, hessians, scores)

    by_task: list[Solved] = []
    for group in draw_groups(draws, fit.objective.basis, first=0):
        tasks = np.array_split(group, math.ceil(len(group) / _DRAWS_PER_TASK))
        by_task += sample.workers.map(step, tasks)
    return Solved.join(by_task)


def _solve_with_rows(
    sample: Sample,
    fit: MeanFit,
    draws: Draws,
    quadratic: _Quadratic,
    influential: Batch,
    group: Array,
) -> Solved:
    """Minimise the quadratic plus the influential rows' exact loss, in each draw of this group."""
    scores, hessians = quadratic.in_draws(draws, group)
    evaluate_rows = fit.objective.in_draws(CachedRows(influential, sample.workers), draws, group)

    def evaluate(gamma: Array, active: Array, is_near: Array) -> Evaluation:
        shift = gamma - fit.gamma
        hessian_times_shift = np.einsum("kij,kj->ki", hessians[active], shift)
        quadratic_loss = np.sum(shift * (hessian_times_shift / 2 - scores[active]), axis=1)
        exact = evaluate_rows(gamma, active, is_near)
        return Evaluation(
            exact.loss + quadratic_loss,
            exact.score + scores[active] - hessian_times_shift,
            exact.hessian + hessians[active],
        )

    start = np.tile(fit.gamma, (len(group), 1))
    if fit.fallback_hessian is not None:  # least squares, for which one step is enough
        at_start = evaluate(start, np.arange(len(group)), np.ones(len(group), bool))
        return fit.step_draws(start, at_start.hessian, at_start.score)
    return minimise(evaluate, start, fit.objective.basis, fit.typical_loss)
