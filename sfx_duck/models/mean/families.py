"""The built-in families of mean models: least squares, logit, probit and Poisson.

A family is an inverse link together with a loss. A row's loss is half its deviance, as a function
of its outcome `y` and its linear predictor `eta`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.errors import DataError, counted
from sfx_duck.models.link import IdentityLink, InverseLink
from sfx_duck.models.mean import link_sql
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.totals import Totals

_LARGEST_EXPONENT = 700  # `exp` overflows a little above it


class RowLosses(NamedTuple):
    """Each row's loss and its derivatives in `eta`, unweighted. They broadcast to its shape."""

    loss: Array
    score: Array  # minus the first derivative
    curvature: Array  # the second derivative


class Family(InverseLink):
    """What Newton's method needs to know of a mean model."""

    name: str
    link_name: str
    notes: Notes = ()
    is_least_squares = False  # if so, one Newton step is exact
    # Whether `eta` is free of the outcome's units, so that a move in it can be called small.
    has_unitless_link = False

    @property
    def can_separate(self) -> bool:
        """Whether a coefficient can run to infinity while the fitted values converge."""
        return not self.is_identity

    @abstractmethod
    def link(self, mean: float) -> float:
        """The `eta` that predicts this mean."""

    @abstractmethod
    def losses(self, y: Array, eta: Array, observed: Array | bool) -> RowLosses:
        """For a (rows,) outcome, and `eta` of (rows,) or, for k fits at once, of (k, rows).

        Where `observed`, one flag or (k, 1), the curvature must be the true second derivative.
        Elsewhere it may be its expectation, which is safer far from the optimum.
        """

    def check_outcome(self, outcome_name: str, totals: Totals) -> None:
        """Raise DataError if the outcome has values that this family cannot fit."""
        minus_lowest, highest = totals.outcome_range.values
        requirement = self._unmet_requirement(outcome_name, -minus_lowest, highest, totals)
        if requirement:
            raise DataError(
                f"For method {self.name!r} the outcome {outcome_name!r} must be {requirement}"
            )

    def _unmet_requirement(
        self, outcome_name: str, lowest: float, highest: float, totals: Totals
    ) -> str | None:
        """The rest of the message "the outcome must be ...", or None if all is well."""
        return None

    def suited_to(self, totals: Totals) -> tuple[Family, Notes]:
        """The variant of this family for the outcome's values, with a note if it is another."""
        return self, ()


class LeastSquares(IdentityLink, Family):
    name = "ols"
    link_name = "identity"
    is_least_squares = True

    def link(self, mean: float) -> float:
        return mean

    def losses(self, y: Array, eta: Array, observed: Array | bool) -> RowLosses:
        residual = y - eta
        return RowLosses(residual**2 / 2, residual, np.ones(eta.shape[-1]))


class _BinaryFamily(Family):
    """For an outcome of 0 or 1, or for a proportion between them."""

    has_unitless_link = True

    def __init__(self, takes_proportions: bool = False) -> None:
        self._takes_proportions = takes_proportions

    @abstractmethod
    def _binary_losses(self, y: Array, eta: Array) -> RowLosses:
        """For a `y` that is 0 or 1."""

    def losses(self, y: Array, eta: Array, observed: Array | bool) -> RowLosses:
        """A proportion is y of a success and 1 - y of a failure (Papke and Wooldridge, 1996)."""
        if not self._takes_proportions:
            return self._binary_losses(y, eta)
        success = self._binary_losses(np.full_like(y, 1), eta)
        failure = self._binary_losses(np.full_like(y, 0), eta)
        cross_entropy = y * success.loss + (1 - y) * failure.loss
        return RowLosses(
            loss=cross_entropy - special.entr(y) - special.entr(1 - y),
            score=y * success.score + (1 - y) * failure.score,
            curvature=y * success.curvature + (1 - y) * failure.curvature,
        )

    def suited_to(self, totals: Totals) -> tuple[Family, Notes]:
        if not totals.not_binary:
            return self, ()
        note = Note(f"The outcome is a proportion, so this is a fractional {self.name} model.")
        return type(self)(takes_proportions=True), (note,)

    def _unmet_requirement(
        self, outcome_name: str, lowest: float, highest: float, totals: Totals
    ) -> str | None:
        if lowest >= 0 and highest <= 1:
            return None
        return (
            f"0 or 1, but it runs from {lowest:g} to {highest:g} and is neither in "
            f"{counted(totals.not_binary, 'row')}. Write it as a comparison, such as "
            f"I({outcome_name} > {lowest:g}) ~ ..., or as a proportion from 0 to 1, or use "
            "method='ols'."
        )


