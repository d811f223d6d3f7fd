"""Refuse an effect that is a ratio to the baseline, wherever that ratio would mean nothing.

`check_scale` looks at the plan, before any row is read. `check_ratios` looks at the fit, since a
ratio needs a baseline that stays above zero:

- A link such as the identity can cross zero. Every row's baseline must be some standard errors
  above it.
- A link such as the log only nears zero, in a group whose outcomes are all zero. Its coefficient
  then runs to minus infinity, and only the rows with outcomes above zero decide the others.
- A group with very few outcomes above zero loses them all in some draws.
"""

from __future__ import annotations

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, OptionError, counted
from sfx_duck.formula.syntax import Call, Node, label
from sfx_duck.sample.staging import SamplePlan

_LOGARITHMS = ("log", "log2", "log10", "log1p")
_CLEAR_ERRORS = 4  # by which a baseline that could cross zero must miss it
_SMALL_BASELINE = 1e-3  # as a share of the mean outcome
# Of a direction in the design, with columns of length 1: below this it counts as absent.
_ABSENT_VARIANCE = 1e-10
_ABSENT_LOADING = 1e-4
_RUNAWAY_FACTOR = 30  # of a draw's mean ratio over the sample's

_MERGE = "Merge or leave out the levels with so few outcomes above zero, or use fewer interactions"


def check_scale(plan: SamplePlan, scale: str) -> None:
    """Raise OptionError if the model or `var` has no effect on this scale."""
    if scale == "difference":
        return
    option = f"scale={scale!r}"
    logged = _inside_logarithm(plan.roles.formula.outcome)
    if logged is not None:
        raise OptionError(
            f"{option} would give a percentage of the logarithm {plan.outcome_name}, which means "
            "nothing. Leave scale out, since a difference in a logarithm is already about a "
            f"relative change; or fit {label(logged)} ~ ... with method='poisson'."
        )
    if plan.taus:
        raise OptionError(
            f"{option} does not apply to method='qr', whose fitted quantiles can reach zero. Fit "
            f"log({plan.outcome_name}) ~ ... and leave scale out: each effect is then the "
            "logarithm of a ratio of quantiles."
        )
    if plan.fixed_effects:
        raise OptionError(
            f"{option} divides by each row's fitted baseline, and absorbed fixed effects give it "
            "none. Write them as + C(g) with method='poisson', whose baseline cannot reach zero; "
            "or keep them, take the logarithm of the outcome, and leave scale out."
        )
    if scale == "elasticity" and plan.treatment.compare is not None:
        raise OptionError(
            f"An elasticity is per 1% of a continuous var, but {plan.var!r} moves between two "
            "values. Use scale='relative'."
        )
    if scale == "elasticity" and plan.treatment.column.is_time:
        raise OptionError(
            f"{plan.var!r} is a date, so 1% of it means nothing. Use scale='relative'."
        )


def _inside_logarithm(outcome: Node) -> Node | None:
    match outcome:
        case Call("(" | "I", (inner,)):
            return _inside_logarithm(inner)
        case Call(function, (inner, *_)) if function in _LOGARITHMS:
            return inner
    return None


def check_ratios(fitted: FittedSample) -> None:
    """Raise ModelError if the effect is a ratio, and some row's baseline can reach zero."""
    estimand = fitted.effects.estimand
    if not estimand.is_relative:
        return
    option = f"scale={fitted.options.scale!r} divides by each row's fitted baseline"
    if not estimand.link.stays_positive:
        rows = _rows_near_zero(fitted)
        if rows:
            raise ModelError(
                f"{option}, which in {counted(rows, 'row')} is not clearly above zero. "
                f"{_safer_link(fitted)}"
            )
        return

    rows = _rows_of_vanished_baseline(fitted)
    if rows:
        raise ModelError(
            f"{option}, which goes to zero in {counted(rows, 'row')}: no row like them has an "
            f"outcome above zero. {_MERGE}; or leave scale out."
        )
    draws = _runaway_draws(fitted)
    if draws:
        other_draws = ""
        if fitted.options.bootstrap == "nonpar" and not fitted.sample.replicates:
            other_draws = " Without strata, bootstrap='weighted' keeps every row in every draw."
        raise ModelError(
            f"{option}, which for some rows all but reaches zero in {draws:,} of "
            f"{fitted.draws.count:,} draws. {_MERGE}; or leave scale out.{other_draws}"
        )


