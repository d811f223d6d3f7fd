"""Quantile regression's linear program, for many weightings of the same rows at once.

The Frisch-Newton method of Portnoy and Koenker (1997), with Mehrotra's corrector. It maximises
`y'a` over `X'a = (1 - tau) X'1`, `0 <= a <= 1`. With `s = 1 - a`, the multipliers of the two
bounds are `z` and `v`, and `v - z` is the residual.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.errors import ModelError
from sfx_duck.models.grams import Grams

_ITERATIONS = 200
_GAP = 1e-10
_TO_BOUNDARY = 0.9995
# Mehrotra's steps can cycle near the boundary. After so many, take short ones towards the centre.
_BOLD_ITERATIONS = 40
_CAUTIOUS_STEP, _CAUTIOUS_CENTRE = 0.9, 0.3


@dataclass(frozen=True)
class Program:
    x: Array  # (columns, rows)
    y: Array
    weights: Array  # (k, rows)
    # Two more rows for each weighting: the sums of the rows far above and far below the fit.
    far_x: Array  # (k, 2, columns)
    far_y: Array  # (k, 2)
    grams: Grams

    def only(self, chosen: Array) -> Program:
        weights, far_x, far_y = self.weights[chosen], self.far_x[chosen], self.far_y[chosen]
        return Program(self.x, self.y, weights, far_x, far_y, self.grams)

    @property
    def outcome(self) -> Array:
        return np.hstack([self.weights * self.y, self.far_y])

    def fitted(self, beta: Array) -> Array:
        return np.hstack([self.weights * (beta @ self.x), (self.far_x @ beta[:, :, None])[..., 0]])

    def moments(self, values: Array) -> Array:
        return (values[:, :-2] * self.weights) @ self.x.T + (values[:, None, -2:] @ self.far_x)[
            :, 0
        ]

    def normal_matrix(self, values: Array) -> Array:
        far = (self.far_x * values[:, -2:, None]).transpose(0, 2, 1) @ self.far_x
        matrix = self.grams(values[:, :-2] * self.weights**2) + far
        # A coefficient that no row informs then stays at zero.
        diagonal = np.einsum("kii->ki", matrix)
        diagonal *= 1 + 1e-14
        diagonal[diagonal == 0] = 1
        return matrix

    def loss(self, beta: Array, tau: float) -> Array:
        residual = self.outcome - self.fitted(beta)
        return np.sum(residual * (tau - (residual < 0)), axis=1)


def solve_program(program: Program, tau: float) -> Array:
    """(k, columns) minimisers of the check loss."""
    residual = program.outcome
    size = np.abs(residual[:, :-2]).mean(axis=1, keepdims=True) if len(program.y) else 0.0
    size = np.maximum(size, 1e-14 * np.abs(residual).max(axis=1, keepdims=True) + 1e-300)
    a, s = np.full(residual.shape, 1 - tau), np.full(residual.shape, tau)
    z, v = np.maximum(-residual, 0) + size, np.maximum(residual, 0) + size
    beta = np.zeros((len(residual), len(program.x)))
    enough = _GAP * size[:, 0] * residual.shape[1]
    active, rest = np.arange(len(beta)), program
    for iteration in range(_ITERATIONS):
        open_gap = _dot(a, z) + _dot(s, v) > enough[active]
        if not open_gap.all():
            active, rest = active[open_gap], rest.only(open_gap)
            a, s, z, v = a[open_gap], s[open_gap], z[open_gap], v[open_gap]
        if not len(active):
            return _onto_vertex(program, beta, tau, size)
        beta[active] += _iterate(rest, a, s, z, v, tau, iteration < _BOLD_ITERATIONS)
    raise ModelError(
        f"Quantile regression did not converge at tau = {tau:g}. "
        "Rescale the outcome, or remove nearly collinear terms."
    )


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _iterate(
    program: Program, a: Array, s: Array, z: Array, v: Array, tau: float, is_bold: bool
) -> Array:
    """Moves a, s, z and v in place, and returns the move of the coefficients."""
    z_a, v_s, residual = z / a, v / s, v - z
    q = 1 / (z_a + v_s)
    matrix = program.normal_matrix(q)
    lengths = np.sqrt(np.einsum("kii->ki", matrix))
    matrix /= lengths[:, :, None] * lengths[:, None, :]
    drift = a - (1 - tau)

    def direction(target: Array) -> tuple[Array, Array]:
        right = program.moments(q * target + drift) / lengths
        move = np.linalg.solve(matrix, right[:, :, None])[..., 0] / lengths
        return move, q * (target - program.fitted(move))

    gap = _dot(a, z) + _dot(s, v)
    centre = gap[:, None] / (2 * a.shape[1])
    if is_bold:
        _, da = direction(residual)
        dz, dv = -z - z_a * da, v_s * da - v
        primal, dual = _lengths(a, s, z, v, da, dz, dv)
        moved = primal * da
        reached = _dot(a + moved, z + dual * dz) + _dot(s - moved, v + dual * dv)
        centre *= (reached / gap)[:, None] ** 3
        for_z, for_v = (centre - da * dz) / a, (centre + da * dv) / s
    else:
        for_z, for_v = _CAUTIOUS_CENTRE * centre / a, _CAUTIOUS_CENTRE * centre / s
    move, da = direction(residual + for_z - for_v)
    dz, dv = for_z - z - z_a * da, for_v - v + v_s * da
    primal, dual = _lengths(a, s, z, v, da, dz, dv)
    if not is_bold:
        primal = dual = _CAUTIOUS_STEP * np.minimum(primal, dual)
    da *= primal
    a += da
    s -= da
    z += dual * dz
    v += dual * dv
    return dual * move


def _lengths(
    a: Array, s: Array, z: Array, v: Array, da: Array, dz: Array, dv: Array
) -> tuple[Array, Array]:
    """The longest steps that stay inside the bounds."""
    primal = np.maximum(-(da / a).min(axis=1), (da / s).max(axis=1))
    dual = -np.minimum((dz / z).min(axis=1), (dv / v).min(axis=1))
    first, second = (_TO_BOUNDARY / np.maximum(rate, _TO_BOUNDARY) for rate in (primal, dual))
    return first[:, None], second[:, None]


def _onto_vertex(program: Program, beta: Array, tau: float, size: Array) -> Array:
    """Fit the interpolated rows exactly, so that effects that tie in theory tie in fact."""
    residual = program.outcome - program.fitted(beta)
    weights = np.hstack([program.weights, np.zeros((len(beta), 2))])
    per_weight = size / np.maximum(weights.mean(axis=1, keepdims=True), 1e-300)
    touching = (np.abs(residual) < 1e-6 * per_weight * weights) / np.where(
        weights > 0, weights, 1
    ) ** 2
    matrix = program.normal_matrix(touching)
    np.einsum("kii->ki", matrix)[:] *= 1 + 1e-12
    right = program.moments(touching * residual)
    exact = beta + np.linalg.solve(matrix, right[:, :, None])[..., 0]
    slack = _GAP * size[:, 0] * residual.shape[1]
    return np.where(
        (program.loss(exact, tau) <= program.loss(beta, tau) + slack)[:, None], exact, beta
    )
