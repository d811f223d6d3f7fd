"""Inverse links and their derivatives as SQL, with `{eta}` for the linear predictor.

Numbers are written as `1e0`, which SQL reads as a double and not as a decimal.
"""

from __future__ import annotations

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy import special

from sfx_duck.formula.compile import horner
from sfx_duck.models.link import IDENTITY_SQL, LinkSql
from sfx_duck.sqltext import double

_NORMAL_TAIL_DEGREE = 15


def _normal_cdf() -> str:
    """The standard normal CDF, by a polynomial, since SQL has no erf.

    The tail beyond |z| is exp(-z^2 / 2) times a smooth function of s = (32 / (4 + |z|) - 5) / 3,
    which runs from 1 to -1 as |z| runs from 0 to 12. Interpolating that function at Chebyshev's
    points is right to 1e-14.
    """

    def scaled_tail(s: Any) -> Any:
        z = 4 / (0.625 + 0.375 * s) - 4
        return special.erfcx(z / math.sqrt(2)) / 2

    coefficients = chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, _NORMAL_TAIL_DEGREE))
    s_sql = "((32e0 / (4e0 + abs(sfx_z)) - 5e0) / 3e0)"
    tail = f"exp(-power(sfx_z, 2) / 2e0) * {horner(s_sql, coefficients[::-1].tolist())}"
    # The lambda names the linear predictor, which would otherwise be written out 17 times.
    return f"list_transform([{{eta}}], lambda sfx_z: 5e-1 + sign(sfx_z) * (5e-1 - {tail}))[1]"


LOG = LinkSql(mean="exp({eta})", slope="exp({eta})")
LOGIT = LinkSql(
    mean="(1e0 / (1e0 + exp(-{eta})))",
    slope="(1e0 / (2e0 + exp({eta}) + exp(-{eta})))",
)
PROBIT = LinkSql(
    mean=_normal_cdf(),
    slope=f"(exp(-power({{eta}}, 2) / 2e0) / {double(math.sqrt(2 * math.pi))})",
)

# By the name of statsmodels' class, in lower case.
_LINKS_WITHOUT_PARAMETERS = {
    "logit": LOGIT,
    "probit": PROBIT,
    "log": LOG,
    "logc": LinkSql(mean="(1e0 - exp({eta}))", slope="(-exp({eta}))"),
    "cloglog": LinkSql(mean="(1e0 - exp(-exp({eta})))", slope="exp({eta} - exp({eta}))"),
    "loglog": LinkSql(mean="exp(-exp(-{eta}))", slope="exp(-{eta} - exp(-{eta}))"),
    "cauchy": LinkSql(
        mean="(5e-1 + atan({eta}) / pi())",
        slope="(1e0 / (pi() * (1e0 + power({eta}, 2))))",
    ),
}


def for_statsmodels(link: Any) -> LinkSql | None:
    """The SQL of a statsmodels link. None for a class that the user wrote: we cannot know it."""
    if not type(link).__module__.startswith("statsmodels."):
        return None
    if hasattr(link, "power"):
        return _power_link(link.power)
    name = type(link).__name__.lower()
    if name in ("negativebinomial", "nbinom"):
        return _negative_binomial_link(link.alpha)
    return _LINKS_WITHOUT_PARAMETERS.get(name)


def _power_link(power: float) -> LinkSql:
    if power == 1:
        return IDENTITY_SQL
    exponent = double(1 / power)
    return LinkSql(
        mean=f"power({{eta}}, {exponent})",
        slope=f"({exponent} * power({{eta}}, {exponent} - 1e0))",
    )


def _negative_binomial_link(alpha: float) -> LinkSql:
    return LinkSql(
        mean=f"(1e0 / ({double(alpha)} * (exp(-{{eta}}) - 1e0)))",
        slope=f"(exp({{eta}}) / ({double(alpha)} * power(1e0 - exp({{eta}}), 2)))",
    )
