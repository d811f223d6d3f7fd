"""Each unit's effect in each draw, from the coefficients of all draws.

A *unit* is what has an effect: a row or, in a quantile regression, a row at one tau. A mean model
counts as having one tau. Draw 0 is the sample itself.

In an ordinary batch each row stands for a unit at every tau, and units run tau by tau: all rows at
the first, then all at the second. A batch of chosen units (see `Effects.take`) has a row for each
unit instead, and a column TAU that holds its tau's position.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import TAU, Batch, CachedAcrossPasses
from sfx_duck.engine.design_matrix import DesignMatrix, as_design
from sfx_duck.models.estimand import Estimand, MatrixProduct

# A batch with at most this many units times draws keeps all their effects, which every analysis
# asks for again.
_CACHED_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Effects(CachedAcrossPasses):
    """Computes the effects of any batch. It is plain data, and may be sent to another machine."""

    estimand: Estimand
    beta: Array  # (draws + 1, taus, design columns)
    # Whether the draws move so little that a first-order expansion gives their effects.
    is_linearised: bool = False

    @property
    def taus(self) -> int:
        """How many there are."""
        return self.beta.shape[1]

    @property
    def changed(self) -> list[int]:
        """The design columns that hold `var`."""
        return self.estimand.changed

    def __call__(self, batch: Batch) -> Array:
        """The estimated effects, as (units,). Use it as `batch.cached(effects)`."""
        return self.in_draw(batch, 0)

    def in_draw(self, batch: Batch, draw: int) -> Array:
        """One draw's effects, as (units,). Equal rows give equal bits wherever they stand."""
        return self.under(batch, self.beta[draw : draw + 1], _product_column_by_column)[0]

    def in_draws(self, batch: Batch, draws: slice) -> Array:
        """The effects in each of these draws, as (draws, units). A small batch caches them."""
        is_small = batch.size * self.taus * len(self.beta) <= _CACHED_VALUES
        if is_small and not self.is_linearised:
            return batch.cached(_EffectsInDraws(self, draws.start, draws.stop))
        return self.in_draws_uncached(batch, draws)

    def in_draws_uncached(self, batch: Batch, draws: slice) -> Array:
        """As `in_draws` without the cache, for a caller who will not ask again."""
        if draws == slice(0, 1):
            return batch.cached(self)[None]
        if self.is_linearised:
            effects = (self.beta[draws, 0] - self.beta[0, 0]) @ batch.cached(self.gradient)
            effects += batch.cached(self)
            return effects
        return self.under(batch, self.beta[draws])

    def by_unit(self, batch: Batch, units: slice, draws: slice) -> Array:
        """(units, draws), for a batch with one unit in each row: a unit's draws lie together."""
        if self.taus == 1 and (self.is_linearised or self.estimand.is_linear):
            return batch.cached(self._first_order_terms)[units] @ self._term_weights[:, draws]
        return np.ascontiguousarray(self.in_draws_uncached(batch.take(units), draws).T)

    def _first_order_terms(self, batch: Batch) -> Array:
        """(rows, 1 + coefficients): each row's estimated effect, and its gradient."""
        return np.vstack([batch.cached(self), batch.cached(self.gradient)]).T

    @functools.cached_property
    def _term_weights(self) -> Array:
        """(1 + coefficients, draws + 1): what each draw multiplies those terms by."""
        return np.vstack([np.ones(len(self.beta)), self.steps()[:, 0].T])

    def under(self, batch: Batch, beta: Array, product: MatrixProduct = operator.matmul) -> Array:
        """The effects under any (k, taus, design columns) coefficients, as (k, units)."""
        by_tau = []
        for tau, rows in self.by_tau(batch):
            by_tau.append(self.estimand.value(batch, rows, beta[:, tau], product))
        if len(by_tau) == 1:
            return by_tau[0]
        return np.hstack(by_tau)

    def gradient(self, batch: Batch) -> Array:
        """d effect / d beta at the estimate, as (coefficients, rows).

        The coefficients are those of `steps`. Effects with several taus are linear, so one
        gradient serves every tau.
        """
        return self.estimand.gradient(batch, self.beta[0, 0])

    def steps(self) -> Array:
        """Each draw minus the estimate, as (draws + 1, taus, coefficients that effects use)."""
        steps = self.beta - self.beta[0]
        if self.estimand.is_linear:
            return steps[..., self.changed]
        return steps

    def by_tau(self, batch: Batch) -> Iterator[tuple[int, slice]]:
        """Each tau's position, and the rows of the batch that are units at it."""
        if TAU in batch.columns:
            bounds = np.searchsorted(batch.columns[TAU], np.arange(self.taus + 1))
            for tau in range(self.taus):
                yield tau, slice(bounds[tau], bounds[tau + 1])
        else:
            for tau in range(self.taus):
                yield tau, slice(None)

    def per_unit(self, batch: Batch, per_row: Array) -> Array:
        """Repeat (..., rows) values for each of a row's units, as (..., units)."""
        if self._has_one_unit_per_row(batch):
            return per_row
        return np.tile(per_row, self.taus)

    def units_per_row(self, flags: Array) -> Array:
        """(rows,): how many of each row's units are flagged, or with one tau whether it is."""
        if self.taus == 1:
            return flags
        return flags.reshape(self.taus, -1).sum(axis=0)

    def take(self, batch: Batch, units: Array) -> Batch:
        """A batch with one row for each chosen unit. `units` is a mask, or ascending positions."""
        if units.dtype == bool:
            units = np.flatnonzero(units)
        if self._has_one_unit_per_row(batch):
            return batch.take(units)
        row_count = max(1, batch.size)
        return batch.take(units % row_count, **{TAU: units // row_count})

    def _has_one_unit_per_row(self, batch: Batch) -> bool:
        return self.taus == 1 or TAU in batch.columns


@dataclass(frozen=True)
class _EffectsInDraws:
    """A key for `Batch.cached`. It holds the ends of the slice, since a slice has no hash."""

    effects: Effects
    start: int
    stop: int | None

    def __call__(self, batch: Batch) -> Array:
        return self.effects.in_draws_uncached(batch, slice(self.start, self.stop))


def _product_column_by_column(beta: Array, design: Array | DesignMatrix) -> Array:
    """`beta @ design` for (1, columns) coefficients, summed in the same order for every row.

    BLAS may round a row differently by its place in the batch, which would break ties.
    """
    return as_design(design).in_column_order(beta[0])[None]
