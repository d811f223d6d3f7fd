"""What a row's effect is, as a function of the model's coefficients.

Every estimand is written in the same three quantities:

- g, the model's inverse link;
- `eta` = x0'beta + offset, the linear predictor where the effect starts. x0 is `batch.base`: the
  design with `var` at its low value, or as observed if `var` is continuous;
- `move` = dx'beta, what `var` does to `eta`. dx is `batch.change`: the design at the high value
  minus x0, or its derivative in a continuous `var`. Only the columns that hold `var` have one.

For an elasticity, the layout's derivative is in log(`var`). It is then a relative derivative.

A new kind of effect is a subclass of `Estimand`, chosen in `estimand_for`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.design_matrix import DesignMatrix
from sfx_duck.formula.layout import Layout
from sfx_duck.models.link import InverseLink, LinkSql

# Multiplies (k, columns) coefficients by a (columns, rows) design, into a new array.
MatrixProduct = Callable[[Array, DesignMatrix], Array]


class PredictorSql(Protocol):
    """Writes `eta` and `move` as SQL, for one set of coefficients."""

    def eta(self) -> str: ...
    def move(self) -> str: ...


@dataclass(frozen=True, eq=False)
class Estimand(ABC):
    """A definition of a row's effect. It is plain data, and may be sent to another machine."""

    link: InverseLink
    changed: list[int]  # the design columns that hold `var`

    name: ClassVar[str]  # in words
    # Whether the effect is a fixed combination of the coefficients of the `changed` columns.
    is_linear: ClassVar[bool] = False
    # Whether it depends on `eta`, and so differs between rows even where `move` does not.
    uses_baseline: ClassVar[bool] = True
    is_relative: ClassVar[bool] = False  # whether it is a share of the baseline

    @abstractmethod
    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        """The effects of these rows under (k, columns) coefficients, as (k, rows)."""

    @abstractmethod
    def gradient(self, batch: Batch, beta: Array) -> Array:
        """d effect / d beta at (columns,) coefficients, as (coefficients, rows).

        A linear estimand gives the `changed` coefficients only, and any other gives all.
        """

    @abstractmethod
    def sql(self, predictor: PredictorSql) -> str | None:
        """The effect as a SQL expression, or None if it cannot be written as one."""

    def baseline(self, batch: Batch, beta: Array) -> Array:
        """g(eta): each row's predicted outcome where the effect starts.

        (columns,) coefficients give (rows,), and (k, columns) give (k, rows). Absorbed fixed
        effects have no coefficients, so they are not part of it.
        """
        return self.link.mean(beta @ batch.base_design + batch.offset)

    def _eta(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta = product(beta, batch.base_design.take_rows(rows))
        if batch.layout.offset:
            eta += batch.columns[batch.layout.offset][rows]
        return eta

    def _move(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        return product(beta[:, self.changed], batch.change_design.take_rows(rows))

    def _chain_rule(self, batch: Batch, by_eta: Array, by_move: Array) -> Array:
        """The gradient in beta, from each row's derivatives of the effect in `eta` and `move`."""
        gradient = batch.base * by_eta
        gradient[self.changed] += batch.change * by_move
        return gradient


class LinearDifference(Estimand):
    """`move` itself: the difference under an identity link.

    It is never computed as a difference of two predictions, so that equal effects stay tied.
    """

    name = "difference in the predicted outcome"
    is_linear = True
    uses_baseline = False

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        return self._move(batch, rows, beta, product)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        return batch.change

    def sql(self, predictor: PredictorSql) -> str:
        return predictor.move()


class LinearDerivative(LinearDifference):
    """`move` again, which for a continuous `var` is already a derivative."""

    name = "derivative of the predicted outcome"


class DifferenceThroughLink(Estimand):
    """g(eta + move) - g(eta)"""

    name = LinearDifference.name

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta_low = self._eta(batch, rows, beta, product)
        eta_high = self._move(batch, rows, beta, product)
        eta_high += eta_low
        return self.link.mean(eta_high) - self.link.mean(eta_low)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        eta = beta @ batch.base_design + batch.offset
        move = beta[self.changed] @ batch.change
        slope_high = self.link.slope(eta + move)
        return self._chain_rule(batch, by_eta=slope_high - self.link.slope(eta), by_move=slope_high)

    def sql(self, predictor: PredictorSql) -> str | None:
        if self.link.sql is None:
            return None
        eta = predictor.eta()
        at_high = self.link.sql.mean_at(f"({eta} + {predictor.move()})")
        return f"{at_high} - {self.link.sql.mean_at(eta)}"


class DerivativeThroughLink(Estimand):
    """g'(eta) * move"""

    name = LinearDerivative.name

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta = self._eta(batch, rows, beta, product)
        return self.link.slope(eta) * self._move(batch, rows, beta, product)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        eta = beta @ batch.base_design + batch.offset
        move = beta[self.changed] @ batch.change
        by_eta = self.link.second_derivative(eta) * move
        return self._chain_rule(batch, by_eta=by_eta, by_move=self.link.slope(eta))

    def sql(self, predictor: PredictorSql) -> str | None:
        if self.link.sql is None:
            return None
        return f"{self.link.sql.slope_at(predictor.eta())} * {predictor.move()}"


class RelativeDifference(Estimand):
    """g(eta + move) / g(eta) - 1"""

    name = "relative change in the predicted outcome"
    is_relative = True

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta_low = self._eta(batch, rows, beta, product)
        eta_high = self._move(batch, rows, beta, product)
        eta_high += eta_low
        return self.link.mean(eta_high) / self.link.mean(eta_low) - 1

    def gradient(self, batch: Batch, beta: Array) -> Array:
        eta = beta @ batch.base_design + batch.offset
        eta_high = eta + beta[self.changed] @ batch.change
        baseline = self.link.mean(eta)
        ratio = self.link.mean(eta_high) / baseline
        by_move = self.link.slope(eta_high) / baseline
        by_eta = by_move - ratio * self.link.slope(eta) / baseline
        return self._chain_rule(batch, by_eta=by_eta, by_move=by_move)

    def sql(self, predictor: PredictorSql) -> str | None:
        if self.link.sql is None:
            return None
        eta = predictor.eta()
        at_high = self.link.sql.mean_at(f"({eta} + {predictor.move()})")
        return f"{at_high} / {_divisor_sql(self.link.sql, eta)} - 1e0"


class RelativeDerivative(Estimand):
    """g'(eta) * move / g(eta)"""

    name = "derivative of the predicted outcome, as a share of it"
    is_relative = True

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        eta = self._eta(batch, rows, beta, product)
        return self.link.slope(eta) / self.link.mean(eta) * self._move(batch, rows, beta, product)

    def gradient(self, batch: Batch, beta: Array) -> Array:
        eta = beta @ batch.base_design + batch.offset
        move = beta[self.changed] @ batch.change
        baseline = self.link.mean(eta)
        by_move = self.link.slope(eta) / baseline
        by_eta = (self.link.second_derivative(eta) / baseline - by_move**2) * move
        return self._chain_rule(batch, by_eta=by_eta, by_move=by_move)

    def sql(self, predictor: PredictorSql) -> str | None:
        if self.link.sql is None:
            return None
        eta = predictor.eta()
        slope = self.link.sql.slope_at(eta)
        return f"{slope} * {predictor.move()} / {_divisor_sql(self.link.sql, eta)}"


class RelativeDifferenceUnderLog(Estimand):
    """exp(move) - 1. The baseline cancels, and is left out so that equal effects stay tied."""

    name = RelativeDifference.name
    uses_baseline = False
    is_relative = True

    def value(self, batch: Batch, rows: slice, beta: Array, product: MatrixProduct) -> Array:
        return np.expm1(self._move(batch, rows, beta, product))

    def gradient(self, batch: Batch, beta: Array) -> Array:
        gradient = np.zeros((len(beta), batch.size))
        gradient[self.changed] = batch.change * np.exp(beta[self.changed] @ batch.change)
        return gradient

    def sql(self, predictor: PredictorSql) -> str:
        return f"exp({predictor.move()}) - 1e0"


class RelativeDerivativeUnderLog(LinearDifference):
    """`move`, which is the derivative of the logarithm of the prediction."""

    name = RelativeDerivative.name
    is_relative = True


def _divisor_sql(link: LinkSql, eta: str) -> str:
    """The baseline, or NULL for a new row in which it is not above zero."""
    return f"nullif(greatest({link.mean_at(eta)}, 0e0), 0e0)"


def estimand_for(link: InverseLink, layout: Layout) -> Estimand:
    """The effect on the layout's scale: a derivative if `var` is continuous, else a difference."""
    changed = list(layout.changed)
    if layout.scale != "difference":
        return _relative_kind(link, layout.continuous)(link, changed)
    if link.is_identity:
        if layout.continuous:
            return LinearDerivative(link, changed)
        return LinearDifference(link, changed)
    if layout.continuous:
        return DerivativeThroughLink(link, changed)
    return DifferenceThroughLink(link, changed)


def _relative_kind(link: InverseLink, is_continuous: bool) -> type[Estimand]:
    if link.is_log:
        return RelativeDerivativeUnderLog if is_continuous else RelativeDifferenceUnderLog
    return RelativeDerivative if is_continuous else RelativeDifference
