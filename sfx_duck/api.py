"""`fit`, and the three analyses in one call each."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from sfx_duck import limits
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import OptionError, suggestion
from sfx_duck.fit_object import Fit
from sfx_duck.fitting import fit_study
from sfx_duck.formula.syntax import parse
from sfx_duck.models.families import family_for
from sfx_duck.options import DEFAULT_GRID, DEFAULT_US, Options, choice, shares, tail_share
from sfx_duck.output.result import Result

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
    replicate_type: str = "bootstrap",
    fay_rho: float | None = None,
    refit: str = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model and its bootstrap draws, for the effect of `var` on each row.

    formula: R-style text, such as "y ~ d * (x + I(x^2)) + region".
    data: a path, an Ibis table, a DuckDB relation, Arrow data, or a pandas, Polars or Spark frame.
    var: a column, or {name: expression}. An expression is SQL text or an Ibis expression.
    var_type, compare: "binary", "continuous" or "categorical", inferred; (low, high).
    method, taus: "ols", "logit", "probit", "poisson", "qr" or a statsmodels family; the
        quantiles of "qr", by default 0.05 to 0.95.
    subgroup, by: whose effects are summarised: a predicate, {label: predicate}, or one
        population per value of some columns. The model always uses all rows.
    weights, offset, exposure: columns or expressions.
    draws, seed, bootstrap: "nonpar" resamples units; "weighted" gives them exponential weights.
    alpha, bias_correct: bands have confidence 1 - alpha.
    cluster, strata, lonely_strata: the survey design, and the remedy for a stratum of one
        cluster: "error", "certainty", "adjust" or "merge".
    replicate_weights, replicate_type, fay_rho: columns or a regular expression, of type
        "bootstrap", "sdr", "brr" or "fay".
    refit: "exact" refits every draw; "linear" takes one Newton step; "auto" goes by size.
    row_id: a key column, which makes the draws independent of row order and engine.
    read_options: how to read a file that is ambiguous, such as {"encoding": "cp1252"}.
    threads, progress: by default all cores, and a bar on a terminal or in a notebook.
    """
    given = locals()
    options = Options(**{name: given[name] for name in Options.__annotations__})
    family = family_for(options.method)
    parse(formula)  # A slip in it should not wait for a large file to load.
    engine = open_source(data, Workers(options.threads, options.progress), read_options)
    with engine.tidy_on_failure(keep=False):
        return Fit(fit_study(formula, engine, family, options))


def spe(formula: str, data: Any, *, us: Sequence[float] = DEFAULT_US, **options: Any) -> Result:
    """`fit(formula, data, **options).spe(us=us)`"""
    return _analyse("spe", formula, data, options, us=shares("us", us, limits.PERCENTILES))


def ca(
    formula: str,
    data: Any,
    *,
    variables: Any = None,
    u: float = 0.1,
    interest: str = "moment",
    grid: Sequence[float] | None = DEFAULT_GRID,
    **options: Any,
) -> Result:
    """`fit(formula, data, **options).ca(...)`"""
    own = {"u": tail_share(u), "interest": choice("interest", interest)}
    grid = None if grid is None else shares("grid", grid, limits.GRID_POINTS)
    return _analyse("ca", formula, data, options, variables=variables, grid=grid, **own)


def subpop(
    formula: str,
    data: Any,
    *,
    u: float = 0.1,
    variables: Any = None,
    contact: str = "nearest",
    **options: Any,
) -> Result:
    """`fit(formula, data, **options).subpop(...)`"""
    own = {"u": tail_share(u), "contact": choice("contact", contact)}
    return _analyse("subpop", formula, data, options, variables=variables, **own)


def _analyse(analysis: str, formula: str, data: Any, options: dict[str, Any], **own: Any) -> Result:
    known = [*inspect.signature(fit).parameters, *own]
    for name in options.keys() - known:
        advice = f"Here it is {_IN_R[name]}=." if name in _IN_R else suggestion(name, known)
        raise OptionError(f"{analysis} has no argument {name!r}. {advice}")
    if "var" not in options:
        raise OptionError(f"{analysis} needs var=: the column whose effect is measured.")
    fitted = fit(formula, data, **options)
    with fitted._fitted.frame.engine.tidy_on_failure(keep=False):
        return getattr(fitted, analysis)(**own)
