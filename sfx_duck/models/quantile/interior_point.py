"""Quantile regression's linear program, for many weightings of the same rows at once.

This is the Frisch-Newton method of Portnoy and Koenker (1997), with Mehrotra's corrector. Let X and
y be the design and the outcome, with each row multiplied by its weight. Minimising the check loss
is dual to

    maximise y'a  subject to  X'a = (1 - tau) X'1  and  0 <= a <= 1.

At the optimum `a` is 1 for rows above the fit and 0 for rows below it. Write s = 1 - a, and let `z`
and `v` be the multipliers of a >= 0 and s >= 0. The multipliers of the equality are the
coefficients `beta`, and v - z is the residual y - X beta. The *duality gap* is a'z + s'v.

The method keeps a, s, z and v positive, and takes Newton steps towards a * z = s * v = mu in every
row, for a barrier parameter `mu` that shrinks to zero. A step's direction is a least-squares fit
with the weights q = 1 / (z / a + v / s). Mehrotra first *predicts* with mu = 0, chooses `mu` by how
much of the gap that would close, and then *corrects* for the products that the linearisation left
out. Once the gap is negligible, the solution is moved onto the vertex that it has approached.

The k weightings advance together along the arrays' first axis, and each drops out when it is done.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.errors import ModelError
from sfx_duck.models.grams import Grams

_MOST_ITERATIONS = 200
_GAP_TOLERANCE = 1e-10  # for each row, as a share of the typical residual
_SHARE_OF_WAY_TO_BOUNDARY = 0.9995
# Mehrotra's steps can cycle near the boundary. After so many, take cautious ones: shorter, and
# towards a fixed share of the present `mu`.
_MEHROTRA_ITERATIONS = 40
_CAUTIOUS_LENGTH = 0.9
_CAUTIOUS_CENTRING = 0.3
# The fit passes through a row whose residual is below this share of the typical one.
_INTERPOLATED = 1e-6
_TINY = 1e-300  # stands in for a size of zero

# Every array over the program's rows holds the ordinary rows, and then the two summed ones.
_ORDINARY = slice(None, -2)
_SUMMED = slice(-2, None)


@dataclass(frozen=True)
class Program:
    """The data of k programs. The weighted design X is never formed.

    Each has two more rows, already weighted: the sums of the rows far above and far below the fit.
    """

    x: Array  # (columns, rows)
    y: Array  # (rows,)
    weights: Array  # (k, rows)
    summed_x: Array  # (k, 2, columns)
    summed_y: Array  # (k, 2)
    grams: Grams  # of `x`

    def select(self, is_kept: Array) -> Program:
        """Some of the k programs."""
        return replace(
            self,
            weights=self.weights[is_kept],
            summed_x=self.summed_x[is_kept],
            summed_y=self.summed_y[is_kept],
        )

    def outcome(self) -> Array:
        """The weighted y, as (k, rows + 2)."""
        return np.hstack([self.weights * self.y, self.summed_y])

    def fitted(self, beta: Array) -> Array:
        """X beta for (k, columns) coefficients, as (k, rows + 2)."""
        summed = (self.summed_x @ beta[:, :, None])[..., 0]
        return np.hstack([self.weights * (beta @ self.x), summed])

    def moments(self, values: Array) -> Array:
        """X' values for (k, rows + 2) values, as (k, columns)."""
        ordinary = (values[:, _ORDINARY] * self.weights) @ self.x.T
        summed = (values[:, None, _SUMMED] @ self.summed_x)[:, 0]
        return ordinary + summed

    def normal_matrix(self, q: Array) -> Array:
        """X' diag(q) X for (k, rows + 2) weights, as (k, columns, columns)."""
        summed = (self.summed_x * q[:, _SUMMED, None]).transpose(0, 2, 1) @ self.summed_x
        matrix = self.grams(q[:, _ORDINARY] * self.weights**2) + summed
        # Keep the matrix invertible. A coefficient that no row informs then stays at zero.
        diagonal = _diagonal_view(matrix)
        diagonal *= 1 + 1e-14
        diagonal[diagonal == 0] = 1
        return matrix

    def check_loss(self, beta: Array, tau: float) -> Array:
        residual = self.outcome() - self.fitted(beta)
        return np.sum(residual * (tau - (residual < 0)), axis=1)


class _Direction(NamedTuple):
    """Changes of a, z and v, each (k, rows + 2). That of s is minus that of a."""

    da: Array
    dz: Array
    dv: Array


@dataclass
class _Point:
    """The variables of k programs, each (k, rows + 2) and positive."""

    a: Array
    s: Array
    z: Array
    v: Array

    def select(self, is_kept: Array) -> _Point:
        return _Point(self.a[is_kept], self.s[is_kept], self.z[is_kept], self.v[is_kept])

    def gap(self) -> Array:
        return _row_dots(self.a, self.z) + _row_dots(self.s, self.v)

    def step_lengths(self, direction: _Direction) -> tuple[Array, Array]:
        """The longest steps up to 1 that keep a and s, and z and v, positive. Each is (k, 1)."""
        da, dz, dv = direction
        # The largest share of its value that any variable loses in a whole step.
        primal_loss = np.maximum(-(da / self.a).min(axis=1), (da / self.s).max(axis=1))
        dual_loss = -np.minimum((dz / self.z).min(axis=1), (dv / self.v).min(axis=1))
        allowed = _SHARE_OF_WAY_TO_BOUNDARY
        primal = allowed / np.maximum(primal_loss, allowed)
        dual = allowed / np.maximum(dual_loss, allowed)
        return primal[:, None], dual[:, None]

    def gap_after(self, direction: _Direction) -> Array:
        """The gap that the longest step in this direction would leave."""
        primal, dual = self.step_lengths(direction)
        a_step = primal * direction.da
        at_zero = _row_dots(self.a + a_step, self.z + dual * direction.dz)
        at_one = _row_dots(self.s - a_step, self.v + dual * direction.dv)
        return at_zero + at_one

    def move(self, direction: _Direction, primal: Array, dual: Array) -> None:
        """Take a step of these lengths, in place. It overwrites `direction`."""
        da, dz, dv = direction
        da *= primal
        self.a += da
        self.s -= da
        self.z += dual * dz
        self.v += dual * dv


