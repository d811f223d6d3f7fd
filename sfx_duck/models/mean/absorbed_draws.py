"""The step of a least-squares draw whose weights cut across absorbed fixed effects.

Fixed effects are absorbed once, under the sample's weights. If a draw gives all rows of a level one
multiplier, as it does for the unit that it is clustered on, the level's effect is unchanged and the
draw is exact. The effects of any other factor, such as the year, are a little out of date.

That is harmless unless the draw leaves out the few clusters that decide a coefficient, as for a
lead that only one state has. The absorbed column is not zero in the other states: it holds minus
that state's share of the year's mean. The draw would take this remnant for information, and divide
noise by it. So in a direction where the draw keeps little of the sample's information, the step
uses the sample's Hessian, as the usual clustered errors do in all directions.
"""

from __future__ import annotations

import numpy as np
import scipy

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Scatter
from sfx_duck.models.basis import Basis
from sfx_duck.models.mean.newton import smallest_pivots
from sfx_duck.sample.resampling.draws import Draws
from sfx_duck.sample.sample import Sample

# A remnant is about 1 / clusters of a column's information, so this serves from five clusters up.
_LEAST_INFORMATION = 0.25
# Level sums below this share of the rows' own size are what absorbing to a tolerance leaves.
_NESTED_SHARE = 1e-6


def hessian_to_fall_back_on(sample: Sample, basis: Basis, draws: Draws) -> Array | None:
    """The sample's Hessian, (columns, columns), or None if the draws are exact without it.

    They are exact if the absorbed outcome still sums to zero in each level under a draw's weights.
    """
    if all(columns == sample.roles.cluster for columns in sample.roles.absorbed):
        return None
    factors = sample.fixed_effects

    def summarise(batch: Batch) -> tuple[Array, float, tuple[Scatter, ...]]:
        z = batch.cached(basis)
        outcomes = draws.weights(batch, slice(1, 2))[0] * batch.y
        by_level = [Scatter(batch.cached(factor), outcomes, (1, factor.size)) for factor in factors]
        return batch.weighted(z) @ z.T, outcomes @ outcomes, tuple(by_level)

    hessian, squares, by_level = sample.rows.sum(summarise)
    level_squares = sum(np.sum(np.asarray(sums) ** 2) for sums in by_level)
    return hessian if level_squares > _NESTED_SHARE**2 * squares else None


def with_lost_directions_restored(hessians: Array, sample_hessian: Array) -> Array:
    """The draws' (k, columns, columns) Hessians, with the sample's where they keep too little.

    With H = L L', the eigenvalues of inverse(L) H_b inverse(L)' are the shares of the sample's
    information that draw b has in each direction. Those that are too small are set to 1.
    """
    identity = np.eye(len(sample_hessian))
    root = np.linalg.cholesky(sample_hessian)
    whitener = scipy.linalg.solve_triangular(root, identity, lower=True)
    relative = whitener @ hessians @ whitener.T
    has_lost = smallest_pivots(relative - _LEAST_INFORMATION * identity) == 0
    restored = hessians.copy()
    for draw in np.flatnonzero(has_lost):
        shares, directions = np.linalg.eigh(relative[draw])
        is_lost = shares < _LEAST_INFORMATION
        lost = root @ directions[:, is_lost]
        restored[draw] += (lost * (1 - shares[is_lost])) @ lost.T
    return restored
