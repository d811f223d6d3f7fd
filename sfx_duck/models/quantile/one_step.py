"""`refit="linear"` for quantile regression: the one-step score bootstrap.

At each tau, let r_i be row i's residual from the sample's fit `gamma`. Draw b has the score
S_b = sum_i w_bi * z_i * (tau - 1{r_i < 0}), with its weights scaled to the sample's total, and

    gamma_b = gamma + inverse(J) @ (S_b - S_0).

The check loss has no second derivative, so J is Powell's estimate, sum_i w_i * f_i * z_i z_i',
where f_i is a kernel estimate of the density of row i's residual at zero. The kernel is
Epanechnikov's, and holds a share of the residuals that follows Hall and Sheather's rule. A rare
level has too few rows inside it, so each f_i is shrunk towards the average density, the more so the
fewer rows are like row i.

One pass gives J and the scores of each PSU (what a draw resamples: a row, a cluster or a bucket of
them), however many draws there are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import listing
from sfx_duck.models.quantile.fitting import QuantileFit
from sfx_duck.models.quantile.preprocessing import ResidualScale, residuals_from
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# A row's kernel density counts half where this many rows like it fall inside the kernel.
_PRIOR_ROWS = 10
# The bandwidth is this many times Hall and Sheather's, but at most this share of the nearer tail.
_WIDENING = 2.0
_LARGEST_TAIL_SHARE = 0.8
# A row is on the fit if its residual is below this share of the outcome's mean deviation.
_ROUNDING = 1e-9
# Warn if the rows have at most this many distinct effects at a tau.
_FEW_EFFECTS = 50
_SCORE_VALUES_PER_PASS = 4_000_000
_TINY = 1e-300  # stands in for a size of zero


@dataclass(frozen=True)
class _Kernel:
    """The kernel at one tau, about that tau's fit."""

    tau: float
    gamma: Array  # (columns,)
    half_width: float  # in the outcome's units
    share: float  # of the rows that are inside it
    rounding: float  # a residual this small is zero


class _Sums(NamedTuple):
    """What a pass adds up for one tau."""

    scores: Array  # (columns, psus)
    weights: Array  # (1, psus)
    jacobian: Array  # (columns, columns): J
    rows_on_fit: Array


def one_step_draws(sample: Sample, fit: QuantileFit, draws: Draws) -> tuple[Array, Notes]:
    """The coefficients of every draw, as (draws + 1, taus, columns), and warnings about them."""
    scale, columns, rows = fit.scale, fit.basis.size, sample.totals.rows
    rounding = _ROUNDING * float(np.abs(fit.pilot.y - np.median(fit.pilot.y)).mean())
    kernels = [_choose_kernel(fit, position, rows, rounding) for position in range(len(fit.taus))]

    def batch_sums(batch: Batch, kernel: _Kernel) -> _Sums:
        return _sum_batch(batch, kernel, scale, draws)

    gamma = np.tile(fit.gamma, (draws.count + 1, 1, 1))
    # With a continuous outcome the fit passes through as many rows as it has columns.
    most_rows_on_fit = 3 * columns + np.sqrt(rows)
    tied_taus = []
    tau_blocks = blocks(len(kernels), columns * draws.psus, values=_SCORE_VALUES_PER_PASS)
    with sample.workers.progress_stage("Drawing", len(tau_blocks)):
        for block in tau_blocks:
            sums_by_tau = sample.rows.scan(batch_sums, kernels[block])
            for position, sums in enumerate(sums_by_tau, block.start):
                gamma[:, position] += _steps(sums, draws)
                if sums.rows_on_fit > most_rows_on_fit:
                    tied_taus.append(fit.taus[position])
    return gamma, _warnings(fit.pilot, tied_taus)