class Logit(_BinaryFamily):
    """Much of its arithmetic is in place, since new arrays would cost as much as the arithmetic."""

    name = "logit"
    link_name = "logit"
    sql = link_sql.LOGIT

    def link(self, mean: float) -> float:
        return float(special.logit(mean))

    def mean(self, eta: Array) -> Array:
        """1 / (1 + exp(-eta))"""
        mean = np.negative(eta)
        np.exp(mean, out=mean)
        mean += 1
        return np.reciprocal(mean, out=mean)

    def slope(self, eta: Array) -> Array:
        """odds / (1 + odds)^2. It is symmetric, and odds below 1 cannot overflow."""
        odds = np.copysign(eta, -1)
        np.exp(odds, out=odds)
        denominator = odds + 1
        denominator *= denominator
        return np.divide(odds, denominator, out=odds)

    def second_derivative(self, eta: Array) -> Array:
        return -self.slope(eta) * np.tanh(eta / 2)

    def _binary_losses(self, y: Array, eta: Array) -> RowLosses:
        """The loss is log(1 + odds), for the odds of a miss: of the outcome that did not occur."""
        miss_sign = 1 - 2 * y
        log_odds = eta * miss_sign
        odds = np.minimum(log_odds, _LARGEST_EXPONENT)
        np.exp(odds, out=odds)
        one_plus_odds = odds + 1
        # Where the odds were capped, the loss is the log odds themselves.
        loss = np.maximum(np.log(one_plus_odds), log_odds, out=log_odds)
        miss_chance = np.divide(odds, one_plus_odds, out=odds)
        score = miss_chance * -miss_sign
        curvature = np.divide(miss_chance, one_plus_odds, out=one_plus_odds)
        return RowLosses(loss, score, curvature)


class Probit(_BinaryFamily):
    name = "probit"
    link_name = "probit"
    sql = link_sql.PROBIT

    def link(self, mean: float) -> float:
        return float(special.ndtri(mean))

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def second_derivative(self, eta: Array) -> Array:
        return -eta * self.slope(eta)

    def _binary_losses(self, y: Array, eta: Array) -> RowLosses:
        sign = 2 * y - 1
        margin = eta * sign
        loss = -special.log_ndtr(margin)
        # The density over the CDF, from logarithms, since both vanish in the tail.
        inverse_mills = np.exp(loss - margin**2 / 2) / math.sqrt(2 * math.pi)
        return RowLosses(loss, inverse_mills * sign, inverse_mills * (margin + inverse_mills))


class Poisson(Family):
    name = "poisson"
    link_name = "log"
    sql = link_sql.LOG
    has_unitless_link = True

    def link(self, mean: float) -> float:
        return math.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(eta)

    def second_derivative(self, eta: Array) -> Array:
        return np.exp(eta)

    def losses(self, y: Array, eta: Array, observed: Array | bool) -> RowLosses:
        mean = np.exp(eta)
        loss = mean - y * eta + (special.xlogy(y, y) - y)
        return RowLosses(loss, score=y - mean, curvature=mean)

    def _unmet_requirement(
        self, outcome_name: str, lowest: float, highest: float, totals: Totals
    ) -> str | None:
        if lowest >= 0:
            return None
        return f"at least 0, but it goes down to {lowest:g}. Use method='ols'."
