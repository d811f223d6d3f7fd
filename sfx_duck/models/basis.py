"""Drop aliased design columns, and choose well-conditioned coordinates for the rest.

`x` is the design as the formula gives it, with coefficients `beta`. Solvers work on
`z = basis(batch)`, with coefficients `gamma`, and `basis.beta(gamma)` converts back. Usually `z` is
just the columns of `x` that were kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.design_matrix import DenseDesign, DesignMatrix, SparseDesign
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import ModelError
from sfx_duck.sample.sample import Sample

# As in R's glm: a column is aliased if the columns before it leave this share of its length.
_ALIAS_TOLERANCE = 1e-11
# Looser, because fixed effects are themselves absorbed to a tolerance only.
_ALIAS_TOLERANCE_AFTER_ABSORPTION = 1e-6
# Cross products square the condition number. Beyond this, orthogonalise the columns first.
_LARGEST_CONDITION = 3e4
# The square of a number outside this range underflows or overflows.
_SMALLEST_SQUARABLE = 1e-140
_LARGEST_SQUARABLE = 1e150
# A change in a coefficient is rounding if it is below this share of what the direction could do.
_ROUNDING = 1e-6
# A matrix with a unit diagonal is singular if a Cholesky pivot, squared, is this small.
SMALLEST_PIVOT = 1e-12


@dataclass(frozen=True, eq=False)
class Basis:
    """The map from the design `x` to the coordinates `z`, which have full rank."""

    design_width: int  # how many columns `x` has
    kept: Array  # (size,): the positions of the design columns that are not aliased
    rotation: Array | None  # (size, size): z = rotation @ x[kept]. If None, z = x[kept].
    aliases: Array  # (dropped, design_width): combinations of columns that are zero in every row
    # (size,): about the largest |z|. So `step * reach` is the most that a step moves any row's fit.
    reach: Array
    changed: Array  # the positions of the design columns that hold `var`

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def dropped(self) -> list[int]:
        """The positions of the design columns that are not kept."""
        return np.setdiff1d(np.arange(self.design_width), self.kept).tolist()

    def __call__(self, batch: Batch) -> Array:
        """`z`, as (size, rows). Use it as `batch.cached(basis)`."""
        return self.design(batch).values

    def design(self, batch: Batch) -> DesignMatrix:
        """`z`, which is sparse if `x` is and need not be rotated."""
        if self.rotation is None and self.size == self.design_width:
            return batch.design
        return batch.cached(self._reduced_design)

    def _reduced_design(self, batch: Batch) -> DesignMatrix:
        kept = batch.design.take_columns(self.kept)
        return kept if self.rotation is None else DenseDesign(self.rotation @ kept)

    def beta(self, gamma: Array) -> Array:
        """(..., size) coefficients of `z` as (..., design_width) of `x`, with 0 where dropped."""
        beta = np.zeros((*gamma.shape[:-1], self.design_width))
        beta[..., self.kept] = gamma if self.rotation is None else gamma @ self.rotation
        return beta

    def moves_effects(self, directions: Array, scales: Array) -> bool:
        """Whether any of these directions of gamma changes a coefficient of a term with `var`.

        `directions` is (k, size), in multiples of each coordinate's entry in `scales`. A direction
        that leaves the fit as it is can change a row's effect in no other way.
        """
        change_by_coordinate = self.beta(np.diag(scales))[:, self.changed]
        lengths = np.abs(directions).max(axis=1, keepdims=True)
        rounding = _ROUNDING * lengths * np.abs(change_by_coordinate).sum(axis=0)
        return bool((np.abs(directions @ change_by_coordinate) > rounding).any())

    def directions_moving_only(self, is_free: Array) -> Array:
        """Orthonormal directions of gamma that change only the free betas, as (size, free)."""
        if self.rotation is None:
            return np.eye(self.size)[:, is_free]
        orthonormal, _ = np.linalg.qr(scipy.linalg.inv(self.rotation).T[:, is_free])
        return orthonormal


def find_basis(sample: Sample, zero_columns: Sequence[int] = ()) -> Basis:
    """Keep, in the formula's order, the columns that earlier ones do not span.

    `zero_columns` are already known to be zero in every row.
    """
    pilot = sample.pilot()
    gram, reach = pilot.sum(_gram_and_reach)
    width = len(gram)
    kept = np.setdiff1d(np.arange(width), zero_columns)
    # If the pilot (a subsample) has full rank, so has the whole sample, and no pass is needed.
    if _is_well_conditioned(gram, kept):
        aliases = np.eye(width)[list(zero_columns)]
        changed = np.array(sample.layout.changed, int)
        return Basis(width, kept, None, aliases, reach.values[kept], changed)
    if pilot.sum(lambda batch: isinstance(batch.design, SparseDesign)):
        return _basis_from_gram(sample) or _basis_from_qr(sample)
    return _basis_from_qr(sample)


def weighted_gram(rows: Rows, basis: Basis) -> Array:
    """sum_i w_i z_i z_i', as (size, size)."""
    return rows.sum(lambda batch: basis.design(batch).gram(batch.weight))


def identified_columns(gram: Array) -> Array:
    """A mask of the columns that earlier ones do not span, by Cholesky's method in their order.

    `gram` has ones on its diagonal, or zeros.
    """
    factor = np.zeros_like(gram)
    for column in range(len(gram)):
        remainder = gram[column, column:] - factor[:column, column] @ factor[:column, column:]
        if remainder[0] > SMALLEST_PIVOT:
            factor[column, column:] = remainder / np.sqrt(remainder[0])
    return np.diag(factor) > 0


