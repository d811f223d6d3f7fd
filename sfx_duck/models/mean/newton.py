"""Newton's method for many weightings of one model at once.

Each weighting, such as a bootstrap draw, is a *problem* with coefficients `gamma`. Evaluating a
loss takes a pass over the rows, so all problems advance together, and those that have converged
drop out. In each iteration a problem tries gamma + step. If the loss rises, the step is halved.
Otherwise it is accepted, and the next step is inverse(H) @ score, for the Hessian H and the score,
which is minus the gradient. A problem has converged when its *decrement*, step @ score, is a
negligible share of a typical loss: the decrement is about twice the loss that is left to gain.

Two things go wrong in draws, and neither is an error. A draw may leave out all rows of a rare
level, so that H is singular: the coefficients that it cannot identify then stay where they are.
Or it may separate the outcome: a coefficient then keeps moving although nothing is left to gain,
and is reported as diverging.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.models.basis import SMALLEST_PIVOT, Basis, identified_columns
from sfx_duck.models.mean.elimination import eliminate_levels

_MOST_ITERATIONS = 100

# These are shares of the typical loss.
_ROUNDING_IN_LOSS = 1e-12  # a rise this small is no rise
_NEAR_DECREMENT = 1e-4  # near the optimum, where the observed Hessian is safe
_SMALL_DECREMENT = 1e-9  # converged, if the step is small too
_NEGLIGIBLE_DECREMENT = 1e-13  # converged, however large the step

# These are the most that one coefficient's step moves the linear predictor of any row.
_SMALL_MOVE = 1e-4
_DIVERGING_MOVE = 0.02


class Evaluation(NamedTuple):
    """The loss of k problems, and its derivatives."""

    loss: Array  # (k,)
    score: Array  # (k, columns)
    hessian: Array  # (k, columns, columns)


# Takes (k, columns) trial coefficients, the positions of the k problems that they are for, and
# whether each of those is near its optimum.
Evaluate = Callable[[Array, Array, Array], Evaluation]


@dataclass(frozen=True)
class Solved:
    """The solutions of k problems, and what went wrong in each."""

    gamma: Array  # (k, columns)
    is_unidentified: Array  # (k,): a coefficient that effects depend on stayed where it started
    is_diverging: Array  # (k, columns): still moving when nothing was left to gain
    has_failed: Array  # (k,): did not converge

    @classmethod
    def without_iterating(cls, gamma: Array, is_unidentified: Array | None = None) -> Solved:
        """For solutions that took one step or none, and so can neither diverge nor fail."""
        if is_unidentified is None:
            is_unidentified = np.zeros(len(gamma), bool)
        return cls(
            gamma,
            is_unidentified,
            is_diverging=np.zeros(gamma.shape, bool),
            has_failed=np.zeros(len(gamma), bool),
        )

    @classmethod
    def join(cls, groups: Sequence[Solved]) -> Solved:
        return cls(
            np.concatenate([group.gamma for group in groups]),
            np.concatenate([group.is_unidentified for group in groups]),
            np.concatenate([group.is_diverging for group in groups]),
            np.concatenate([group.has_failed for group in groups]),
        )


class NewtonSteps(NamedTuple):
    """inverse(H) @ score for k problems."""

    steps: Array  # (k, columns)
    is_singular: Array  # (k,): the step leaves some coefficient as it is
    is_unidentified: Array  # (k,): and effects depend on that coefficient


def minimise(
    evaluate: Evaluate, start: Array, basis: Basis, typical_loss: float, slack: float = 1
) -> Solved:
    """Minimise k losses at once, from (k, columns) coefficients.

    `slack` multiplies the tolerance of the decrement, for a caller who will take one more step.
    """
    problems = len(start)
    gamma = start.copy()
    steps = np.zeros_like(start)
    lowest_loss = np.full(problems, np.inf)
    is_near = np.zeros(problems, bool)
    is_converged = np.zeros(problems, bool)
    started_singular = np.zeros(problems, bool)
    is_unidentified = np.zeros(problems, bool)
    is_moving = np.zeros(start.shape, bool)

    for iteration in range(_MOST_ITERATIONS):
        active = np.flatnonzero(~is_converged)
        if not len(active):
            break
        trial = evaluate(gamma[active] + steps[active], active, is_near[active])
        acceptable_loss = lowest_loss[active] + _ROUNDING_IN_LOSS * typical_loss
        is_better = np.isfinite(trial.loss) & (trial.loss <= acceptable_loss)
        if iteration == 0 and not is_better.any():
            break  # no loss is finite at the start, and there is no step to halve
        steps[active[~is_better]] /= 2

        accepted = active[is_better]
        gamma[accepted] += steps[accepted]
        lowest_loss[accepted] = trial.loss[is_better]
        scores = trial.score[is_better]
        hessians = trial.hessian if is_better.all() else trial.hessian[is_better]
        newton = newton_steps(hessians, scores, basis)
        steps[accepted] = newton.steps
        if iteration == 0:
            started_singular[accepted] = newton.is_singular
            is_unidentified[accepted] = newton.is_unidentified

        # Separation along a combination of columns, as in a reference level, ends by making the
        # Hessian singular. Only the steps before that show which coefficients were diverging.
        moves = np.abs(steps[accepted]) * basis.reach
        is_informative = ~newton.is_singular | started_singular[accepted]
        is_moving[accepted[is_informative]] = moves[is_informative] > _DIVERGING_MOVE

        decrement = np.abs(np.sum(steps[accepted] * scores, axis=1)) / typical_loss
        is_near[accepted] = decrement < _NEAR_DECREMENT
        is_converged[accepted] = _has_converged(decrement, moves, slack)

    gamma[is_converged] += steps[is_converged]  # the last step is too small to need a trial
    is_diverging = is_converged[:, None] & is_moving
    return Solved(gamma, is_unidentified, is_diverging, has_failed=~is_converged)


def _has_converged(decrement: Array, moves: Array, slack: float) -> Array:
    gains_little = decrement < _SMALL_DECREMENT * slack
    moves_little = moves.max(axis=1) < _SMALL_MOVE * slack**0.5
    return (decrement < _NEGLIGIBLE_DECREMENT) | (gains_little & moves_little)


def newton_steps(hessians: Array, scores: Array, basis: Basis) -> NewtonSteps:
    """Solve (k, columns, columns) Hessians for (k, columns) scores, singular ones included."""
    is_solved, steps, is_empty = eliminate_levels(hessians, scores)
    if not is_solved.any():
        return _steps_by_factorising(hessians, scores, basis)
    is_singular = is_empty.sum(axis=1) > 0
    is_unidentified = is_empty[:, np.isin(basis.kept, basis.changed)].sum(axis=1) > 0
    rest = ~is_solved
    factorised = _steps_by_factorising(hessians[rest], scores[rest], basis)
    steps[rest] = factorised.steps
    is_singular[rest] = factorised.is_singular
    is_unidentified[rest] = factorised.is_unidentified
    return NewtonSteps(steps, is_singular, is_unidentified)


def _steps_by_factorising(hessians: Array, scores: Array, basis: Basis) -> NewtonSteps:
    # Scale to a unit diagonal, so that singularity does not depend on the columns' units.
    diagonal = np.einsum("kii->ki", hessians)
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = hessians / lengths[:, :, None] / lengths[:, None, :]
    is_regular = (diagonal > 0).all(axis=1)
    is_regular[is_regular] = smallest_pivots(scaled[is_regular]) > SMALLEST_PIVOT

    steps = np.zeros_like(scores)
    scaled_scores = (scores / lengths)[is_regular, :, None]
    scaled_steps = np.linalg.solve(scaled[is_regular], scaled_scores)[..., 0]
    steps[is_regular] = scaled_steps / lengths[is_regular]

    is_unidentified = np.zeros(len(scores), bool)
    for problem in np.flatnonzero(~is_regular):
        is_identified = identified_columns(scaled[problem])
        null_space = _null_space(scaled[problem], is_identified)
        is_unidentified[problem] = basis.moves_effects(null_space, 1 / lengths[problem])
        directions = basis.directions_moving_only(is_identified)
        steps[problem] = _step_within(directions, hessians[problem], scores[problem])
    return NewtonSteps(steps, ~is_regular, is_unidentified)


def steps_with_one_hessian(hessian: Array, scores: Array) -> Array | None:
    """Solve one Hessian for (k, columns) scores. None if it is singular."""
    diagonal = np.diag(hessian)
    if not (diagonal > 0).all():
        return None
    lengths = np.sqrt(diagonal)
    scaled = hessian / np.outer(lengths, lengths)
    if not smallest_pivots(scaled[None])[0] > SMALLEST_PIVOT:
        return None
    return np.linalg.solve(scaled, (scores / lengths).T).T / lengths


def smallest_pivots(hessians: Array) -> Array:
    """Each matrix's smallest Cholesky pivot, squared, or 0 if it is not positive definite."""
    try:
        return np.einsum("kii->ki", np.linalg.cholesky(hessians)).min(axis=1) ** 2
    except np.linalg.LinAlgError:
        # numpy does not say which matrix of the stack failed, so search by halves.
        half = len(hessians) // 2
        if half == 0:
            return np.zeros(1)
        first, second = hessians[:half], hessians[half:]
        return np.concatenate([smallest_pivots(first), smallest_pivots(second)])


def _null_space(hessian: Array, is_identified: Array) -> Array:
    """For each unidentified column, a direction that leaves the loss as it is: (those, columns)."""
    identified_rows = hessian[is_identified]
    regressions = np.linalg.solve(
        identified_rows[:, is_identified], identified_rows[:, ~is_identified]
    )
    directions = np.eye(len(hessian))[~is_identified]
    directions[:, is_identified] = -regressions.T
    return directions


def _step_within(directions: Array, hessian: Array, score: Array) -> Array:
    """The Newton step among the combinations of (columns, free) directions."""
    reduced = directions.T @ hessian @ directions
    lengths = np.sqrt(np.abs(np.diag(reduced)))
    scaled_score = directions.T @ score / lengths
    scaled_step = np.linalg.lstsq(reduced / np.outer(lengths, lengths), scaled_score)[0]
    return directions @ (scaled_step / lengths)
