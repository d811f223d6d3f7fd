"""Each unit's effect in each draw. A unit is a row, or under `qr` a row at one tau.

Units run tau by tau: all rows at the first, then all at the second.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import TAU, Batch, CachedAcrossPasses
from sfx_duck.models.estimand import DifferenceThroughLink, Estimand, LinearDifference
from sfx_duck.models.mean.families import Family

# Small data keeps its effects in all draws, which every analysis asks for again.
_REMEMBERED_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Effects(CachedAcrossPasses):
    family: Family
    beta: Array  # (draws + 1, taus, design columns)
    changed: list[int]
    is_straight: bool = False  # the draws move so little that the gradient follows them

    @functools.cached_property
    def estimand(self) -> Estimand:
        if self.family.has_identity_link:
            return LinearDifference(self.changed)
        return DifferenceThroughLink(self.changed, self.family)

    @property
    def taus(self) -> int:
        return self.beta.shape[1]

    def __call__(self, batch: Batch) -> Array:
        """The estimated effects. Use it through `batch.cached`."""
        return self.exactly(batch, 0)

    def exactly(self, batch: Batch, draw: int) -> Array:
        """Summed column by column, so that equal rows give equal bits wherever they stand."""
        return self.under(batch, self.beta[draw : draw + 1], _ordered_product)[0]

    def in_draws(self, batch: Batch, draws: slice) -> Array:
        """Each unit's effect under the coefficients of each of these draws, as (draws, units).

        With g the inverse link, x0 the design at `var`'s low value and x1 at its high value, it
        is g(x1'beta) - g(x0'beta). For a continuous `var` it is g'(x'beta) * (dx/dvar)'beta.
        Under an identity link it is (x1 - x0)'beta, never a difference of two predictions, so
        that equal effects stay tied.
        """
        is_small = batch.size * self.taus * len(self.beta) <= _REMEMBERED_VALUES
        if is_small and not self.is_straight:
            return batch.cached(_InDraws(self, draws.start, draws.stop))
        return self.anew(batch, draws)

    def anew(self, batch: Batch, draws: slice) -> Array:
        """As `in_draws`, for a caller who will not ask again."""
        if draws == slice(0, 1):
            return batch.cached(self)[None]
        if self.is_straight:
            moved = (self.beta[draws, 0] - self.beta[0, 0]) @ batch.cached(self.gradient)
            moved += batch.cached(self)
            return moved
        return self.under(batch, self.beta[draws])

    def under(self, batch: Batch, beta: Array, product: Callable[..., Array] = np.matmul) -> Array:
        """(k, units) effects for any (k, taus, design columns) coefficients."""
        by_tau = [
            self.estimand.value(batch, rows, beta[:, tau], product)
            for tau, rows in self.by_tau(batch)
        ]
        return by_tau[0] if len(by_tau) == 1 else np.hstack(by_tau)

    def by_tau(self, batch: Batch) -> Iterator[tuple[int, slice]]:
        """Each tau, and the rows that are units at it."""
        if TAU not in batch.columns:
            return ((tau, slice(None)) for tau in range(self.taus))
        bounds = np.searchsorted(batch.columns[TAU], np.arange(self.taus + 1))
        return ((tau, slice(bounds[tau], bounds[tau + 1])) for tau in range(self.taus))

    def per_unit(self, batch: Batch, per_row: Array) -> Array:
        return per_row if self.taus == 1 or TAU in batch.columns else np.tile(per_row, self.taus)

    def take(self, batch: Batch, units: Array) -> Batch:
        """A batch with one row for each chosen unit, given in order."""
        units = np.flatnonzero(units) if units.dtype == bool else units
        if self.taus == 1 or TAU in batch.columns:
            return batch.take(units)
        return batch.take(units % max(1, batch.size), **{TAU: units // max(1, batch.size)})

    def gradient(self, batch: Batch) -> Array:
        """d effect / d beta at the estimate, as (coefficients, rows), for those in `steps`.

        For a discrete change it is g'(x1'beta) * x1 - g'(x0'beta) * x0, at every tau.
        """
        return self.estimand.gradient(batch, self.beta[0, 0])

    def steps(self) -> Array:
        """(draws + 1, taus, coefficients): how far each draw is from the estimate."""
        steps = self.beta - self.beta[0]
        return steps[..., self.changed] if self.estimand.is_linear else steps


@dataclass(frozen=True)
class _InDraws:
    effects: Effects
    start: int
    stop: int | None

    def __call__(self, batch: Batch) -> Array:
        return self.effects.anew(batch, slice(self.start, self.stop))


def _ordered_product(beta: Array, design: Array) -> Array:
    total, term = np.zeros((2, design.shape[1]))
    for coefficient, column in zip(beta[0], design, strict=True):
        total += np.multiply(column, coefficient, out=term)
    return total[None]
