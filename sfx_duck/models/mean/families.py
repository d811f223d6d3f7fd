"""Mean models: the inverse link, and each row's loss with its first two derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.errors import DataError, OptionError, counted, suggestion
from sfx_duck.models.mean import link_sql
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.totals import Totals

# Half the deviance, minus its derivative in eta, and its second derivative.
Terms = tuple[Array, Array, Array]


class Family(ABC):
    """`eta` is the linear predictor; `slope` and `bend` are the mean's derivatives in it."""

    name: str
    link_name: str
    sql: link_sql.Link | None
    has_identity_link = False
    is_least_squares = False
    has_unitless_link = False
    notes: Notes = ()

    @abstractmethod
    def link(self, mean: float) -> float: ...
    @abstractmethod
    def mean(self, eta: Array) -> Array: ...
    @abstractmethod
    def slope(self, eta: Array) -> Array: ...
    @abstractmethod
    def bend(self, eta: Array) -> Array: ...

    @abstractmethod
    def terms(self, y: Array, eta: Array, near: Array | bool) -> Terms:
        """Only `near` the optimum need the second derivative be the observed one."""

    def check_outcome(self, label: str, totals: Totals) -> None:
        low, high = -totals.outcome_range.values[0], totals.outcome_range.values[1]
        if low == high:
            raise DataError(
                f"The outcome {label!r} is {low:g} in every row, so there is nothing to explain."
            )
        fault = self._fault(label, low, high, totals)
        if fault:
            raise DataError(f"For method {self.name!r} the outcome {label!r} must be {fault}")

    def _fault(self, label: str, low: float, high: float, totals: Totals) -> str | None:
        return None

    def suited_to(self, totals: Totals) -> tuple[Family, Notes]:
        return self, ()


class LeastSquares(Family):
    name, link_name, sql = "ols", "identity", link_sql.IDENTITY
    has_identity_link = is_least_squares = True

    def link(self, mean: float) -> float:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def bend(self, eta: Array) -> Array:
        return np.zeros_like(eta)

    def terms(self, y: Array, eta: Array, near: Array | bool) -> Terms:
        residual = y - eta
        return residual**2 / 2, residual, np.ones(eta.shape[-1])


class _Binary(Family):
    has_unitless_link = True

    def __init__(self, takes_proportions: bool = False) -> None:
        self._takes_proportions = takes_proportions

    @abstractmethod
    def _binary_terms(self, y: Array, eta: Array) -> Terms: ...

    def terms(self, y: Array, eta: Array, near: Array | bool) -> Terms:
        """A proportion is y of a success and 1 - y of a failure (Papke and Wooldridge, 1996)."""
        if not self._takes_proportions:
            return self._binary_terms(y, eta)
        both = (self._binary_terms(np.full_like(y, end), eta) for end in (1, 0))
        loss, score, curvature = (y * yes + (1 - y) * no for yes, no in zip(*both, strict=True))
        return loss - special.entr(y) - special.entr(1 - y), score, curvature

    def suited_to(self, totals: Totals) -> tuple[Family, Notes]:
        if not totals.not_binary:
            return self, ()
        note = Note(f"The outcome is a proportion, so this is a fractional {self.name} model.")
        return type(self)(takes_proportions=True), (note,)

    def _fault(self, label: str, low: float, high: float, totals: Totals) -> str | None:
        if low >= 0 and high <= 1:
            return None
        return (
            f"0 or 1, but it runs from {low:g} to {high:g} and is neither in "
            f"{counted(totals.not_binary, 'row')}. Write it as a comparison, such as "
            f"I({label} > {low:g}) ~ ..., or as a proportion from 0 to 1, or use method='ols'."
        )


