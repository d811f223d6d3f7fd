"""The regression with one *relative* effect for all, as weighted least squares.

A constant ratio means that the logarithm of the mean is linear in the controls, the dose among
them. Poisson's pseudo-likelihood fits that for any outcome whose mean is positive. With its fitted
mean m, the *working outcome* log(m) + (y - m) / m, regressed under the weights w * m, takes one
more Newton step. The least-squares scores of that regression, w * t * (y - m) net of the controls,
are then those of Poisson's score test. So m need only come from a subsample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import WEIGHT, Batch
from sfx_duck.errors import ModelError

PRECISION = "working precision"  # the column that holds m

_MOST_VALUES = 4_000_000  # rows times terms, beyond which fewer rows are fitted
_FEWEST_ROWS = 20_000
_MOST_STEPS, _MOST_HALVINGS = 30, 20
_TOLERANCE = 1e-7  # of the loss, which is about 1


@dataclass(frozen=True, eq=False)
class ConstantRatio:
    """The fitted mean, in units of the mean outcome. It may be sent to another machine."""

    coefficients: Array  # (terms,): of its logarithm
    bounds: tuple[float, float]  # of that in the fitted rows, beyond which it is not trusted
    unit: float

    @classmethod
    def fit(cls, rows: Batch, matrix: Array, whitener: Array) -> ConstantRatio:
        """`matrix` is (terms, rows), and `whitener` makes its controls orthonormal."""
        shares = rows.weight / rows.weight.sum()
        unit = float(shares @ rows.y)
        if not unit > 0:
            raise ModelError("The mean outcome is not above zero, so it has no ratio.")
        whitener = whitener * np.sqrt(rows.weight.sum())
        design, outcome = whitener @ matrix, rows.y / unit
        # As much as a standard normal prior. It keeps a group without events from running away.
        penalty = shares @ (outcome - 1) ** 2 / rows.effective_rows
        gamma = _fit_poisson(design, outcome, shares, penalty)
        fitted = gamma @ design
        return cls(gamma @ whitener, (float(fitted.min()), float(fitted.max())), unit)

    def working(self, block: Batch, matrix: Array) -> Batch:
        """The block under its working weights. The outcome, last in `matrix`, is overwritten."""
        log_mean = np.clip(self.coefficients @ matrix, *self.bounds)
        mean = np.exp(log_mean)
        matrix[-1] = log_mean + block.y / (self.unit * mean) - 1
        return Batch(block.columns | {WEIGHT: block.weight * mean, PRECISION: mean}, block.layout)


def rows_to_fit(pilot: Batch, terms: int) -> Batch:
    """Those with weight, or a random part of them if they are too many."""
    rows = pilot.take(pilot.weight > 0)
    most = max(_FEWEST_ROWS, _MOST_VALUES // terms)
    if rows.size <= most:
        return rows
    return rows.take(np.sort(np.argpartition(rows.random_keys, most)[:most]))


def _fit_poisson(design: Array, outcome: Array, shares: Array, penalty: float) -> Array:
    """Minimise mean(exp(eta) - y * eta) + penalty * |gamma|^2 / 2, by Newton's method."""

    def loss_at(gamma: Array) -> float:
        eta = gamma @ design
        with np.errstate(over="ignore"):
            return shares @ (np.exp(eta) - outcome * eta) + penalty * gamma @ gamma / 2

    gamma = np.zeros(len(design))
    loss = loss_at(gamma)
    for _ in range(_MOST_STEPS):
        mean = np.exp(gamma @ design)
        score = design @ (shares * (outcome - mean)) - penalty * gamma
        hessian = (design * (shares * mean)) @ design.T + penalty * np.eye(len(design))
        step = np.linalg.solve(hessian, score)
        if step @ score < _TOLERANCE:
            break
        for _ in range(_MOST_HALVINGS):
            new_loss = loss_at(gamma + step)
            if new_loss < loss:
                gamma, loss = gamma + step, new_loss
                break
            step /= 2
    return gamma
