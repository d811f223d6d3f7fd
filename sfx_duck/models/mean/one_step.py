"""`refit="linear"` for mean models: one Newton step per draw, from sums per PSU.

The step treats the loss as quadratic, with the sample's curvature. That is wrong for a row that
decides a coefficient almost alone (a rare level, a heavy weight), so such rows are set aside and
refitted exactly in each draw, beside the quadratic for all others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows
from sfx_duck.engine.summaries import CappedList
from sfx_duck.errors import counted
from sfx_duck.models.grams import per_psu_grams
from sfx_duck.models.mean.fitting import MeanFit, draw_groups, refit_exactly
from sfx_duck.models.mean.newton import Solved, minimise, solve
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# Leverages sum to the number of columns, so at most 400 rows per column exceed this.
_LEVERAGE = 1 / 400
# The share by which a row's curvature may move in a typical draw.
_DRIFT = 0.1
# Such a move of the sample's own fit leaves an error of its square.
_SETTLED = 1e-4
INFLUENTIAL_ROWS = 100_000
_REFINED_ROWS_BY_DRAWS = 500_000_000
_PSU_HESSIAN_VALUES = 24_000_000


def has_room_for_psu_hessians(draws: Draws, columns: int) -> bool:
    return draws.psus * columns**2 <= _PSU_HESSIAN_VALUES


@dataclass(frozen=True)
class _Quadratic:
    """Sums over the rows that are not set aside."""

    scores: Array  # (columns, psus)
    curvature: Array  # (1, psus): its total, which gives each draw's Hessian its size
    hessian: Array  # (columns, columns), or one per PSU

    def in_draws(self, draws: Draws, chosen: Array) -> tuple[Array, Array]:
        score = draws.combine(self.scores, chosen)
        if self.hessian.ndim == 3:
            flat = draws.combine(self.hessian.reshape(draws.psus, -1).T, chosen)
            return score, flat.reshape(len(chosen), *self.hessian.shape[1:])
        whole = draws.combine(self.curvature, slice(0, 1))
        size = draws.combine(self.curvature, chosen) / (whole if whole else 1)
        return score, self.hessian * size[:, :, None]


def one_step(
    sample: Sample, fit: MeanFit, draws: Draws, psu_hessians: bool, is_last: bool = False
) -> tuple[Solved, Notes]:
    """gamma_b = gamma + inverse(H_b) @ sum_g m_bg * s_g, as (draws + 1, columns).

    s_g is PSU g's total of w * score * z at the sample's fit, and m_bg its multiplier in draw b:
    the k-step bootstrap with k = 1 (Davidson and MacKinnon, 1999). With `psu_hessians`,
    H_b = sum_g m_bg * H_g, and least squares is exact. Otherwise H_b is the sample's Hessian,
    scaled by the draw's total curvature.
    """
    notes: list[Note] = []
    is_exact = psu_hessians and fit.model.family.is_least_squares
    screen = None if is_exact else _Screen.of(sample, fit)
    quadratic, aside = _sum_up(sample, fit, draws, psu_hessians, screen)
    if aside is None:
        quadratic, aside = _sum_up(sample, fit, draws, psu_hessians, None)
        notes.append(
            warning(
                f"More than {INFLUENTIAL_ROWS:,} rows are influential enough to make one Newton "
                "step inaccurate, as with very rare outcomes. Check the errors with refit='exact'."
            )
        )
        screen = None
    rare = Batch.join(aside) if aside and sum(batch.size for batch in aside) else None
    groups = draw_groups(draws, fit.model.basis, first=0)
    solved = Solved.join([_solve(sample, fit, draws, quadratic, rare, group) for group in groups])
    is_settled = screen is None or screen.typical_drift(solved.gamma[:1] - fit.gamma) < _SETTLED
    if not is_settled and not is_last:
        closer = replace(fit, gamma=solved.gamma[0])
        return one_step(sample, closer, draws, psu_hessians, is_last=True)
    if rare is not None:
        notes.append(
            Note(
                f"{counted(int(rare.count.sum()), 'influential row')} (rare levels, outliers or "
                "heavy weights) were refitted exactly in each draw, and the rest by one Newton "
                "step."
            )
        )
    if screen is None or screen.typical_drift(solved.gamma - fit.gamma) <= _DRIFT:
        return solved, tuple(notes)
    if sample.totals.staged_rows * draws.count > _REFINED_ROWS_BY_DRAWS:
        too_far = warning(
            "The draws move too far for one Newton step to be accurate, as with few clusters. "
            "Check the errors with refit='exact'."
        )
        return solved, (*notes, too_far)
    refitted = Note(
        "The draws moved too far for one Newton step, so the model was refitted in each."
    )
    return refit_exactly(sample.rows, fit, draws, start=solved.gamma), (*notes, refitted)


@dataclass(frozen=True)
class _Screen:
    """Tells the influential rows, by what the pilot says of the whole."""

    whitener: Array  # its square is the inverse Hessian
    loose: float  # a row is loose where its whitened length exceeds this
    sensitivity: float  # how fast curvature changes with eta, in proportion
    spread: Array  # `step @ spread` has the length of a typical move of eta

    @classmethod
    def of(cls, sample: Sample, fit: MeanFit) -> _Screen:
        family, basis = fit.model.family, fit.model.basis
        batch = sample.pilot().single_batch
        assert batch is not None
        z = batch.cached(basis)
        eta = fit.gamma @ z + batch.offset
        _, score, curvature = family.terms(batch.y, eta, False)
        nudge = 1e-4 * (np.abs(eta).mean() + 1e-300)
        change = (family.terms(batch.y, eta + nudge, False)[2] - curvature) / nudge
        mass = batch.weight * curvature
        share = mass / mass.sum()
        sensitivity = float(np.sqrt(np.nansum(share * (change / curvature) ** 2)))
        # The ridge is a level that the pilot has missed: its rows will all stand out.
        hessian = (z * mass) @ z.T + np.diag(basis.reach**2) * mass.mean() * 1e-3
        whitener = np.linalg.inv(np.linalg.cholesky(hessian / min(1, sample.pilot_rate)))
        dispersion = np.sum((batch.weight * score) ** 2 / batch.count) / mass.sum()
        loose = _DRIFT**2 / max(sensitivity**2 * dispersion, 1e-300)
        settled = ~cls(whitener, loose, sensitivity, z).flags(z, mass / batch.count)
        return cls(whitener, loose, sensitivity, _root_of_gram(z[:, settled], share[settled]))

    def flags(self, z: Array, mass: Array) -> Array:
        whitened = self.whitener @ z
        length = np.einsum("ij,ij->j", whitened, whitened)
        return (length * np.abs(mass) > _LEVERAGE) | (length > self.loose)

    def typical_drift(self, steps: Array) -> float:
        return self.sensitivity * float(np.median(np.linalg.norm(steps @ self.spread, axis=1)))


def _root_of_gram(z: Array, share: Array) -> Array:
    values, vectors = np.linalg.eigh((z * share) @ z.T)
    return vectors * np.sqrt(np.maximum(values, 0))


def _sum_up(
    sample: Sample, fit: MeanFit, draws: Draws, psu_hessians: bool, screen: _Screen | None
) -> tuple[_Quadratic, list[Batch] | None]:
    family, basis, gamma = fit.model.family, fit.model.basis, fit.gamma

    def sums(batch: Batch) -> tuple[Array, Array, Array, CappedList]:
        z = batch.cached(basis)
        _, score, curvature = family.terms(batch.y, gamma @ z + batch.offset, True)
        flagged = np.zeros(0, int)
        if screen is not None:
            flagged = np.flatnonzero(screen.flags(z, batch.weighted(curvature)))
        score[flagged] = curvature[flagged] = 0
        mass = batch.weighted(curvature)
        hessian = per_psu_grams(batch, z, mass, draws.psus) if psu_hessians else (z * mass) @ z.T
        return (
            draws.per_psu(batch, z, score),
            draws.per_psu(batch, curvature[None]),
            hessian,
            CappedList.of(batch.take(flagged), len(flagged), INFLUENTIAL_ROWS),
        )

    scores, curvature, hessian, aside = sample.rows.sum(sums)
    return _Quadratic(scores, curvature, hessian), aside.items


def _solve(
    sample: Sample,
    fit: MeanFit,
    draws: Draws,
    quadratic: _Quadratic,
    rare: Batch | None,
    group: Array,
) -> Solved:
    basis, workers = fit.model.basis, sample.workers
    if rare is None:

        def step(part: Array) -> Solved:
            score, hessian = quadratic.in_draws(draws, part)
            steps, _, lost = solve(hessian, score, basis)
            return Solved.plain(fit.gamma + steps, lost)

        return Solved.join(list(workers.map(step, np.array_split(group, -(-len(group) // 64)))))
    score, hessian = quadratic.in_draws(draws, group)
    exact = fit.model.evaluator(CachedRows(rare, workers), draws, group)

    def evaluate(gamma: Array, active: Array, near: Array) -> tuple[Array, Array, Array]:
        away = gamma - fit.gamma
        pull = np.einsum("kij,kj->ki", hessian[active], away)
        loss, own_score, own_hessian = exact(gamma, active, near)
        loss = loss + np.sum(away * (pull / 2 - score[active]), axis=1)
        return loss, own_score + score[active] - pull, own_hessian + hessian[active]

    return minimise(evaluate, np.tile(fit.gamma, (len(group), 1)), basis, fit.scale)