def _choose_kernel(fit: QuantileFit, position: int, rows: int, rounding: float) -> _Kernel:
    """The kernel for the tau at this position. Its width comes from the pilot, a subsample."""
    tau, gamma, pilot = fit.taus[position], fit.gamma[position], fit.pilot
    bandwidth = _WIDENING * _hall_sheather_bandwidth(tau, rows)
    share = 2 * min(bandwidth, _LARGEST_TAIL_SHARE * min(tau, 1 - tau))
    distances = np.abs(residuals_from(gamma, pilot, fit.basis))
    is_off_fit = (distances > rounding) & (pilot.weight > 0)
    if not is_off_fit.any():
        return _Kernel(tau, gamma, rounding + _TINY, share, rounding)
    half_width = np.quantile(
        distances[is_off_fit], share, weights=pilot.weight[is_off_fit], method="inverted_cdf"
    )
    return _Kernel(tau, gamma, float(half_width), share, rounding)


def _hall_sheather_bandwidth(tau: float, rows: int) -> float:
    """A distance on the scale of tau, for 95% intervals."""
    normal_quantile = special.ndtri(tau)
    density = np.exp(-(normal_quantile**2) / 2) / np.sqrt(2 * np.pi)
    return (1.96**2 * 1.5 * density**2 / (2 * normal_quantile**2 + 1) / rows) ** (1 / 3)


def _sum_batch(batch: Batch, kernel: _Kernel, scale: ResidualScale, draws: Draws) -> _Sums:
    z = batch.cached(scale.basis)
    residuals = residuals_from(kernel.gamma, batch, scale.basis)
    is_on_fit = np.abs(residuals) <= kernel.rounding

    epanechnikov = np.maximum(1 - (residuals / kernel.half_width) ** 2, 0)
    density = 0.75 / kernel.half_width * epanechnikov
    density[is_on_fit] = 0  # the fit passes through these rows by construction, not by density

    # About 1 / leverage rows are like a given row, and the kernel holds its share of them.
    leverage = batch.cached(scale) ** 2 * batch.weight / batch.count
    similar_rows = kernel.share / (leverage + _TINY)
    trust = similar_rows / (similar_rows + _PRIOR_ROWS)
    shrunk_density = trust * density + (1 - trust) * kernel.share / (2 * kernel.half_width)

    row_scores = np.where(is_on_fit, 0, kernel.tau - (residuals < 0))
    return _Sums(
        scores=draws.per_psu(batch, z * row_scores),
        weights=draws.per_psu(batch, np.ones((1, batch.size))),
        jacobian=(z * (batch.weight * shrunk_density)) @ z.T,
        rows_on_fit=np.array(batch.count[is_on_fit].sum()),
    )


def _steps(sums: _Sums, draws: Draws) -> Array:
    """inverse(J) @ (S_b - S_0) for every draw, as (draws + 1, columns)."""
    scores = draws.combine(sums.scores)
    weights = draws.combine(sums.weights)
    score_changes = scores * weights[0] / weights - scores[0]
    # Solve with a unit diagonal, so that the columns' units do not matter.
    lengths = np.sqrt(np.diag(sums.jacobian))
    scaled_jacobian = sums.jacobian / np.outer(lengths, lengths)
    return np.linalg.solve(scaled_jacobian, (score_changes / lengths).T).T / lengths


def _warnings(pilot: Batch, tied_taus: list[float]) -> Notes:
    notes = []
    # Under arbitrary coefficients, effects differ wherever the rows' changes of design differ.
    arbitrary_beta = np.cos(np.arange(len(pilot.change)))
    if len(np.unique(arbitrary_beta @ pilot.change)) <= _FEW_EFFECTS:
        notes.append(
            warning(
                "The effects take few values, and one step cannot follow how their quantiles jump, "
                "so draws of the affected groups are rough. Check their errors with refit='exact'."
            )
        )
    if tied_taus:
        notes.append(
            warning(
                f"Many outcomes lie exactly on the fit at tau {listing(tied_taus)}. The one-step "
                "bootstrap assumes a continuous outcome, so check the errors with refit='exact'."
            )
        )
    return tuple(notes)
