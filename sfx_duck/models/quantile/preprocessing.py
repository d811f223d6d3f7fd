"""Solve quantile regressions on the rows near a guess, with the rest summed into two.

This is the preprocessing of Portnoy and Koenker (1997). The check loss is linear on each side of
the fit, so rows that are sure to lie above it can be replaced by their sum, and likewise those
below. Summing rows can only lower the loss, and changes nothing while their residuals keep one
sign. So a solution under which no summed row has changed sides solves the whole problem.

1. Divide each row's residual from the guess by how far its fit can move. On the *pilot*, a
   subsample in memory, choose a *band* of these scaled residuals that holds a given share of rows.
2. In one pass, collect the *near* rows, which are inside the band, and sum those above and below.
3. Solve that small linear program.
4. In another pass, look for summed rows that have crossed the new fit. If there are none, stop. If
   there are few, move them to the near rows and go back to 3. If there are many, double the share
   and go back to 1.

Several problems share each pass, and one problem covers a block of draws at one tau.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import CappedList
from sfx_duck.errors import ModelError
from sfx_duck.models.basis import Basis, weighted_gram
from sfx_duck.models.grams import Grams
from sfx_duck.models.quantile.interior_point import Program, solve_program
from sfx_duck.sample.resampling.draws import Draws

# From this share of near rows on, summing the others saves too little, and all rows are kept.
_LARGEST_NEAR_SHARE = 0.7
# Crossed rows are "few" if they outnumber the near rows by at most this.
_SPARE_CROSSINGS = 100
# The solver needs about so many numbers for each near row, beside its design.
_WORKING_VALUES_PER_ROW = 20


@dataclass(frozen=True, eq=False)
class ResidualScale:
    """How far each row's fit can move: sqrt(z' inverse(G) z), for the weighted Gram matrix G."""

    basis: Basis
    whitener: Array  # (columns, columns): whitener' whitener = inverse(G)

    @classmethod
    def of(cls, rows: Rows, basis: Basis) -> ResidualScale:
        gram = weighted_gram(rows, basis)
        lengths = np.sqrt(np.diag(gram))
        factor = np.linalg.cholesky(gram / np.outer(lengths, lengths))
        return cls(basis, np.linalg.inv(factor) / lengths)

    def __call__(self, batch: Batch) -> Array:
        """(rows,), never zero. Use it as `batch.cached(scale)`."""
        whitened = self.whitener @ batch.cached(self.basis)
        return np.sqrt(np.einsum("ij,ij->j", whitened, whitened)) + 1e-300


def residuals_from(gamma: Array, batch: Batch, basis: Basis) -> Array:
    """Each row's outcome less its offset and its fit under (columns,) coefficients."""
    return batch.y - batch.offset - gamma @ batch.cached(basis)


@dataclass(frozen=True)
class Problem:
    """A quantile regression at one tau, for a block of draws: by default the sample alone."""

    tau: float
    guess: Array  # (columns,)
    near_share: float  # of the rows, to keep out of the sums
    draws: slice = field(default_factory=lambda: slice(0, 1))
    # The band of scaled residuals, which `Preprocessor` sets from `near_share`.
    band_low: float = -np.inf
    band_high: float = np.inf


@dataclass
class _Reduced:
    """A problem's rows, with the far ones summed."""

    problem: Problem
    near: Batch
    # (draws, 2, columns + 1): the weighted sums above and below, of z and then of the residual.
    far_sums: Array


class _Trial(NamedTuple):
    """The solution of a reduced problem, which has yet to be checked against all rows."""

    problem: Problem
    gamma: Array  # (draws, columns)
    most_crossings: int