class Logit(_Binary):
    name, link_name, sql = "logit", "logit", link_sql.LOGIT

    def link(self, mean: float) -> float:
        return float(special.logit(mean))

    def mean(self, eta: Array) -> Array:
        mean = np.negative(eta)
        np.exp(mean, out=mean)
        mean += 1
        return np.reciprocal(mean, out=mean)

    def slope(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def bend(self, eta: Array) -> Array:
        return -self.slope(eta) * np.tanh(eta / 2)

    def _binary_terms(self, y: Array, eta: Array) -> Terms:
        against = 1 - 2 * y
        margin = eta * against
        # In place, as new arrays would cost as much as the arithmetic.
        odds = np.minimum(margin, 700)
        np.exp(odds, out=odds)
        total = odds + 1
        loss = np.maximum(np.log(total), margin, out=margin)
        miss = np.divide(odds, total, out=odds)
        return loss, miss * -against, np.divide(miss, total, out=total)


class Probit(_Binary):
    name, link_name, sql = "probit", "probit", link_sql.PROBIT

    def link(self, mean: float) -> float:
        return float(special.ndtri(mean))

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def bend(self, eta: Array) -> Array:
        return -eta * self.slope(eta)

    def _binary_terms(self, y: Array, eta: Array) -> Terms:
        sign = 2 * y - 1
        margin = eta * sign
        loss = -special.log_ndtr(margin)
        mills = np.exp(loss - margin**2 / 2) / math.sqrt(2 * math.pi)
        return loss, mills * sign, mills * (margin + mills)


class Poisson(Family):
    name, link_name, sql = "poisson", "log", link_sql.LOG
    has_unitless_link = True

    def link(self, mean: float) -> float:
        return math.log(mean)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = bend = mean

    def terms(self, y: Array, eta: Array, near: Array | bool) -> Terms:
        mean = np.exp(eta)
        return mean - y * eta + (special.xlogy(y, y) - y), y - mean, mean

    def _fault(self, label: str, low: float, high: float, totals: Totals) -> str | None:
        return None if low >= 0 else f"at least 0, but it goes down to {low:g}. Use method='ols'."


class StatsmodelsFamily(Family):
    def __init__(self, family: Any, is_named: bool = False) -> None:
        self._family = family
        self.name = type(family).__name__
        self.link_name = type(family.link).__name__.lower()
        self.sql = link_sql.for_statsmodels(family.link)
        self.has_identity_link = self.sql is link_sql.IDENTITY
        if is_named and self.name == "NegativeBinomial":
            self.notes = (
                Note(
                    "The dispersion is fixed at 1, not estimated. For another, pass statsmodels' "
                    "NegativeBinomial(alpha=...) as the method."
                ),
            )

    def link(self, mean: float) -> float:
        return float(self._family.link(np.array([mean]))[0])

    def mean(self, eta: Array) -> Array:
        return self._family.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        return self._family.link.inverse_deriv(eta) * np.ones_like(eta)

    def bend(self, eta: Array) -> Array:
        step = self._step(eta)
        return (self.slope(eta + step) - self.slope(eta - step)) / (2 * step)

    def _step(self, eta: Array) -> Array:
        # Under a power link eta has the outcome's units; under the others it has none.
        has_units = hasattr(self._family.link, "power") and self._family.link.power != 0
        return 1e-5 * (np.abs(eta) + (1e-150 if has_units else 1))

    def _gain(self, eta: Array) -> Array:
        return self.slope(eta) / self._family.variance(self.mean(eta))

    def terms(self, y: Array, eta: Array, near: Array | bool) -> Terms:
        mean, gain = self.mean(eta), self._gain(eta)
        outcome = np.broadcast_to(y, eta.shape)
        loss = self._family.resid_dev(outcome.ravel(), mean.ravel()).reshape(eta.shape) ** 2 / 2
        if self.name != "Gaussian":
            outside = (mean < 0) | (mean > 1) if self.name == "Binomial" else mean <= 0
            loss[outside] = np.inf
        curvature = self.slope(eta) * gain
        if np.any(near):
            step = self._step(eta)
            turn = (self._gain(eta + step) - self._gain(eta - step)) / (2 * step)
            curvature = curvature - near * (y - mean) * turn
        return loss, (y - mean) * gain, curvature

    def _fault(self, label: str, low: float, high: float, totals: Totals) -> str | None:
        valid, rule = {
            "Gaussian": (True, ""),
            "Binomial": (low >= 0 and high <= 1, "from 0 to 1"),
            "Gamma": (low > 0, "above 0"),
            "InverseGaussian": (low > 0, "above 0"),
        }.get(self.name, (low >= 0, "at least 0"))
        return None if valid else f"{rule}, but it runs from {low:g} to {high:g}. Choose another."


# A quantile is linear in the coefficients, so its effects are those of least squares.
_NAMED: dict[str, type[Family]] = {
    "ols": LeastSquares,
    "logit": Logit,
    "probit": Probit,
    "poisson": Poisson,
    "qr": LeastSquares,
}


def family_for(method: Any) -> Family:
    """A method's name, a statsmodels family, or text such as 'gamma(log)' that names one."""
    if isinstance(method, str) and method in _NAMED:
        return _NAMED[method]()
    from statsmodels.genmod import families

    if isinstance(method, str):
        return StatsmodelsFamily(_statsmodels_by_name(method, families), is_named=True)
    if isinstance(method, type) and issubclass(method, families.Family):
        method = method()
    if not isinstance(method, families.Family):
        raise OptionError(f"method must be one of {', '.join(_NAMED)}, or a statsmodels family.")
    return StatsmodelsFamily(method)


def _statsmodels_by_name(method: str, families: Any) -> Any:
    kinds = ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", "NegativeBinomial")
    links = ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC", "Cauchy", "Sqrt")
    known = {name.lower(): name for name in kinds}
    known_links = {name.lower(): name for name in (*links, "InversePower", "InverseSquared")}
    kind, _, link = (part.strip() for part in method.replace("_", "").rstrip(")").partition("("))
    if kind not in known:
        raise OptionError(f"method cannot be {method!r}. {suggestion(method, [*_NAMED, *known])}")
    if link and link not in known_links:
        raise OptionError(f"method has the unknown link {link!r}. {suggestion(link, known_links)}")
    settings: dict[str, Any] = {"alpha": 1.0} if kind == "negativebinomial" else {}
    chosen = getattr(families.links, known_links[link])() if link else None
    return getattr(families, known[kind])(chosen, check_link=False, **settings)
