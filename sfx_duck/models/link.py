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
