"""`fit`, and each analysis as one call that fits and then analyses.

Every signature is written out, so that an editor and a type checker see it. A test compares them
with the declared options.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from sfx_duck.analyses.analysis import Verb
from sfx_duck.analyses.labels import check_labels
from sfx_duck.analyses.registry import VERBS
from sfx_duck.analyses.study import FINE_GRID
from sfx_duck.api.arguments import (
    Expression,
    Method,
    Probabilities,
    Regressor,
    Variables,
    check_names,
    checks_names,
)
from sfx_duck.api.fit import Fit
from sfx_duck.api.fitting import fit_data
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.formula.syntax import parse
from sfx_duck.models.registry import model_for
from sfx_duck.options.fit import (
    ASSUMED_BOOTSTRAP,
    FIT_OPTIONS,
    Better,
    Bootstrap,
    Controls,
    LonelyStrata,
    Refit,
    ReplicateType,
    Scale,
    VarType,
    checked_fit_options,
)
from sfx_duck.options.shared import DECILES, PERCENTS
from sfx_duck.results.result import Result


def fit(
    formula: str,
    data: Any,
    *,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model and its bootstrap draws, for the effect of `var` on each row.

        fit = sfx.fit("y ~ d * (age + region)", "people.parquet", var="d")
        print(fit.spe())

    An expression is a column's name, SQL text or an Ibis expression.

    formula: R-style text, such as "y ~ d * (x + I(x^2)) + region".
    data: A path, an Ibis table, a DuckDB relation, Arrow data, or a pandas, Polars or Spark frame.
    var: The column whose effect is measured, or {name: expression} to define one.
    var_type: How var moves. By default it is inferred.
    compare: (low, high): var moves from the first value to the second. Or a list of such pairs,
        for several arms. By default, each level of a factor is compared with the first.
    method: ols, logit, probit, poisson, qr, a statsmodels family, or text such as "gamma(log)".
    taus: The quantiles under qr. By default 0.05, 0.06, ..., 0.95.
    controls: "flexible" adds splines and products of the formula's other columns, so that a
        curved baseline is not mistaken for an effect.
    scale: What a row's effect is. "relative" is the difference as a share of the row's own
        baseline, and "elasticity" is that share times a continuous var.
    better: "lower" for an outcome such as churn, so that the best arm is the lowest and targeting
        looks for the largest falls. Unless you say, the best arm is the highest.
    where: An expression that chooses the rows of the whole analysis.
    subgroup: An expression that chooses whose effects are summarised, or {label: expression}
        for several populations. The model uses all rows.
    by: Columns with one population for each value.
    weights: An expression for the sampling weights.
    offset: An expression that is added to the linear predictor.
    exposure: An expression whose log is added to the linear predictor.
    draws: The number of bootstrap draws.
    seed: Fixes the draws.
    bootstrap: "nonpar" resamples with replacement, and "weighted" gives exponential weights.
    alpha: Intervals and bands have confidence 1 - alpha.
    bias_correct: Whether estimates are bias corrected.
    cluster: Columns that name a cluster.
    strata: Columns that name a stratum.
    lonely_strata: The remedy for a stratum of one cluster.
    replicate_weights: Columns to use as draws, or one regular expression for their names.
    replicate_type: How the publisher made the replicate weights.
    fay_rho: Fay's coefficient.
    replicate_scale: Under jackknife, what multiplies each squared deviation: one number, or one
        for each replicate.
    imputations: The column that numbers the implicates, or {name: columns or a pattern} for
        plausible values side by side.
    labels: Words to show in place of column names, such as {"lnw": "log wage"}.
    noun: What the rows are, in the plural, such as "firms". By default "people".
    refit: Whether each draw is refitted exactly or by one Newton step. "auto" goes by size.
    row_id: A key column, which makes the draws independent of row order and engine.
    read_options: How to read a file that is ambiguous, such as {"encoding": "cp1252"}.
    threads: By default, all cores.
    progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    return _fit(formula, data, locals())


def _fit(formula: str, data: Any, given: Mapping[str, Any], variables: Any = None) -> Fit:
    """`variables` is that option of the analysis to come, whose columns are then read at once."""
    options = checked_fit_options(given)
    model = model_for(options)
    parse(formula)  # A slip in it should not wait for a large file to load.
    engine = open_source(data, Workers(options.threads, options.progress), options.read_options)
    with engine.tidy_on_failure(keep_earlier=False):
        check_labels(options.labels or {}, engine.source.types, formula)
        return Fit(fit_data(formula, engine, model, options, variables))


def analyse(verb: Verb, formula: str, data: Any, options: Mapping[str, Any]) -> Result:
    """Call `fit` and then the verb, each with its share of the options."""
    check_names(verb, options)
    asked = verb.checked(options)  # before the fit, which may take long
    fit_options = {option.name: options.get(option.name, option.default) for option in FIT_OPTIONS}
    fitted = _fit(formula, data, fit_options, options.get("variables"))
    with fitted._fitted.engine.tidy_on_failure(keep_earlier=False):
        return fitted._analyse(verb.name, **vars(asked))


def _fit_and_analyse(name: str, formula: str, data: Any, **options: Any) -> Result:
    return analyse(VERBS[name], formula, data, options)


@checks_names
def study(
    formula: str,
    data: Any,
    *,
    analyses: str | Sequence[str] | None = None,
    variables: Variables | None = None,
    us: Probabilities = FINE_GRID,
    bins: int = 5,
    u: float = 0.1,
    contact: Literal["nearest", "window"] = "window",
    groups: int = 5,
    splits: int | None = None,
    learner: Literal["boosting"] | Regressor | None = None,
    propensity: float | Expression | None = None,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """How large the effect is, whether it differs, for whom, and whether to target.

        result = sfx.study("y ~ d * (age + region)", "people.parquet", var="d")
        print(result)
        result.report("study.html")

    It is `fit` followed by `Fit.study`, and takes the arguments of both.
    """
    return _fit_and_analyse("study", **locals())


@checks_names
def spe(
    formula: str,
    data: Any,
    *,
    us: Probabilities = DECILES,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """The percentiles of the effect with their bands, and its average.

        result = sfx.spe("y ~ d * (age + region)", "people.parquet", var="d")
        print(result)
        result.chart().save("curve.png")

    It is `fit` followed by `Fit.spe`, and takes the arguments of both.
    """
    return _fit_and_analyse("spe", **locals())


@checks_names
def contrast(
    formula: str,
    data: Any,
    *,
    a: Any,
    b: Any,
    us: Probabilities = DECILES,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Population a's curve and average minus population b's.

        sfx.contrast("y ~ d * region", "people.parquet", var="d", by="region", a="N", b="S")

    It is `fit` followed by `Fit.contrast`, and takes the arguments of both.
    """
    return _fit_and_analyse("contrast", **locals())