class Preprocessor:
    """Runs the steps in the module's docstring, for several problems at once."""

    def __init__(self, scale: ResidualScale, draws: Draws, pilot: Batch) -> None:
        self._scale = scale
        self._pilot = pilot
        self._reducer = _Reducer(scale, draws)

    def solve(self, rows: Rows, problems: Sequence[Problem]) -> list[Array]:
        """Each problem's exact solutions on `rows`, as (draws, columns)."""
        solutions: dict[int, Array] = {}
        unsolved = dict(enumerate(problems))
        while unsolved:
            banded = list(rows.workers.map(self._with_band, list(unsolved.values())))
            attempts = self._solve_in_bands(rows, banded)
            to_widen = {}
            for (number, problem), solution in zip(unsolved.items(), attempts, strict=True):
                if solution is None:
                    to_widen[number] = replace(problem, near_share=2 * problem.near_share)
                else:
                    solutions[number] = solution
            unsolved = to_widen
        return [solutions[number] for number in range(len(problems))]

    def _with_band(self, problem: Problem) -> Problem:
        """Centre the band on the tau-th quantile of the pilot's scaled residuals."""
        pilot, scale = self._pilot, self._scale
        if problem.near_share >= _LARGEST_NEAR_SHARE or not pilot.weight.any():
            return problem
        scaled = residuals_from(problem.guess, pilot, scale.basis) / pilot.cached(scale)
        order = np.argsort(scaled)
        cumulative_weight = np.cumsum(pilot.weight[order])
        centre = np.searchsorted(cumulative_weight, problem.tau * cumulative_weight[-1])
        half_width = int(problem.near_share * pilot.size / 2) + 2  # in rows

        first, last = centre - half_width, centre + half_width
        low = scaled[order[first]] if first >= 0 else -np.inf
        high = scaled[order[last]] if last < pilot.size else np.inf
        # The band must hold the guess itself, so that each sum's residuals have one sign.
        return replace(problem, band_low=min(low, 0), band_high=max(high, 0))

    def _solve_in_bands(self, rows: Rows, problems: list[Problem]) -> list[Array | None]:
        """Each problem's solutions, or None if its band was too narrow."""
        reducer = self._reducer
        unsolved = dict(enumerate(self._reduce(rows, problems)))
        solutions: list[Array | None] = [None] * len(problems)
        while unsolved:
            trials = list(rows.workers.map(reducer.solve, list(unsolved.values())))
            crossings = rows.scan(reducer.crossed_rows, trials)
            to_repeat = {}
            for number, trial, crossed in zip(unsolved, trials, crossings, strict=True):
                if crossed.items is None:
                    continue  # too many rows crossed
                reduced = unsolved[number]
                if reducer.move_to_near(reduced, Batch.join(crossed.items)):
                    to_repeat[number] = reduced
                else:
                    solutions[number] = trial.gamma
            unsolved = to_repeat
        return solutions

    def _reduce(self, rows: Rows, problems: list[Problem]) -> list[_Reduced]:
        reduced = []
        splits = rows.scan(self._reducer.split, problems)
        for problem, (near, far_sums) in zip(problems, splits, strict=True):
            if near.items is None:
                raise ModelError(
                    f"More than {near.cap:,} rows lie on or next to the fit at tau = "
                    f"{problem.tau:g}, as when many share one outcome. Choose taus away from that "
                    "value, or a mean model."
                )
            reduced.append(_Reduced(problem, Batch.join(near.items), far_sums))
        return reduced


class _Sides(NamedTuple):
    """Where a batch's rows lie, relative to a problem's guess and band. Each is (rows,)."""

    residuals: Array
    is_above: Array
    is_below: Array


@dataclass(frozen=True)
class _Reducer:
    """The work on a single problem. It holds no rows, so it may be sent to another machine."""

    scale: ResidualScale
    draws: Draws

    def split(self, batch: Batch, problem: Problem) -> tuple[CappedList, Array]:
        """The batch's near rows, and the sums of its far ones."""
        sides = self._sides(batch, problem)
        near = batch.take(~(sides.is_above | sides.is_below))
        most_rows = limits.QUANTILE_FIT_VALUES // (self.scale.basis.size + _WORKING_VALUES_PER_ROW)
        return CappedList.of(near, near.size, most_rows), self._far_sums(batch, problem, sides)

    def solve(self, reduced: _Reduced) -> _Trial:
        """Regress the residuals from the guess, which gives the correction to it."""
        problem, near, basis = reduced.problem, reduced.near, self.scale.basis
        z = near.cached(basis)
        program = Program(
            x=z,
            y=residuals_from(problem.guess, near, basis),
            weights=self.draws.weights(near, problem.draws),
            summed_x=reduced.far_sums[..., :-1],
            summed_y=reduced.far_sums[..., -1],
            grams=Grams(z),
        )
        gamma = problem.guess + solve_program(program, problem.tau)
        return _Trial(problem, gamma, most_crossings=near.size + _SPARE_CROSSINGS)

    def crossed_rows(self, batch: Batch, trial: _Trial) -> CappedList:
        """The rows outside the band that are on the other side of the fit in any draw."""
        problem = trial.problem
        residuals, is_above, is_below = self._sides(batch, problem)
        fit_moves = (trial.gamma - problem.guess) @ batch.cached(self.scale.basis)
        # A row cannot cross in a draw that leaves it out.
        fit_moves = np.where(self.draws.weights(batch, problem.draws) > 0, fit_moves, residuals)
        fell_below = is_above & (residuals < fit_moves.max(axis=0))
        rose_above = is_below & (residuals > fit_moves.min(axis=0))
        has_crossed = fell_below | rose_above
        return CappedList.of(batch.take(has_crossed), int(has_crossed.sum()), trial.most_crossings)

    def move_to_near(self, reduced: _Reduced, crossed: Batch) -> bool:
        """Take these rows out of the sums, in place. Returns whether any was still in them."""
        still_summed = crossed.take(~np.isin(crossed.columns[KEY], reduced.near.columns[KEY]))
        if not still_summed.size:
            return False
        sides = self._sides(still_summed, reduced.problem)
        reduced.far_sums = reduced.far_sums - self._far_sums(still_summed, reduced.problem, sides)
        reduced.near = Batch.join([reduced.near, still_summed])
        return True

    def _sides(self, batch: Batch, problem: Problem) -> _Sides:
        residuals = residuals_from(problem.guess, batch, self.scale.basis)
        scaled = residuals / batch.cached(self.scale)
        return _Sides(residuals, scaled > problem.band_high, scaled < problem.band_low)

    def _far_sums(self, batch: Batch, problem: Problem, sides: _Sides) -> Array:
        weights = self.draws.weights(batch, problem.draws)
        z = batch.cached(self.scale.basis)
        by_side = []
        for is_on_side in (sides.is_above, sides.is_below):
            masked = weights * is_on_side
            by_side.append(np.column_stack([masked @ z.T, masked @ sides.residuals]))
        return np.stack(by_side, axis=1)
