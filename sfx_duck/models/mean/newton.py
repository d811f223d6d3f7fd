"""Newton's method for many weightings of one model at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.models.basis import Basis

# Trial coefficients, which problems they are for, and whether each is near its optimum,
# give each problem's loss, score and Hessian.
Evaluate = Callable[[Array, Array, Array], tuple[Array, Array, Array]]

_ITERATIONS = 100
_PIVOT = 1e-12
# Steps are measured by the loss that they would gain, as a share of the starting loss.
_NEAR, _SETTLED, _EXHAUSTED = 1e-4, 1e-9, 1e-13
_SMALL_MOVE = 1e-4


@dataclass(frozen=True)
class Solved:
    gamma: Array
    lost: Array  # a coefficient that effects depend on was not identified, and stayed put
    drifting: Array  # per coefficient: still moving when nothing was left to gain (separation)
    failed: Array

    @classmethod
    def plain(cls, gamma: Array, lost: Array | None = None) -> Solved:
        none = np.zeros(len(gamma), bool)
        return cls(gamma, none if lost is None else lost, np.zeros(gamma.shape, bool), none)

    @classmethod
    def join(cls, parts: list[Solved]) -> Solved:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def minimise(
    evaluate: Evaluate, start: Array, basis: Basis, scale: float, slack: float = 1
) -> Solved:
    """Minimise k losses at once from `start`, (k, columns): gamma += inverse(H) @ score.

    A step that raises the loss is halved. A problem is done when step @ score, the loss left to
    gain, is a negligible share of `scale`. `slack` stops earlier, for a caller who will take one
    more step.
    """
    gamma, step = start.copy(), np.zeros_like(start)
    best = np.full(len(start), np.inf)
    near, lost, singular, done = (np.zeros(len(start), bool) for _ in range(4))
    moving = np.zeros(start.shape, bool)
    for iteration in range(_ITERATIONS):
        active = np.flatnonzero(~done)
        if not len(active):
            break
        loss, score, hessian = evaluate(gamma[active] + step[active], active, near[active])
        better = np.isfinite(loss) & (loss <= best[active] + 1e-12 * scale)
        if iteration == 0 and not better.any():
            break
        step[active[~better]] /= 2
        active, score = active[better], score[better]
        gamma[active] += step[active]
        best[active] = loss[better]
        step[active], deficient, matters = solve(hessian[better], score, basis)
        if iteration == 0:
            singular[active], lost[active] = deficient, matters
        # Separation along a combination of columns, as in a reference level, ends by making the
        # Hessian singular. Only the steps before that show what was drifting.
        telling = active[~deficient | singular[active]]
        moving[telling] = np.abs(step[telling]) * basis.reach > 0.02
        gain = np.abs(np.sum(step[active] * score, axis=1)) / scale
        moves_little = (np.abs(step[active]) * basis.reach).max(axis=1) < _SMALL_MOVE * slack**0.5
        near[active] = gain < _NEAR
        done[active] = (gain < _EXHAUSTED) | ((gain < _SETTLED * slack) & moves_little)
    gamma[done] += step[done]

    return Solved(gamma, lost, done[:, None] & moving, ~done)


def solve(hessians: Array, scores: Array, basis: Basis) -> tuple[Array, Array, Array]:
    """Newton steps, those that had to leave a coefficient as it is, and where effects need it."""
    diagonal = np.einsum("kii->ki", hessians)
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = hessians / lengths[:, :, None] / lengths[:, None, :]
    regular = (diagonal > 0).all(axis=1)
    regular[regular] = _smallest_pivots(scaled[regular]) > _PIVOT
    steps = np.zeros_like(scores)
    right = (scores / lengths)[regular, :, None]
    steps[regular] = np.linalg.solve(scaled[regular], right)[..., 0] / lengths[regular]
    matters = ~regular
    for at in np.flatnonzero(~regular):
        known = _identified(scaled[at])
        blind = np.eye(len(known))[~known]
        blind[:, known] = -np.linalg.solve(
            scaled[at][known][:, known], scaled[at][known][:, ~known]
        ).T
        matters[at] = basis.moves_effects(blind, 1 / lengths[at])
        free = basis.moving_only(known)
        reduced = free.T @ hessians[at] @ free
        size = np.sqrt(np.abs(np.diag(reduced)))
        inner = np.linalg.lstsq(reduced / np.outer(size, size), free.T @ scores[at] / size)[0]
        steps[at] = free @ (inner / size)
    return steps, ~regular, matters


def _smallest_pivots(scaled: Array) -> Array:
    try:
        return np.einsum("kii->ki", np.linalg.cholesky(scaled)).min(axis=1) ** 2
    except np.linalg.LinAlgError:
        half = len(scaled) // 2
        if not half:
            return np.zeros(1)
        return np.concatenate([_smallest_pivots(scaled[:half]), _smallest_pivots(scaled[half:])])


def _identified(scaled: Array) -> Array:
    """Cholesky's method in column order, skipping the columns that earlier ones span."""
    root = np.zeros_like(scaled)
    for at in range(len(scaled)):
        rest = scaled[at, at:] - root[:at, at] @ root[:at, at:]
        if rest[0] > _PIVOT:
            root[at, at:] = rest / np.sqrt(rest[0])
    return np.diag(root) > 0
