"""`fit`, and each analysis in one call."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.api.fit import Fit
from sfx_duck.api.fitting import fit_study
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.formula.syntax import parse
from sfx_duck.models.registry import model_for
from sfx_duck.options.fit import ASSUMED_BOOTSTRAP, FIT_OPTIONS, checked_fit_options
from sfx_duck.options.option import documented
from sfx_duck.results.result import Result

_ARGUMENTS = f"""
formula: R-style text, such as "y ~ d * (x + I(x^2)) + region".
data: A path, an Ibis table, a DuckDB relation, Arrow data, or a pandas, Polars or Spark frame.
{documented(FIT_OPTIONS)}

weights, offset, exposure and subgroup take a column's name, SQL text or an Ibis expression.
var may be {{name: expression}}, and subgroup {{label: expression}} for several populations.
"""
_IN_R = {
    "b": "draws",
    "bc": "bias_correct",
    "boot_type": "bootstrap",
    "ncores": "threads",
    "parallel": "threads",
    "range_cb": "grid",
    "samp_weight": "weights",
    "t": "variables",
}


def fit(
    formula: str,
    data: Any,
    *,
    var: str | Mapping[str, Any],
    var_type: str | None = None,
    compare: Sequence[Any] | None = None,
    method: Any = "ols",
    taus: Sequence[float] | None = None,
    subgroup: Any = None,
    by: str | Sequence[str] | None = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: str = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: str = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: str = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    imputations: str | Mapping[str, Any] | None = None,
    refit: str = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    options = checked_fit_options(locals())
    model = model_for(options)
    parse(formula)  # A slip in it should not wait for a large file to load.
    engine = open_source(data, Workers(options.threads, options.progress), read_options)
    with engine.tidy_on_failure(keep=False):
        return Fit(fit_study(formula, engine, model, options))


fit.__doc__ = f"Fit a model and its draws, for the effect of `var` on each row.\n{_ARGUMENTS}"


def analyse(analysis: Analysis, formula: str, data: Any, options: Mapping[str, Any]) -> Result:
    """`fit` and then the analysis, each with its own share of the options."""
    own = {option.name for option in analysis.options}
    known = [option.name for option in (*FIT_OPTIONS, *analysis.options)]
    for name in options.keys() - known:
        advice = f"Here it is {_IN_R[name]}=." if name in _IN_R else suggestion(name, known)
        raise OptionError(f"{analysis.name} has no argument {name!r}. {advice}")
    if "var" not in options:
        raise OptionError(f"{analysis.name} needs var=: the column whose effect is measured.")
    for option in analysis.required:
        if option.name not in options:
            raise OptionError(f"{analysis.name} needs {option.name}=. {option.help}")
    asked = analysis.checked(options)  # before the fit, which may take long
    fitted = fit(formula, data, **{name: options[name] for name in options.keys() - own})
    with fitted._study.engine.tidy_on_failure(keep=False):
        return getattr(fitted, analysis.name)(**vars(asked))


def _in_one_call(analysis: Analysis) -> Callable[..., Result]:
    def function(formula: str, data: Any, **options: Any) -> Result:
        return analyse(analysis, formula, data, options)

    *first, rest = inspect.signature(function).parameters.values()
    own = [Parameter(o.name, Parameter.KEYWORD_ONLY, default=o.default) for o in analysis.options]
    function.__name__ = function.__qualname__ = analysis.name
    function.__doc__ = (
        f"{analysis.purpose}\n{analysis.guide}\n{documented(analysis.options)}\n\n"
        f"The other arguments are those of `fit`:\n{_ARGUMENTS}"
    )
    function.__signature__ = inspect.Signature([*first, *own, rest])  # type: ignore[attr-defined]
    return function


globals().update({name: _in_one_call(analysis) for name, analysis in ANALYSES.items()})