def _safer_link(fitted: FittedSample) -> str:
    minus_lowest, highest = fitted.totals.outcome_range.values
    if minus_lowest > 0:
        return (
            f"The outcome goes down to {-minus_lowest:g}, so leave scale out; or, if its mean is "
            "always positive, use method='gaussian(log)', whose baseline cannot reach zero."
        )
    method = "logit" if highest <= 1 else "poisson"
    return f"Use method={method!r}, whose baseline cannot reach zero."


def _row_count(batch: Batch, is_counted: Array) -> int:
    return int(batch.count[is_counted & (batch.weight > 0)].sum())


def _rows_near_zero(fitted: FittedSample) -> int:
    link, beta = fitted.effects.estimand.link, fitted.effects.beta[0, 0]
    errors = fitted.coefficient_errors()[:, 0]
    errors = errors[np.isfinite(errors).all(axis=1)]
    root = np.linalg.qr(errors, mode="r") / np.sqrt(max(1, len(errors)))  # of their covariance

    def count_rows(batch: Batch) -> int:
        eta = beta @ batch.base + batch.offset
        reach = _CLEAR_ERRORS * np.linalg.norm(root @ batch.base, axis=0)
        low, high = eta - reach, eta + reach
        # A link such as the square root touches zero where its slope changes sign.
        is_monotone = link.slope(low) * link.slope(high) > 0
        return _row_count(batch, ~((link.mean(low) > 0) & (link.mean(high) > 0) & is_monotone))

    return fitted.rows.sum(count_rows)


def _rows_of_vanished_baseline(fitted: FittedSample) -> int:
    """Those with a tiny baseline, whose effect the rows with positive outcomes leave open.

    It takes one pass, and two more if any baseline is tiny.
    """
    estimand, beta = fitted.effects.estimand, fitted.effects.beta[0, 0]
    smallest = _SMALL_BASELINE * fitted.totals.outcome / fitted.totals.weight

    def is_tiny(batch: Batch) -> Array:
        return estimand.baseline(batch, beta) < smallest

    if not fitted.rows.sum(lambda batch: _row_count(batch, is_tiny(batch))):
        return 0
    directions = _undecided_directions(fitted)

    def is_open(design: Array, columns: list[int] | slice) -> Array:
        in_columns = directions[:, columns]
        sizes = np.abs(in_columns) @ np.abs(design)
        return (np.abs(in_columns @ design) > _ABSENT_LOADING * sizes).any(axis=0)

    def count_rows(batch: Batch) -> int:
        is_undecided = is_open(batch.change, estimand.changed)
        if estimand.uses_baseline:
            is_undecided |= is_open(batch.base, slice(None))
        return _row_count(batch, is_tiny(batch) & is_undecided)

    return fitted.rows.sum(count_rows)


def _undecided_directions(fitted: FittedSample) -> Array:
    """(directions, design columns): moves of the coefficients that no positive outcome feels."""
    kept = fitted.basis.kept

    def gram_of_positive(batch: Batch) -> Array:
        design = batch.x[kept][:, (batch.y > 0) & (batch.weight > 0)]
        return design @ design.T

    gram = fitted.rows.sum(gram_of_positive)
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1
    variances, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    absent = axes[:, variances < _ABSENT_VARIANCE].T
    absent[np.abs(absent) < _ABSENT_LOADING] = 0
    directions = np.zeros((len(absent), len(fitted.sample.layout.names)))
    directions[:, kept] = absent / lengths
    return directions


def _runaway_draws(fitted: FittedSample) -> int:
    """How many give a mean ratio far above the sample's. One Newton step cannot run away."""
    if fitted.sample.refit != "exact" or fitted.sample.layout.continuous:
        return 0
    effects = fitted.effects

    def total_ratios(batch: Batch, draws: slice) -> Array:
        has_weight = batch.weight > 0
        return (1 + effects.in_draws(batch, draws)[:, has_weight]) @ batch.weight[has_weight]

    blocks = fitted.units.draw_slices(fitted.rows, fitted.totals.staged_rows)
    totals = np.concatenate(fitted.rows.scan(total_ratios, blocks))
    return int(np.sum(~(totals[1:] <= _RUNAWAY_FACTOR * totals[0])))
