"""The inverse link: how a model turns a row's linear predictor, `eta`, into a prediction.

It is all that an estimand needs to know of a model.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array


@dataclass(frozen=True)
class LinkSql:
    """An inverse link and its derivative as SQL, with `{eta}` for the linear predictor."""

    mean: str
    slope: str

    def mean_at(self, eta: str) -> str:
        return self.mean.replace("{eta}", eta)

    def slope_at(self, eta: str) -> str:
        return self.slope.replace("{eta}", eta)


IDENTITY_SQL = LinkSql(mean="{eta}", slope="1e0")
# A link may be the user's own class, so its shape is learnt from its values at these.
_PROBES = np.array([-3.0, 0.0, 1.0])


class InverseLink(ABC):
    """A function g of `eta`, and its first two derivatives. Each keeps the shape of `eta`."""

    sql: LinkSql | None  # None where the formula is not known
    is_identity = False

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """g(eta): the predicted mean or, in a quantile regression, the predicted quantile."""

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """g'(eta)"""

    @abstractmethod
    def second_derivative(self, eta: Array) -> Array:
        """g''(eta)"""

    @property
    def is_log(self) -> bool:
        """Whether g is exp, so that the ratio of two predictions is free of the baseline."""
        return bool(np.allclose(self._at_probes(), np.exp(_PROBES), rtol=1e-12, atol=0))

    @property
    def stays_positive(self) -> bool:
        """Whether every `eta` predicts a number above zero."""
        means = self._at_probes()
        return bool((np.isfinite(means) & (means > 0)).all())

    def _at_probes(self) -> Array:
        with np.errstate(all="ignore"):
            return self.mean(_PROBES)


class IdentityLink(InverseLink):
    """The prediction is the linear predictor itself."""

    sql = IDENTITY_SQL
    is_identity = True

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def second_derivative(self, eta: Array) -> Array:
        return np.zeros_like(eta)
