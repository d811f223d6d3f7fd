"""Drop aliased columns, and choose well-conditioned coordinates for the rest.

Models are solved for `gamma` on `z = basis(batch)`; `beta` is on the design's own columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import ModelError
from sfx_duck.sample.sample import Sample

# As in R's glm: a column is aliased if this little of it is left by the columns before it.
_ALIASED = 1e-11
_ALIASED_WITHIN = 1e-6  # fixed effects are absorbed to a tolerance only
# Cross products square the condition number. Beyond this, orthogonalise the columns first.
_WELL_CONDITIONED = 3e4


@dataclass(frozen=True, eq=False)
class Basis:
    columns: int
    kept: Array
    rotation: Array | None  # z = rotation @ x[kept]
    aliases: Array  # (aliased, columns): combinations of the columns that are zero in every row
    reach: Array  # about the largest |z|, per coordinate
    changed: Array  # the design columns that hold `var`

    @property
    def size(self) -> int:
        return len(self.kept)

    def __call__(self, batch: Batch) -> Array:
        x = batch.x if self.size == self.columns else batch.x[self.kept]
        return x if self.rotation is None else self.rotation @ x

    def beta(self, gamma: Array) -> Array:
        beta = np.zeros((*gamma.shape[:-1], self.columns))
        beta[..., self.kept] = gamma if self.rotation is None else gamma @ self.rotation
        return beta

    def moves_effects(self, directions: Array, units: Array) -> bool:
        """Whether any of these directions of gamma changes a coefficient of a term with `var`.

        A direction that leaves the fit as it is changes a row's effect in no other way.
        """
        each = self.beta(np.diag(units))[:, self.changed]
        noise = 1e-6 * np.abs(directions).max(axis=1, keepdims=True) * np.abs(each).sum(axis=0)
        return bool((np.abs(directions @ each) > noise).any())

    def moving_only(self, free: Array) -> Array:
        """Orthonormal directions of gamma that leave all but the `free` betas as they are."""
        if self.rotation is None:
            return np.eye(self.size)[:, free]
        return np.linalg.qr(linalg.inv(self.rotation).T[:, free])[0]


@dataclass(frozen=True)
class _Triangle:
    """The R of a QR decomposition, which adds up over batches without squaring anything."""

    r: Array

    @classmethod
    def of(cls, tall: Array) -> _Triangle:
        r = linalg.qr(tall, mode="r", check_finite=False)[0] if len(tall) else tall
        return cls(r[: tall.shape[1]])

    def __add__(self, other: _Triangle) -> _Triangle:
        return _Triangle.of(np.vstack([self.r, other.r]))


def find_basis(sample: Sample, zero: Sequence[int] = ()) -> Basis:
    """With sqrt(W) X = QR, keep the columns that are not `zero` and that earlier ones do not span.

    If those are ill-conditioned, z = sqrt(sum w) * inverse(R)' x, which is orthonormal under the
    weights. Otherwise z = x.
    """
    gram, reach = sample.pilot().sum(lambda batch: (_gram(batch), _reach(batch.x)))
    count, changed = len(gram), np.array(sample.layout.changed, int)
    kept = np.setdiff1d(np.arange(count), zero)
    # If part of the rows has full rank, so has the whole: no pass is needed.
    if len(kept) and _condition_of_gram(gram[np.ix_(kept, kept)]) < _WELL_CONDITIONED:
        return Basis(count, kept, None, np.eye(count)[list(zero)], reach.values[kept], changed)
    triangle, reach = sample.rows.sum(
        lambda batch: (_Triangle.of((batch.x * np.sqrt(batch.weight)).T), _reach(batch.x))
    )
    _refuse_extremes(sample.layout.names, reach.values)
    kept = _independent(triangle.r, _ALIASED_WITHIN if sample.fixed_effects else _ALIASED)
    q, r = linalg.qr(triangle.r[:, kept], mode="economic")
    aliased = np.setdiff1d(np.arange(count), kept)
    aliases = np.eye(count)[aliased]
    aliases[:, kept] = -linalg.solve_triangular(r, q.T @ triangle.r[:, aliased]).T
    if not len(kept) or np.linalg.cond(r / np.linalg.norm(r, axis=0)) < _WELL_CONDITIONED:
        return Basis(count, kept, None, aliases, reach.values[kept], changed)
    rotation = linalg.solve_triangular(r, np.eye(len(kept))).T * np.sqrt(sample.totals.weight)
    reach = sample.rows.sum(lambda batch: _reach(rotation @ batch.x[kept]))
    return Basis(count, kept, rotation, aliases, reach.values, changed)


def _refuse_extremes(names: Sequence[str], reach: Array) -> None:
    for name, largest in zip(names, reach, strict=True):
        if largest and not 1e-140 < largest < 1e150:
            raise ModelError(
                f"The term {name!r} reaches {largest:.1e}, which cannot be squared. Rescale it."
            )


def _gram(batch: Batch) -> Array:
    return batch.weighted(batch.x) @ batch.x.T


def _reach(z: Array) -> Maximum:
    return Maximum(np.maximum(z.max(axis=1, initial=0), -z.min(axis=1, initial=0)))


def _condition_of_gram(gram: Array) -> float:
    lengths = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and lengths.all()):
        return np.inf
    spectrum = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return float(np.sqrt(spectrum[-1] / spectrum[0])) if spectrum[0] > 0 else np.inf


def _independent(r: Array, tolerance: float) -> Array:
    """Columns in formula order, without those that earlier ones span."""
    spanned = np.zeros((r.shape[1], r.shape[0]))
    kept: list[int] = []
    for at, column in enumerate(r.T):
        column = column / max(np.abs(column).max(), 1e-300)
        rest, earlier = column, spanned[: len(kept)]
        for _ in range(2):
            rest = rest - (earlier @ rest) @ earlier
        if np.linalg.norm(rest) > tolerance * np.linalg.norm(column):
            spanned[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(at)
    return np.array(kept, dtype=int)


def weighted_gram(rows: Rows, basis: Basis) -> Array:
    return rows.sum(lambda batch: batch.weighted(batch.cached(basis)) @ batch.cached(basis).T)