def solve_program(program: Program, tau: float) -> Array:
    """The coefficients that minimise each weighting's check loss, as (k, columns)."""
    residual = program.outcome()  # at the start, where beta is zero
    typical_residual = _typical_size(residual)
    point = _Point(
        a=np.full(residual.shape, 1 - tau),
        s=np.full(residual.shape, tau),
        z=np.maximum(-residual, 0) + typical_residual,
        v=np.maximum(residual, 0) + typical_residual,
    )
    beta = np.zeros((len(residual), len(program.x)))
    tolerance = _GAP_TOLERANCE * typical_residual[:, 0] * residual.shape[1]

    active = np.arange(len(beta))
    active_program = program
    for iteration in range(_MOST_ITERATIONS):
        is_unsolved = point.gap() > tolerance[active]
        if not is_unsolved.all():
            active = active[is_unsolved]
            active_program = active_program.select(is_unsolved)
            point = point.select(is_unsolved)
        if not len(active):
            return _onto_vertex(program, beta, tau, typical_residual, tolerance)
        is_cautious = iteration >= _MEHROTRA_ITERATIONS
        beta[active] += _take_step(active_program, point, tau, is_cautious)
    raise ModelError(
        f"Quantile regression did not converge at tau = {tau:g}. "
        "Rescale the outcome, or remove nearly collinear terms."
    )


def _typical_size(residual: Array) -> Array:
    """The mean |residual| of the ordinary rows, as (k, 1). It is positive even without any."""
    smallest = 1e-14 * np.abs(residual).max(axis=1, keepdims=True) + _TINY
    ordinary = residual[:, _ORDINARY]
    if ordinary.shape[1] == 0:
        return smallest
    return np.maximum(np.abs(ordinary).mean(axis=1, keepdims=True), smallest)


def _take_step(program: Program, point: _Point, tau: float, is_cautious: bool) -> Array:
    """One iteration. It moves `point` in place, and returns the (k, columns) change of beta."""
    a, s, z, v = point.a, point.s, point.z, point.v
    z_over_a = z / a
    v_over_s = v / s
    residual = v - z
    q = 1 / (z_over_a + v_over_s)
    matrix = program.normal_matrix(q)
    lengths = np.sqrt(_diagonal_view(matrix))
    matrix /= lengths[:, :, None] * lengths[:, None, :]
    # X' times this is how far rounding has taken `a` from the equality, which each step restores.
    a_from_start = a - (1 - tau)

    def regress(target: Array) -> tuple[Array, Array]:
        """The changes of beta and of `a`, from the fit to `target` under the weights q."""
        moments = program.moments(q * target + a_from_start) / lengths
        dbeta = np.linalg.solve(matrix, moments[:, :, None])[..., 0] / lengths
        return dbeta, q * (target - program.fitted(dbeta))

    gap = point.gap()
    mu = gap[:, None] / (2 * a.shape[1])
    if is_cautious:
        z_target = _CAUTIOUS_CENTRING * mu / a
        v_target = _CAUTIOUS_CENTRING * mu / s
    else:
        _, da = regress(residual)
        predictor = _Direction(da, dz=-z - z_over_a * da, dv=v_over_s * da - v)
        mu *= (point.gap_after(predictor) / gap)[:, None] ** 3
        z_target = (mu - da * predictor.dz) / a
        v_target = (mu + da * predictor.dv) / s

    dbeta, da = regress(residual + z_target - v_target)
    direction = _Direction(da, dz=z_target - z - z_over_a * da, dv=v_target - v + v_over_s * da)
    primal, dual = point.step_lengths(direction)
    if is_cautious:
        primal = dual = _CAUTIOUS_LENGTH * np.minimum(primal, dual)
    point.move(direction, primal, dual)
    return dual * dbeta


def _onto_vertex(
    program: Program, beta: Array, tau: float, typical_residual: Array, tolerance: Array
) -> Array:
    """Fit the interpolated rows exactly, so that effects that tie in theory tie in fact.

    A weighting keeps its `beta` if that would raise its loss by more than its `tolerance`.
    """
    residual = program.outcome() - program.fitted(beta)
    weights = np.hstack([program.weights, np.zeros((len(beta), 2))])  # summed rows do not count
    typical_unweighted = typical_residual / np.maximum(weights.mean(axis=1, keepdims=True), _TINY)
    is_interpolated = np.abs(residual) < _INTERPOLATED * typical_unweighted * weights

    # Least squares on the interpolated rows alone, with their weights divided out.
    q = is_interpolated.astype(float) / np.where(weights > 0, weights, 1) ** 2
    matrix = program.normal_matrix(q)
    diagonal = _diagonal_view(matrix)
    diagonal *= 1 + 1e-12  # there may be fewer such rows than coefficients
    moments = program.moments(q * residual)
    vertex = beta + np.linalg.solve(matrix, moments[:, :, None])[..., 0]

    is_no_worse = program.check_loss(vertex, tau) <= program.check_loss(beta, tau) + tolerance
    return np.where(is_no_worse[:, None], vertex, beta)


def _row_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _diagonal_view(matrices: Array) -> Array:
    """The diagonals of (k, n, n) matrices, as (k, n). Writing to it changes the matrices."""
    return np.einsum("kii->ki", matrices)
