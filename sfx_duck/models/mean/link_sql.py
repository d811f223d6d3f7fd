"""Inverse links and their derivatives as SQL, with `{eta}` for the linear predictor."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sfx_duck.formula.compile import horner
from sfx_duck.sqltext import double


@dataclass(frozen=True)
class Link:
    mean: str
    slope: str


def _normal_cdf() -> str:
    """SQL has no erf. The tail is exp(-x^2 / 2) times a smooth function of 1 / (1 + |x| / 4).

    Interpolating that function for |x| up to 12 is right to 1e-14.
    """

    def scaled_tail(s: Any) -> Any:
        x = 4 / (0.625 + 0.375 * s) - 4
        return special.erfcx(x / math.sqrt(2)) / 2

    series = np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(scaled_tail, 15)
    )
    s = "((32e0 / (4e0 + abs(sfx_z)) - 5e0) / 3e0)"
    tail = f"exp(-power(sfx_z, 2) / 2e0) * {horner(s, series[::-1].tolist())}"
    # The lambda names the linear predictor, which would otherwise be written out 17 times.
    return f"list_transform([{{eta}}], lambda sfx_z: 5e-1 + sign(sfx_z) * (5e-1 - {tail}))[1]"


IDENTITY = Link("{eta}", "1e0")
LOG = Link("exp({eta})", "exp({eta})")
LOGIT = Link("(1e0 / (1e0 + exp(-{eta})))", "(1e0 / (2e0 + exp({eta}) + exp(-{eta})))")
PROBIT = Link(_normal_cdf(), f"(exp(-power({{eta}}, 2) / 2e0) / {double(math.sqrt(2 * math.pi))})")
_BY_NAME = {
    "logit": LOGIT,
    "probit": PROBIT,
    "log": LOG,
    "logc": Link("(1e0 - exp({eta}))", "(-exp({eta}))"),
    "cloglog": Link("(1e0 - exp(-exp({eta})))", "exp({eta} - exp({eta}))"),
    "loglog": Link("exp(-exp(-{eta}))", "exp(-{eta} - exp(-{eta}))"),
    "cauchy": Link("(5e-1 + atan({eta}) / pi())", "(1e0 / (pi() * (1e0 + power({eta}, 2))))"),
}


def for_statsmodels(link: Any) -> Link | None:
    """None for a link of the user's own, whose formula we cannot know."""
    name = type(link).__name__.lower()
    if not type(link).__module__.startswith("statsmodels."):
        return None
    if hasattr(link, "power"):
        root = double(1 / link.power)
        power = Link(f"power({{eta}}, {root})", f"({root} * power({{eta}}, {root} - 1e0))")
        return IDENTITY if link.power == 1 else power
    if name in ("negativebinomial", "nbinom"):
        alpha = double(link.alpha)
        return Link(
            f"(1e0 / ({alpha} * (exp(-{{eta}}) - 1e0)))",
            f"(exp({{eta}}) / ({alpha} * power(1e0 - exp({{eta}}), 2)))",
        )
    return _BY_NAME.get(name)