@checks_names
def segments(
    formula: str,
    data: Any,
    *,
    variables: Variables | None = None,
    bins: int = 5,
    propensity: float | Expression | None = None,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """The effect in each level or range of each variable.

        sfx.segments("y ~ d * (age + region)", "people.parquet", var="d", variables=["age"])

    It is `fit` followed by `Fit.segments`, and takes the arguments of both.
    """
    return _fit_and_analyse("segments", **locals())


@checks_names
def ca(
    formula: str,
    data: Any,
    *,
    variables: Variables | None = None,
    u: float = 0.1,
    interest: Literal["moment", "dist"] = "moment",
    grid: Probabilities | None = PERCENTS,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """How the most and the least affected differ.

        sfx.ca("y ~ d * (age + region)", "people.parquet", var="d", variables=["age", "income"])

    It is `fit` followed by `Fit.ca`, and takes the arguments of both.
    """
    return _fit_and_analyse("ca", **locals())


@checks_names
def subpop(
    formula: str,
    data: Any,
    *,
    u: float = 0.1,
    variables: Variables | None = None,
    contact: Literal["nearest", "window"] = "nearest",
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Each row's group, with confidence sets for the most and the least affected.

        sfx.subpop("y ~ d * (age + region)", "people.parquet", var="d").tables["units"]

    It is `fit` followed by `Fit.subpop`, and takes the arguments of both.
    """
    return _fit_and_analyse("subpop", **locals())


@checks_names
def validate(
    formula: str,
    data: Any,
    *,
    groups: int = 5,
    splits: int | None = None,
    learner: Literal["boosting"] | Regressor | None = None,
    propensity: float | Expression | None = None,
    var: str | Mapping[str, Expression],
    var_type: VarType | None = None,
    compare: Sequence[Any] | None = None,
    method: Method = "ols",
    taus: Probabilities | None = None,
    controls: Controls | None = None,
    scale: Scale = "difference",
    better: Better | None = None,
    where: Expression | None = None,
    subgroup: Expression | Mapping[Any, Expression] | None = None,
    by: str | Sequence[str] | None = None,
    weights: Expression | None = None,
    offset: Expression | None = None,
    exposure: Expression | None = None,
    draws: int = 500,
    seed: int = 1,
    bootstrap: Bootstrap = "nonpar",
    alpha: float = 0.1,
    bias_correct: bool = True,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely_strata: LonelyStrata = "error",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_type: ReplicateType = ASSUMED_BOOTSTRAP,
    fay_rho: float | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    imputations: str | Mapping[str, str | Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    noun: str | None = None,
    refit: Refit = "auto",
    row_id: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Whether the ranking holds on unseen outcomes, and what targeting would gain.

        sfx.validate("y ~ d * (age + region)", "trial.parquet", var="d", propensity=0.5)

    It is `fit` followed by `Fit.validate`, and takes the arguments of both.
    """
    return _fit_and_analyse("validate", **locals())


def _complete_help() -> None:
    """Let `help` on each of these functions explain all of its arguments."""
    _, _, fit_arguments = (inspect.getdoc(fit) or "").partition("print(fit.spe())\n\n")
    for function in (study, spe, contrast, segments, ca, subpop, validate):
        method_doc = inspect.getdoc(getattr(Fit, function.__name__)) or ""
        _, _, method_details = method_doc.partition("\n\n")
        function.__doc__ = f"{inspect.getdoc(function)}\n\n{method_details}\n\n{fit_arguments}"


_complete_help()
