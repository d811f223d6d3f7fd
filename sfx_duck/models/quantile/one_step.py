"""`refit="linear"` for quantile regression: the one-step score bootstrap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import listing
from sfx_duck.models.quantile.fitting import QuantileFit
from sfx_duck.notes import Notes, warning
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# A row's own density counts half where this many rows like it fall inside the kernel.
_PRIOR_ROWS = 10
_WIDENING = 2.0
_FEW_EFFECTS = 50


@dataclass(frozen=True)
class _Kernel:
    tau: float
    gamma: Array
    width: float
    share: float  # of the rows inside it


def quantile_one_step(sample: Sample, fit: QuantileFit, draws: Draws) -> tuple[Array, Notes]:
    """gamma_b(tau) = gamma(tau) + inverse(J) @ (S_b - S_0), as (draws + 1, taus, columns).

    S_b = sum_i w_bi * z_i * (tau - 1{residual_i < 0}), with the draw's weights scaled to the
    sample's total. J = sum_i w_i * f_i * z_i z_i' is Powell's estimate, where f_i is a kernel
    density of the residual at zero.
    """
    ruler, basis = fit.ruler, fit.ruler.basis
    zero = 1e-9 * float(np.abs(fit.pilot.y - np.median(fit.pilot.y)).mean())

    def sums(batch: Batch, kernel: _Kernel) -> tuple[Array, Array, Array, Array]:
        z, residuals = batch.cached(basis), ruler.residuals(batch, kernel.gamma)
        on_fit = np.abs(residuals) <= zero
        # The rows that the fit interpolates are there by construction, not by density.
        density = 0.75 / kernel.width * np.maximum(1 - (residuals / kernel.width) ** 2, 0) * ~on_fit
        # A rare level has too few rows in the kernel, and borrows the average density.
        alike = kernel.share / (batch.cached(ruler) ** 2 * batch.weight / batch.count + 1e-300)
        trust = alike / (alike + _PRIOR_ROWS)
        mass = batch.weight * (trust * density + (1 - trust) * kernel.share / (2 * kernel.width))
        sign = np.where(on_fit, 0, kernel.tau - (residuals < 0))
        ties = np.array(batch.count[on_fit].sum())
        return (
            draws.per_psu(batch, z * sign),
            draws.per_psu(batch, np.ones((1, batch.size))),
            (z * mass) @ z.T,
            ties,
        )

    kernels = [_kernel(fit, at, sample.totals.rows, zero) for at in range(len(fit.taus))]
    gamma = np.tile(fit.gamma, (draws.count + 1, 1, 1))
    tied = []
    parts = blocks(len(kernels), basis.size * draws.psus, values=4_000_000)
    with sample.workers.showing("Drawing", len(parts)):
        for part in parts:
            for at, (scores, weight, jacobian, ties) in enumerate(
                sample.rows.scan(sums, kernels[part]), part.start
            ):
                score, total = draws.combine(scores), draws.combine(weight)
                moved = score * total[0] / total - score[0]
                lengths = np.sqrt(np.diag(jacobian))
                scaled = jacobian / np.outer(lengths, lengths)
                gamma[:, at] += np.linalg.solve(scaled, (moved / lengths).T).T / lengths
                if ties > 3 * basis.size + np.sqrt(sample.totals.rows):
                    tied.append(fit.taus[at])
    notes = []
    if len(np.unique(np.cos(np.arange(len(fit.pilot.change))) @ fit.pilot.change)) <= _FEW_EFFECTS:
        notes.append(
            "The effects take few values, and one step cannot follow how their quantiles jump, so "
            "draws of the affected groups are rough. Check their errors with refit='exact'."
        )
    if tied:
        notes.append(
            f"Many outcomes lie exactly on the fit at tau {listing(tied)}. The one-step bootstrap "
            "assumes a continuous outcome, so check the errors with refit='exact'."
        )
    return gamma, tuple(map(warning, notes))


def _kernel(fit: QuantileFit, at: int, rows: int, zero: float) -> _Kernel:
    """Epanechnikov's kernel, as wide as Hall and Sheather's share of the residuals."""
    tau, pilot = fit.taus[at], fit.pilot
    normal = special.ndtri(tau)
    density = np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
    reach = (1.96**2 * 1.5 * density**2 / (2 * normal**2 + 1) / rows) ** (1 / 3)
    share = 2 * min(_WIDENING * reach, 0.8 * min(tau, 1 - tau))
    distance = np.abs(fit.ruler.residuals(pilot, fit.gamma[at]))
    apart = (distance > zero) & (pilot.weight > 0)
    if not apart.any():
        return _Kernel(tau, fit.gamma[at], zero + 1e-300, share)
    width = np.quantile(distance[apart], share, weights=pilot.weight[apart], method="inverted_cdf")
    return _Kernel(tau, fit.gamma[at], float(width), share)
