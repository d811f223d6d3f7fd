"""How a mean model's coefficients move when each PSU is left out, by one Newton step.

Let s_g and H_g be PSU g's score and Hessian at the fit, and H the sum of the H_g. Without g the
coefficients move by -inverse(H - H_g) @ s_g, which is exact under least squares. For a single row
of leverage h that is -inverse(H) @ s_g / (1 - h), and needs no H_g. Buckets of rows, and PSUs
whose Hessians would not fit in memory, add up their rows' moves instead.

Absorbed fixed effects stay as they were fitted, which is exact if each level lies in one PSU.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.design_matrix import DesignMatrix
from sfx_duck.engine.summaries import Scatter
from sfx_duck.models.basis import Basis
from sfx_duck.models.grams import per_psu_grams, totals_per_psu
from sfx_duck.models.mean.families import Family
from sfx_duck.uncertainty.jackknife import Jackknife

_MOST_HESSIAN_VALUES = 8_000_000  # over all PSUs
# A direction with less than this share of the largest curvature is flat, as under separation.
_FLAT_CURVATURE = 1e-11
# A PSU that leaves less than this share of a direction's curvature decides it alone. The rest
# then say nothing of that direction, and the coefficients do not move in it.
_UNIDENTIFIED_SHARE = 1e-8


class RowFit(NamedTuple):
    """A batch at the sample's fit. Scores and curvatures are unweighted, and in `eta`."""

    z: DesignMatrix
    score: Array  # (rows,)
    curvature: Array  # (rows,)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """Evaluates batches of `FittedSample.within`. It may be sent to another machine."""

    family: Family
    basis: Basis
    beta: Array  # (design columns,)

    @classmethod
    def of(cls, fitted: FittedSample) -> FittedRows:
        family = fitted.effects.estimand.link
        assert isinstance(family, Family)
        return cls(family, fitted.basis, fitted.effects.beta[0, 0])

    def __call__(self, batch: Batch) -> RowFit:
        losses = self.family.losses(batch.y, self.beta @ batch.design + batch.offset, observed=True)
        # A row without weight may be fitted infinitely badly, and 0 * inf is NaN.
        has_weight = batch.weight > 0
        return RowFit(
            self.basis.design(batch),
            np.where(has_weight, losses.score, 0.0),
            np.where(has_weight, losses.curvature, 0.0),
        )


@dataclass(frozen=True)
class LeftOutFits:
    steps: Array  # (design columns, psus): each replicate's coefficients less the sample's
    whitener: Array  # (rank, basis size): whitener' whitener = inverse(H)


def leave_out_psus(fitted: FittedSample, jackknife: Jackknife) -> LeftOutFits:
    """It takes one pass with a Hessian for each PSU, and two without."""
    roles = fitted.sample.roles
    has_room = fitted.draws.psus * fitted.basis.size**2 <= _MOST_HESSIAN_VALUES
    if has_room and (roles.cluster or jackknife.strata is not None):
        whitened_steps, whitener = _steps_by_psu_hessians(fitted, jackknife)
    else:
        whitened_steps, whitener = _steps_by_leverage(fitted, jackknife)
    return LeftOutFits(fitted.basis.beta(whitened_steps.T @ whitener).T, whitener)


def _steps_by_psu_hessians(fitted: FittedSample, jackknife: Jackknife) -> tuple[Array, Array]:
    """The (rank, psus) steps in coordinates where H is the identity, and the whitener."""
    fitted_rows, draws = FittedRows.of(fitted), fitted.draws

    def psu_sums(batch: Batch) -> tuple[Array, Array]:
        z, score, curvature = fitted_rows(batch)
        hessians = per_psu_grams(batch, z.values, batch.weighted(curvature), draws.psus)
        return draws.per_psu(batch, z.values, score), hessians

    scores, hessians = fitted.within.rows.sum(psu_sums)
    whitener = _whitener(hessians.sum(axis=0))
    # The jackknife wants the PSUs last, and `solve` wants them first.
    kept_hessians = jackknife.totals((whitener @ hessians @ whitener.T).T).T
    kept_hessians += _UNIDENTIFIED_SHARE * np.eye(len(whitener))
    kept_scores = jackknife.totals(whitener @ scores).T
    return np.linalg.solve(kept_hessians, kept_scores[:, :, None])[:, :, 0].T, whitener


def _steps_by_leverage(fitted: FittedSample, jackknife: Jackknife) -> tuple[Array, Array]:
    """As `_steps_by_psu_hessians`."""
    fitted_rows, draws = FittedRows.of(fitted), fitted.draws

    def hessian(batch: Batch) -> Array:
        z, _, curvature = fitted_rows(batch)
        return z.gram(batch.weighted(curvature))

    whitener = _whitener(fitted.within.rows.sum(hessian))

    def inflated_scores(batch: Batch) -> Array | Scatter:
        z, score, curvature = fitted_rows(batch)
        whitened = whitener @ z
        distance = np.einsum("ij,ij->j", whitened, whitened)
        kept_share = 1 - distance * batch.weighted(curvature) / batch.count
        kept_share[kept_share < _UNIDENTIFIED_SHARE] = np.inf
        return totals_per_psu(batch, draws, z, score / kept_share)

    scores = np.asarray(fitted.within.rows.sum(inflated_scores))
    return jackknife.changes(whitener @ scores), whitener


def _whitener(hessian: Array) -> Array:
    """(rank, size): it turns the Hessian into the identity, and drops its flat directions."""
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths[lengths == 0] = 1
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(lengths, lengths))
    is_curved = eigenvalues > _FLAT_CURVATURE * eigenvalues[-1]
    return (eigenvectors[:, is_curved] / np.sqrt(eigenvalues[is_curved])).T / lengths
