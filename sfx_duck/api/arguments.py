"""The types of the verbs' arguments, and a clear error for an argument that is wrong by name."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, Protocol, TypeAlias, TypeVar

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.registry import VERBS
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.options.fit import FIT_OPTIONS

if TYPE_CHECKING:
    import ibis
    from statsmodels.genmod.families import Family


class Regressor(Protocol):
    """Anything that fits and predicts as scikit-learn's regressors do."""

    def fit(self, features: Any, outcome: Any, /) -> Any: ...

    def predict(self, features: Any, /) -> Any: ...


# A column's name, SQL text, or an Ibis expression.
Expression: TypeAlias = "str | ibis.Value | ibis.Deferred"
# Other text names a statsmodels family, such as "gamma(log)".
Method: TypeAlias = 'Literal["ols", "logit", "probit", "poisson", "qr"] | str | Family'
Variables: TypeAlias = (
    "Expression | Mapping[str, Expression] | Sequence[Expression | Mapping[str, Expression]]"
)
Probabilities: TypeAlias = float | Iterable[float]

# What the R package SortedEffects calls our arguments.
_NAMES_IN_R = {
    "b": "draws",
    "bc": "bias_correct",
    "boot_type": "bootstrap",
    "ncores": "threads",
    "parallel": "threads",
    "range_cb": "grid",
    "samp_weight": "weights",
    "t": "variables",
}

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


def check_names(verb: Verb, given: Collection[str]) -> None:
    """Refuse a name that neither `fit` nor the verb takes, and a required one left out."""
    known = [option.name for option in (*FIT_OPTIONS, *verb.options)]
    for name in given:
        if name in known:
            continue
        if name in _NAMES_IN_R:
            advice = f"Here it is {_NAMES_IN_R[name]}=."
        else:
            advice = suggestion(name, known)
        raise OptionError(f"{verb.name} has no argument {name!r}. {advice}")
    if "var" not in given:
        raise OptionError(f"{verb.name} needs var=: the column whose effect is measured.")
    for option in verb.required:
        if option.name not in given:
            raise OptionError(f"{verb.name} needs {option.name}=. {option.help}")


def checks_names(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """For a function named after a verb: give `check_names`'s advice, not a TypeError."""
    verb = VERBS[function.__name__]

    @functools.wraps(function)
    def checked(*positional: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        check_names(verb, [name for name in keywords if name not in ("formula", "data")])
        return function(*positional, **keywords)

    return checked
