"""Fit quantile regressions to the sample, and refit them exactly in every draw.

For each tau, `gamma` minimises sum_i w_i * r_i * (tau - 1{r_i < 0}), with the residuals
r_i = y_i - offset_i - z_i'gamma. Every solution is exact for all rows, but the solver works only on
those near a guess, so this module's job is to find good guesses: the fit on a smaller subsample,
the fit at the next tau or, for a draw, the sample's fit. The *pilot* is a random subsample that is
held in memory. On a small table it has all rows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.models.basis import Basis
from sfx_duck.models.quantile.preprocessing import Preprocessor, Problem, ResidualScale
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# The first subsample has at least so many rows, in all and for each column.
_FIRST_ROWS = 2000
_FIRST_ROWS_PER_COLUMN = 100
_GROWTH = 12  # each subsample is this many times the one before
# One tau's fit is a good guess for the next if they are at most this far apart.
_CLOSE_TAUS = 0.03
_TAUS_PER_PASS = 10
_DRAW_BLOCKS_PER_PASS = 32
_DRAW_BLOCK_VALUES = 1 << 15  # draws times near rows that are solved together


@dataclass(frozen=True)
class QuantileFit:
    """The sample's fit, with what its draws need."""

    taus: Sequence[float]
    gamma: Array  # (taus, columns)
    basis: Basis
    scale: ResidualScale
    pilot: Batch


def fit_quantiles(sample: Sample, basis: Basis, draws: Draws, taus: Sequence[float]) -> QuantileFit:
    """Fit every tau on the pilot, and from there on all rows."""
    pilot_rows = sample.pilot()
    pilot = pilot_rows.single_batch
    assert pilot is not None
    scale = ResidualScale.of(sample.rows, basis)
    fitter = _Fitter(Preprocessor(scale, draws, pilot), basis.size)

    # Progress counts one step for each tau on the pilot, and two for each on all rows.
    is_subsample = sample.pilot_rate < 1
    steps = 3 * len(taus) if is_subsample else len(taus)
    with sample.workers.progress_stage("Fitting quantiles", steps, counts_passes=False):
        gamma = fitter.fit_in_memory(pilot_rows, pilot.size, taus)
        if is_subsample:
            gamma = fitter.grow(sample.rows, sample.totals.staged_rows, taus, gamma, pilot.size)
            sample.workers.step(2 * len(taus))
    return QuantileFit(taus, gamma, basis, scale, pilot)


def _crossing_share(tau: float, columns: int, rows: float) -> float:
    """The share of rows that may change sides when a fit on `rows` rows is off by chance."""
    return 6 * math.sqrt(tau * (1 - tau) * columns / rows) + 2 * columns / rows


