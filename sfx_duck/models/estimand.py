"""What a row's effect is, as a function of the model's coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.models.mean.families import Family

# (k, columns) coefficients times a (columns, rows) design.
MatrixProduct = Callable[[Array, Array], Array]


class Estimand(ABC):
    # Whether the effect is a fixed combination of the coefficients of the terms with `var`.
    # If not, it also depends on the row's baseline, and so on every coefficient.
    is_linear: bool

    @abstractmethod
    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        """The effects of these rows under (k, columns) coefficients, as (k, rows)."""

    @abstractmethod
    def gradient(self, batch: Batch, beta: Array) -> Array:
        """d effect / d beta, as (coefficients, rows). If linear, only those of terms with `var`."""


@dataclass(frozen=True, eq=False)
class LinearDifference(Estimand):
    changed: Sequence[int]
    is_linear = True

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        return product(beta[:, self.changed], batch.change[:, rows])

    def gradient(self, batch: Batch, beta: Array) -> Array:
        return batch.change


@dataclass(frozen=True, eq=False)
class DifferenceThroughLink(Estimand):
    changed: Sequence[int]
    family: Family
    is_linear = False

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta = product(beta, batch.base)
        if batch.layout.offset:
            eta += batch.offset
        move = product(beta[:, self.changed], batch.change)
        if batch.layout.continuous:
            return self.family.slope(eta) * move
        move += eta
        return self.family.mean(move) - self.family.mean(eta)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        family = self.family
        eta, move = beta @ batch.base + batch.offset, beta[self.changed] @ batch.change
        if batch.layout.continuous:
            along, across = family.bend(eta) * move, family.slope(eta)
        else:
            across = family.slope(eta + move)
            along = across - family.slope(eta)
        gradient = batch.base * along
        gradient[self.changed] += batch.change * across
        return gradient
