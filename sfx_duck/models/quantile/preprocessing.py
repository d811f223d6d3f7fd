"""Solve quantile regressions on the rows near a guess, with the rest summed into two.

Summing rows can only lower the loss, and changes nothing while their residuals keep one sign.
So a solution under which no summed row has changed sides solves the whole problem.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import CappedList
from sfx_duck.errors import ModelError
from sfx_duck.models.basis import Basis
from sfx_duck.models.grams import Grams
from sfx_duck.models.quantile.interior_point import Program, solve_program
from sfx_duck.sample.resampling.draws import Draws


@dataclass(frozen=True, eq=False)
class Ruler:
    """Residuals in units of how far each row's fit can move."""

    basis: Basis
    whitener: Array

    def __call__(self, batch: Batch) -> Array:
        whitened = self.whitener @ batch.cached(self.basis)
        return np.sqrt(np.einsum("ij,ij->j", whitened, whitened)) + 1e-300

    def residuals(self, batch: Batch, gamma: Array) -> Array:
        return batch.y - batch.offset - gamma @ batch.cached(self.basis)


@dataclass(frozen=True)
class Problem:
    tau: float
    guess: Array
    share: float  # of the rows, to keep near the guess
    draws: slice = field(default_factory=lambda: slice(0, 1))
    band: tuple[float, float] = (-np.inf, np.inf)


@dataclass
class _Reduced:
    near: Batch
    far: Array  # (draws, 2, columns + 1): sums above and below, the residual last


class Preprocessor:
    def __init__(self, ruler: Ruler, draws: Draws, pilot: Batch) -> None:
        self._ruler = ruler
        self._draws = draws
        self._pilot = pilot

    def solve(self, rows: Rows, problems: list[Problem]) -> list[Array]:
        """Each problem's (draws, columns) solutions."""
        solutions: list[Array] = [np.zeros(0)] * len(problems)
        waiting = dict(enumerate(problems))
        while waiting:
            banded = list(rows.workers.map(self._banded, list(waiting.values())))
            found = self._attempt(rows, banded)
            for (at, problem), solution in zip(list(waiting.items()), found, strict=True):
                if solution is None:
                    waiting[at] = replace(problem, share=2 * problem.share)
                else:
                    solutions[at] = solution
                    del waiting[at]
        return solutions

    def _banded(self, problem: Problem) -> Problem:
        pilot, ruler = self._pilot, self._ruler
        if problem.share >= 0.7 or not pilot.weight.any():
            return problem
        scaled = ruler.residuals(pilot, problem.guess) / pilot.cached(ruler)
        order = np.argsort(scaled)
        below = np.cumsum(pilot.weight[order])
        centre = np.searchsorted(below, problem.tau * below[-1])
        reach = int(problem.share * pilot.size / 2) + 2
        padded = np.concatenate([[-np.inf], scaled[order], [np.inf]])
        low, high = padded[np.clip([centre + 1 - reach, centre + 1 + reach], 0, pilot.size + 1)]
        return replace(problem, band=(min(low, 0), max(high, 0)))

    def _attempt(self, rows: Rows, problems: list[Problem]) -> list[Array | None]:
        """None for a problem whose band was too narrow."""
        split = _Split(self._ruler, self._draws)
        reduced = [
            _Reduced(_joined(near, problem), far)
            for problem, (near, far) in zip(
                problems, rows.scan(split.reduce, problems), strict=True
            )
        ]
        found: list[Array | None] = [None] * len(problems)
        active = list(range(len(problems)))
        while active:
            trials = list(
                rows.workers.map(lambda at: split.solve(problems[at], reduced[at]), active)
            )
            checks = [
                (problems[at], trial, reduced[at].near.size)
                for at, trial in zip(active, trials, strict=True)
            ]
            again = []
            for at, trial, crossed in zip(
                active, trials, rows.scan(split.crossed, checks), strict=True
            ):
                if crossed.items is None:
                    continue
                if split.bring_near(problems[at], reduced[at], Batch.join(crossed.items)):
                    again.append(at)
                else:
                    found[at] = trial
            active = again
        return found


def _joined(near: CappedList, problem: Problem) -> Batch:
    if near.items is None:
        raise ModelError(
            f"More than {near.cap:,} rows lie on or next to the fit at tau = {problem.tau:g}, as "
            "when many share one outcome. Choose taus away from that value, or a mean model."
        )
    return Batch.join(near.items)


@dataclass(frozen=True)
class _Split:
    ruler: Ruler
    draws: Draws

    def _sides(self, batch: Batch, problem: Problem) -> tuple[Array, Array]:
        """Residuals from the guess, and flags for the rows far above and far below it."""
        residuals = self.ruler.residuals(batch, problem.guess)
        scaled = residuals / batch.cached(self.ruler)
        return residuals, np.stack([scaled > problem.band[1], scaled < problem.band[0]])

    def _far_sums(self, batch: Batch, problem: Problem, residuals: Array, sides: Array) -> Array:
        weights = self.draws.weights(batch, problem.draws)
        z = batch.cached(self.ruler.basis)
        sums = [np.column_stack([w @ z.T, w @ residuals]) for w in (weights * s for s in sides)]
        return np.stack(sums, axis=1)

    def reduce(self, batch: Batch, problem: Problem) -> tuple[CappedList, Array]:
        residuals, sides = self._sides(batch, problem)
        near = batch.take(~(sides[0] | sides[1]))
        cap = limits.QUANTILE_FIT_VALUES // (self.ruler.basis.size + 20)
        return CappedList.of(near, near.size, cap), self._far_sums(batch, problem, residuals, sides)

    def solve(self, problem: Problem, reduced: _Reduced) -> Array:
        near, far = reduced.near, reduced.far
        z = near.cached(self.ruler.basis)
        residuals = self.ruler.residuals(near, problem.guess)
        weights = self.draws.weights(near, problem.draws)
        program = Program(z, residuals, weights, far[..., :-1], far[..., -1], Grams(z))
        return problem.guess + solve_program(program, problem.tau)

    def crossed(self, batch: Batch, check: tuple[Problem, Array, int]) -> CappedList:
        problem, trial, near = check
        guessed, (above, below) = self._sides(batch, problem)
        moved = (trial - problem.guess) @ batch.cached(self.ruler.basis)
        moved = np.where(self.draws.weights(batch, problem.draws) > 0, moved, guessed)
        wrong = (above & (guessed < moved.max(axis=0))) | (below & (guessed > moved.min(axis=0)))
        return CappedList.of(batch.take(wrong), int(wrong.sum()), near + 100)

    def bring_near(self, problem: Problem, reduced: _Reduced, crossed: Batch) -> bool:
        """Whether any of the rows was still in the sums."""
        new = crossed.take(~np.isin(crossed.columns[KEY], reduced.near.columns[KEY]))
        if new.size:
            reduced.far = reduced.far - self._far_sums(new, problem, *self._sides(new, problem))
            reduced.near = Batch.join([reduced.near, new])
        return new.size > 0