class _Fitter:
    """Fits under the sampling weights. Each method returns (taus, columns) coefficients."""

    def __init__(self, preprocessor: Preprocessor, columns: int) -> None:
        self._preprocessor = preprocessor
        self._columns = columns

    def fit_in_memory(self, rows: Rows, row_count: int, taus: Sequence[float]) -> Array:
        """For rows on which a pass is cheap, so that the taus can follow one another."""
        if len(taus) > 1 and np.diff(taus).max() <= _CLOSE_TAUS:
            return self._fit_from_middle_outwards(rows, row_count, taus)
        gamma = self._fit_without_guess(rows, row_count, taus)
        rows.workers.step(len(taus))
        return gamma

    def grow(
        self, rows: Rows, row_count: int, taus: Sequence[float], gamma: Array, fitted_rows: int
    ) -> Array:
        """From `gamma`, fitted on `fitted_rows` rows, through ever larger subsamples to all."""
        while fitted_rows < row_count:
            problems = []
            for tau, guess in zip(taus, gamma, strict=True):
                near_share = _crossing_share(tau, self._columns, fitted_rows)
                problems.append(Problem(tau, guess, near_share))
            fitted_rows *= _GROWTH
            if 2 * fitted_rows > row_count:  # a subsample of over half would save little
                return self._solve(rows, problems)
            gamma = self._solve(_subsample(rows, fitted_rows / row_count), problems)
        return gamma

    def _fit_from_middle_outwards(self, rows: Rows, row_count: int, taus: Sequence[float]) -> Array:
        """Each tau starts from its neighbour on the middle's side. The two sides share passes."""
        middle = len(taus) // 2
        gamma = np.zeros((len(taus), self._columns))
        gamma[middle] = self._fit_without_guess(rows, row_count, [taus[middle]])[0]
        for distance in range(1, middle + 1):
            lower, upper = middle - distance, middle + distance
            neighbours = {lower: lower + 1}
            if upper < len(taus):
                neighbours[upper] = upper - 1
            problems = []
            for position, neighbour in neighbours.items():
                tau = taus[position]
                between_fits = abs(tau - taus[neighbour])  # the share of rows that must cross
                near_share = 2 * between_fits + _crossing_share(tau, self._columns, row_count) / 2
                problems.append(Problem(tau, gamma[neighbour], near_share))
            gamma[list(neighbours)] = self._solve(rows, problems)
            rows.workers.step(len(problems))
        return gamma

    def _fit_without_guess(self, rows: Rows, row_count: int, taus: Sequence[float]) -> Array:
        """Solve a first subsample whole, and grow from there."""
        first_rows = min(row_count, max(_FIRST_ROWS, _FIRST_ROWS_PER_COLUMN * self._columns))
        problems = [Problem(tau, np.zeros(self._columns), near_share=1.0) for tau in taus]
        if row_count < 2 * first_rows:
            return self._solve(rows, problems)
        gamma = self._solve(_subsample(rows, first_rows / row_count), problems)
        return self.grow(rows, row_count, taus, gamma, first_rows)

    def _solve(self, rows: Rows, problems: list[Problem]) -> Array:
        solutions = []
        for block in blocks(len(problems), 1, values=_TAUS_PER_PASS):
            solutions.extend(self._preprocessor.solve(rows, problems[block]))
        return np.concatenate(solutions)


def _subsample(rows: Rows, share: float) -> Rows:
    """About this share of the rows: those with the lowest random keys, so that subsamples nest."""
    # Keys are uniform up to 1, but a pilot holds only the lowest of them.
    highest_key = 1.0
    if rows.single_batch is not None:
        highest_key = float(rows.single_batch.random_keys.max())
    limit = share * highest_key
    return rows.where(lambda batch: batch.take(batch.random_keys < limit))


def refit_quantiles(sample: Sample, fit: QuantileFit, draws: Draws) -> Array:
    """The exact fit under each draw's weights, as (draws + 1, taus, columns).

    The sample's fit is the guess for every draw, so only the rows near it enter the program.
    """
    columns = fit.basis.size
    problems, tau_positions = [], []
    for position, tau in enumerate(fit.taus):
        near_share = _crossing_share(tau, columns, sample.totals.rows)
        near_rows = int(min(1, near_share) * sample.totals.staged_rows)
        values_per_draw = near_rows + columns**2 // 8
        for block in blocks(draws.count + 1, values_per_draw, start=1, values=_DRAW_BLOCK_VALUES):
            problems.append(Problem(tau, fit.gamma[position], near_share, draws=block))
            tau_positions.append(position)

    gamma = np.tile(fit.gamma, (draws.count + 1, 1, 1))
    preprocessor = Preprocessor(fit.scale, draws, fit.pilot)
    workers = sample.workers
    with workers.progress_stage(
        "Refitting quantiles in each draw", len(problems), counts_passes=False
    ):
        for together in blocks(len(problems), 1, values=_DRAW_BLOCKS_PER_PASS):
            solutions = preprocessor.solve(sample.rows, problems[together])
            for number, solution in enumerate(solutions, together.start):
                gamma[problems[number].draws, tau_positions[number]] = solution
            workers.step(len(solutions))
    return gamma


def exact_refit_seconds(rows: int, columns: int, taus: Sequence[float], draws: int) -> float:
    """About how long `refit_quantiles` takes on two cores.

    It is a formula and not a timing, so that refit="auto" chooses alike on every machine.
    """
    near_rows = sum(min(1, _crossing_share(tau, columns, rows)) for tau in taus) * rows
    seconds_per_near_row = 1e-6 + 1.5e-9 * columns**2
    seconds_per_tau = rows * 1.5e-8 + columns**3 * 1e-9  # for the passes and the linear systems
    return draws * (near_rows * seconds_per_near_row + len(taus) * seconds_per_tau)
