"""Any family of statsmodels as one of ours, given as an object, a class or text.

statsmodels supplies the link, the variance and the deviance; the fitting is ours. It is slow to
import, so that waits until one of its families is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.models.link import IDENTITY_SQL
from sfx_duck.models.mean import link_sql
from sfx_duck.models.mean.families import Family, RowLosses
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.totals import Totals

# What text such as 'gamma(log)' may name, and statsmodels' classes for it.
_FAMILY_CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inversegaussian": "InverseGaussian",
    "negativebinomial": "NegativeBinomial",
}
_LINK_CLASSES = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "logc": "LogC",
    "cauchy": "Cauchy",
    "sqrt": "Sqrt",
    "inversepower": "InversePower",
    "inversesquared": "InverseSquared",
}
_FIXED_DISPERSION = Note(
    "The dispersion is fixed at 1, not estimated. For another, pass statsmodels' "
    "NegativeBinomial(alpha=...) as the method."
)
_RELATIVE_STEP = 1e-5  # of central differences


class StatsmodelsFamily(Family):
    """Wraps a statsmodels family. Second derivatives come from central differences."""

    def __init__(self, family: Any, notes: Notes = ()) -> None:
        self._family = family
        self.name = type(family).__name__
        self.link_name = type(family.link).__name__.lower()
        self.notes = notes
        self.sql = link_sql.for_statsmodels(family.link)
        self.is_identity = self.sql is IDENTITY_SQL

    def link(self, mean: float) -> float:
        return float(self._family.link(np.array([mean]))[0])

    def mean(self, eta: Array) -> Array:
        return self._family.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        # A link may return one number for all rows.
        return self._family.link.inverse_deriv(eta) * np.ones_like(eta)

    def second_derivative(self, eta: Array) -> Array:
        step = self._difference_step(eta)
        return (self.slope(eta + step) - self.slope(eta - step)) / (2 * step)

    def losses(self, y: Array, eta: Array, observed: Array | bool) -> RowLosses:
        """The score is (y - mean) * factor, where the factor is the slope over the variance."""
        mean = self.mean(eta)
        factor = self._score_factor(eta)
        loss = self._half_deviance(y, mean)
        curvature = self.slope(eta) * factor  # its expectation, as in Fisher's scoring
        if np.any(observed):
            step = self._difference_step(eta)
            factor_change = self._score_factor(eta + step) - self._score_factor(eta - step)
            factor_slope = factor_change / (2 * step)
            # As a mask, `observed` keeps the correction from the fits that do not want it.
            curvature = curvature - observed * (y - mean) * factor_slope
        return RowLosses(loss, (y - mean) * factor, curvature)

    def _score_factor(self, eta: Array) -> Array:
        return self.slope(eta) / self._family.variance(self.mean(eta))

    def _half_deviance(self, y: Array, mean: Array) -> Array:
        """It is infinite where the mean is impossible, so that Newton's method steps back."""
        outcome = np.broadcast_to(y, mean.shape)
        residuals = self._family.resid_dev(outcome.ravel(), mean.ravel()).reshape(mean.shape)
        loss = residuals**2 / 2
        if self.name == "Binomial":
            loss[(mean < 0) | (mean > 1)] = np.inf
        elif self.name != "Gaussian":
            loss[mean <= 0] = np.inf
        return loss

    def _difference_step(self, eta: Array) -> Array:
        # Under a power link `eta` has the outcome's units, so only a relative step makes sense.
        has_units = hasattr(self._family.link, "power") and self._family.link.power != 0
        smallest_scale = 1e-150 if has_units else 1
        return _RELATIVE_STEP * (np.abs(eta) + smallest_scale)

    def _unmet_requirement(
        self, outcome_name: str, lowest: float, highest: float, totals: Totals
    ) -> str | None:
        if self.name == "Gaussian":
            return None
        if self.name == "Binomial":
            requirement, is_met = "from 0 to 1", lowest >= 0 and highest <= 1
        elif self.name in ("Gamma", "InverseGaussian"):
            requirement, is_met = "above 0", lowest > 0
        else:
            requirement, is_met = "at least 0", lowest >= 0
        if is_met:
            return None
        return f"{requirement}, but it runs from {lowest:g} to {highest:g}. Choose another."


def statsmodels_family(method: object, built_in_methods: Sequence[str]) -> Family:
    """The family that `method` is or names. Errors offer the `built_in_methods` as well."""
    from statsmodels.genmod import families

    if isinstance(method, str):
        return _family_from_text(method, built_in_methods)
    if isinstance(method, type) and issubclass(method, families.Family):
        method = method()
    if not isinstance(method, families.Family):
        raise OptionError(
            f"method must be one of {', '.join(built_in_methods)}, or a statsmodels family."
        )
    return StatsmodelsFamily(method)


def _family_from_text(method: str, built_in_methods: Sequence[str]) -> Family:
    """`method` is 'family' or 'family(link)'. Underscores are ignored."""
    from statsmodels.genmod import families

    family_name, _, link_name = method.replace("_", "").rstrip(")").partition("(")
    family_name, link_name = family_name.strip(), link_name.strip()
    if family_name not in _FAMILY_CLASSES:
        advice = suggestion(method, [*built_in_methods, *_FAMILY_CLASSES])
        raise OptionError(f"method cannot be {method!r}. {advice}")
    if link_name and link_name not in _LINK_CLASSES:
        advice = suggestion(link_name, _LINK_CLASSES)
        raise OptionError(f"method has the unknown link {link_name!r}. {advice}")

    family_class = getattr(families, _FAMILY_CLASSES[family_name])
    link = None  # the family's default
    if link_name:
        link = getattr(families.links, _LINK_CLASSES[link_name])()
    if family_name == "negativebinomial":
        family = family_class(link, check_link=False, alpha=1.0)
        return StatsmodelsFamily(family, notes=(_FIXED_DISPERSION,))
    return StatsmodelsFamily(family_class(link, check_link=False))
