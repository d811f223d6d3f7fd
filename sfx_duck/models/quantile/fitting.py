"""Fit quantile regressions to the sample, and refit them exactly in every draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.models.basis import Basis, weighted_gram
from sfx_duck.models.quantile.preprocessing import Preprocessor, Problem, Ruler
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

_GROWTH = 12
_NEIGHBOURS = 0.03
_TAUS_PER_PASS = 10


@dataclass(frozen=True)
class QuantileFit:
    ruler: Ruler
    taus: Sequence[float]
    gamma: Array  # (taus, columns)
    pilot: Batch


def near_share(tau: float, columns: int, rows: float) -> float:
    """The share of rows that may change sides when a fit on `rows` rows is off by chance."""
    return 6 * math.sqrt(tau * (1 - tau) * columns / rows) + 2 * columns / rows


def fit_quantiles(sample: Sample, basis: Basis, draws: Draws, taus: Sequence[float]) -> QuantileFit:
    """For each tau, minimise sum_i w_i * r_i * (tau - 1{r_i < 0}), with r_i = y_i - z_i'gamma.

    This is Koenker and Bassett's (1978) estimator, as (taus, columns). Each solution is exact for
    all rows, though found on those near a guess (Portnoy and Koenker, 1997).
    """
    pilot = sample.pilot()
    assert pilot.single_batch is not None
    gram = weighted_gram(sample.rows, basis)
    lengths = np.sqrt(np.diag(gram))
    ruler = Ruler(
        basis, np.linalg.inv(np.linalg.cholesky(gram / np.outer(lengths, lengths))) / lengths
    )
    fitter = _Fitter(Preprocessor(ruler, draws, pilot.single_batch), basis.size, taus)
    is_whole = sample.pilot_rate >= 1
    workers = sample.workers
    with workers.showing("Fitting quantiles", len(taus) * (1 if is_whole else 3), False):
        gamma = fitter.in_memory(pilot, pilot.single_batch.size)
        if not is_whole:
            gamma = fitter.grown(
                sample.rows, sample.totals.staged_rows, gamma, pilot.single_batch.size, taus
            )
            workers.step(2 * len(taus))
    return QuantileFit(ruler, taus, gamma, pilot.single_batch)


class _Fitter:
    def __init__(self, preprocessor: Preprocessor, columns: int, taus: Sequence[float]) -> None:
        self._preprocessor = preprocessor
        self._columns = columns
        self._taus = taus

    def in_memory(self, rows: Rows, count: int) -> Array:
        """From the middle tau outwards, each starting at its neighbour if that is close."""
        taus = self._taus
        if len(taus) == 1 or np.diff(taus).max() > _NEIGHBOURS:
            gamma = self._from_scratch(rows, count, taus)
            rows.workers.step(len(taus))
            return gamma
        middle = len(taus) // 2
        gamma = np.zeros((len(taus), self._columns))
        gamma[middle] = self._from_scratch(rows, count, [taus[middle]])[0]
        for distance in range(1, middle + 1):
            pairs = [(middle + way * distance, middle + way * (distance - 1)) for way in (-1, 1)]
            pairs = [(at, start) for at, start in pairs if at < len(taus)]
            problems = [
                Problem(
                    taus[at],
                    gamma[start],
                    2 * abs(taus[at] - taus[start])
                    + near_share(taus[at], self._columns, count) / 2,
                )
                for at, start in pairs
            ]
            gamma[[at for at, _ in pairs]] = np.concatenate(
                self._preprocessor.solve(rows, problems)
            )
            rows.workers.step(len(pairs))
        return gamma

    def _from_scratch(self, rows: Rows, count: int, taus: Sequence[float]) -> Array:
        seed_rows = min(count, max(2000, 100 * self._columns))
        problems = [Problem(tau, np.zeros(self._columns), 1.0) for tau in taus]
        if count < 2 * seed_rows:
            return self._solved(rows, problems)
        gamma = self._solved(_subsample(rows, seed_rows / count, self._top(rows)), problems)
        return self.grown(rows, count, gamma, seed_rows, taus)

    @staticmethod
    def _top(rows: Rows) -> float:
        """A pilot holds the lowest lottery numbers only, so shares of it are of its highest."""
        return 1.0 if rows.single_batch is None else float(rows.single_batch.random_keys.max())

    def grown(
        self, rows: Rows, count: int, gamma: Array, used: float, taus: Sequence[float]
    ) -> Array:
        """From fits on `used` rows to fits on all, through ever larger subsamples."""
        top = self._top(rows)
        while used < count:
            size = count if used * _GROWTH * 2 > count else used * _GROWTH
            problems = [
                Problem(tau, guess, near_share(tau, self._columns, used))
                for tau, guess in zip(taus, gamma, strict=True)
            ]
            part = rows if size == count else _subsample(rows, size / count, top)
            gamma, used = self._solved(part, problems), size
        return gamma

    def _solved(self, rows: Rows, problems: list[Problem]) -> Array:
        parts = blocks(len(problems), 1, values=_TAUS_PER_PASS)
        return np.concatenate(
            [s for p in parts for s in self._preprocessor.solve(rows, problems[p])]
        )


def _subsample(rows: Rows, share: float, top: float) -> Rows:
    return rows.where(lambda batch: batch.take(batch.random_keys < share * top))


def refit_quantiles(sample: Sample, fit: QuantileFit, draws: Draws) -> Array:
    """The same minimum under each draw's weights, as (draws + 1, taus, columns).

    The sample's fit is the guess for every draw, so only the rows near it enter the program.
    """
    columns, rows = fit.ruler.basis.size, sample.totals.rows
    problems, places = [], []
    for at, tau in enumerate(fit.taus):
        share = near_share(tau, columns, rows)
        width = int(min(1, share) * sample.totals.staged_rows) + columns**2 // 8
        for block in blocks(draws.count + 1, width, start=1, values=1 << 15):
            problems.append(Problem(tau, fit.gamma[at], share, block))
            places.append((block, at))
    gamma = np.tile(fit.gamma, (draws.count + 1, 1, 1))
    preprocessor, workers = Preprocessor(fit.ruler, draws, fit.pilot), sample.workers
    with workers.showing("Refitting quantiles in each draw", len(problems), counts_passes=False):
        for part in blocks(len(problems), 1, values=32):
            solutions = preprocessor.solve(sample.rows, problems[part])
            for place, solution in zip(places[part], solutions, strict=True):
                gamma[place] = solution
            workers.step(len(solutions))
    return gamma


def exact_refit_seconds(rows: int, columns: int, taus: Sequence[float], draws: int) -> float:
    """On two cores. A formula and not a timing, so that `auto` chooses alike on every machine."""
    near = sum(min(1, near_share(tau, columns, rows)) for tau in taus) * rows
    per_row = 1e-6 + 1.5e-9 * columns**2
    return draws * (near * per_row + len(taus) * (rows * 1.5e-8 + columns**3 * 1e-9))