def _basis_from_gram(sample: Sample) -> Basis | None:
    """Decide from X'WX over all rows, which keeps a design sparse where QR would not.

    Cross products lose half the digits, so this serves only in clear cases, and gives None in any
    other: the kept columns must be well conditioned, and a pass must confirm each alias.
    """
    gram, reach = sample.rows.sum(_gram_and_reach)
    _refuse_unsquarable(sample.layout.names, reach.values)
    width, lengths = len(gram), np.sqrt(np.diag(gram))
    scales = np.where(lengths > 0, lengths, 1)
    scaled = gram / np.outer(scales, scales)
    is_kept = identified_columns(scaled)
    kept, dropped = np.flatnonzero(is_kept), np.flatnonzero(~is_kept)
    if not _is_well_conditioned(gram, kept):
        return None

    # Each alias is a dropped column minus its regression on the kept ones before it.
    root = np.linalg.cholesky(scaled[np.ix_(kept, kept)])
    projections = scipy.linalg.solve_triangular(root, scaled[np.ix_(kept, dropped)], lower=True)
    projections[kept[:, None] > dropped] = 0
    regressions = scipy.linalg.solve_triangular(root.T, projections).T
    aliases = np.eye(width)[dropped]
    aliases[:, kept] = -regressions * scales[dropped, None] / scales[kept]

    if lengths[dropped].any():
        squares = sample.rows.sum(lambda batch: (aliases @ batch.design) ** 2 @ batch.weight)
        if not np.all(np.sqrt(squares) <= _ALIAS_TOLERANCE * lengths[dropped]):
            return None
    changed = np.array(sample.layout.changed, int)
    return Basis(width, kept, None, aliases, reach.values[kept], changed)


def _basis_from_qr(sample: Sample) -> Basis:
    """Decide from sqrt(W) X = QR over all rows.

    If the kept columns are ill-conditioned, z = sqrt(sum w) * inverse(R)' x, which is orthonormal
    under the weights.
    """
    width, changed = len(sample.layout.names), np.array(sample.layout.changed, int)
    triangle, reach = sample.rows.sum(_triangle_and_reach)
    _refuse_unsquarable(sample.layout.names, reach.values)
    tolerance = _ALIAS_TOLERANCE_AFTER_ABSORPTION if sample.fixed_effects else _ALIAS_TOLERANCE
    kept = _independent_columns(triangle.r, tolerance)
    q, r = scipy.linalg.qr(triangle.r[:, kept], mode="economic")

    # Each alias is a dropped column minus its regression on the kept ones.
    dropped = np.setdiff1d(np.arange(width), kept)
    aliases = np.eye(width)[dropped]
    aliases[:, kept] = -scipy.linalg.solve_triangular(r, q.T @ triangle.r[:, dropped]).T

    if not len(kept) or np.linalg.cond(r / np.linalg.norm(r, axis=0)) < _LARGEST_CONDITION:
        return Basis(width, kept, None, aliases, reach.values[kept], changed)
    rotation = scipy.linalg.solve_triangular(r, np.eye(len(kept))).T * np.sqrt(sample.totals.weight)
    rotated = Basis(width, kept, rotation, aliases, reach.values[kept], changed)
    rotated_reach = sample.rows.sum(lambda batch: Maximum(rotated.design(batch).reach()))
    return replace(rotated, reach=rotated_reach.values)


@dataclass(frozen=True)
class _Triangle:
    """The R of a QR decomposition, which adds up over batches without squaring anything."""

    r: Array

    @classmethod
    def of(cls, matrix: Array) -> _Triangle:
        """`matrix` is (rows, columns), and may have no rows."""
        if not len(matrix):
            return cls(matrix)
        (r,) = scipy.linalg.qr(matrix, mode="r", check_finite=False)
        return cls(r[: matrix.shape[1]])

    def __add__(self, other: _Triangle) -> _Triangle:
        return _Triangle.of(np.vstack([self.r, other.r]))


def _gram_and_reach(batch: Batch) -> tuple[Array, Maximum]:
    return batch.design.gram(batch.weight), Maximum(batch.design.reach())


def _triangle_and_reach(batch: Batch) -> tuple[_Triangle, Maximum]:
    return _Triangle.of((batch.x * np.sqrt(batch.weight)).T), Maximum(batch.design.reach())


def _refuse_unsquarable(names: Sequence[str], reach: Array) -> None:
    for name, largest in zip(names, reach, strict=True):
        if largest != 0 and not _SMALLEST_SQUARABLE < largest < _LARGEST_SQUARABLE:
            raise ModelError(
                f"The term {name!r} reaches {largest:.1e}, which cannot be squared. Rescale it."
            )


def _is_well_conditioned(gram: Array, columns: Array) -> bool:
    """Whether these columns of the design are, once they are scaled to one length."""
    gram = gram[np.ix_(columns, columns)]
    lengths = np.sqrt(np.diag(gram))
    if not (len(columns) and np.isfinite(gram).all() and lengths.all()):
        return False
    eigenvalues = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return bool(eigenvalues[-1] < _LARGEST_CONDITION**2 * eigenvalues[0])


def _independent_columns(r: Array, tolerance: float) -> Array:
    """The positions of the columns that earlier ones do not span, by Gram and Schmidt's method."""
    orthonormal = np.zeros((r.shape[1], r.shape[0]))  # a row for each column kept so far
    kept: list[int] = []
    for position, unscaled in enumerate(r.T):
        column = unscaled / max(np.abs(unscaled).max(), 1e-300)
        earlier = orthonormal[: len(kept)]
        remainder = column
        for _ in range(2):  # the second projection removes the rounding of the first
            remainder = remainder - (earlier @ remainder) @ earlier
        if np.linalg.norm(remainder) > tolerance * np.linalg.norm(column):
            orthonormal[len(kept)] = remainder / np.linalg.norm(remainder)
            kept.append(position)
    return np.array(kept, dtype=int)
