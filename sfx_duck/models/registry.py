"""The model that the option `method` names. A new model or family is registered here."""

from __future__ import annotations

from sfx_duck.models.mean.families import Family, LeastSquares, Logit, Poisson, Probit
from sfx_duck.models.mean.model import MeanModel
from sfx_duck.models.mean.statsmodels_family import statsmodels_family
from sfx_duck.models.model import Model
from sfx_duck.models.quantile.model import QuantileModel
from sfx_duck.options.fit import FitOptions

_FAMILIES: dict[str, type[Family]] = {
    "ols": LeastSquares,
    "logit": Logit,
    "probit": Probit,
    "poisson": Poisson,
}
_BUILT_IN_METHODS = (*_FAMILIES, QuantileModel.name)


def model_for(options: FitOptions) -> Model:
    """`method` is one of our names, a statsmodels family, or text such as 'gamma(log)'."""
    method = options.method
    if isinstance(method, str):
        if method == QuantileModel.name:
            assert options.taus is not None  # the options supply a default
            return QuantileModel(options.taus)
        if method in _FAMILIES:
            return MeanModel(_FAMILIES[method]())
    return MeanModel(statsmodels_family(method, _BUILT_IN_METHODS))
