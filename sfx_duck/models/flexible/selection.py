"""Choose the flexible terms of a model, on a subsample of its rows.

A *covariate* is a number or a level's indicator that the formula has, and that does not hold `var`.
The candidates are each number's spline, each covariate times each period of a panel, and the
product of each pair of covariates. They must be few beside the rows. Where they are not, we keep
those that best predict `var` or the outcome, since a term that predicts neither biases nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.layout import Layout, Multiplicand, Product
from sfx_duck.models.flexible.dose import Dose
from sfx_duck.models.flexible.terms import Monomial, Term, TermValues, monomial, splines_of
from sfx_duck.sample.adoption import StagedPanel

Chosen = TypeVar("Chosen")

_ROWS_PER_TERM = 25
_MOST_TERMS = 150
_MOST_COVARIATES = 40  # whose products are candidates
_MOST_PERIODS = 60
_SCREENED_VALUES = 4_000_000  # rows times candidates, beyond which fewer rows rank them
_FEWEST_SCREENED_ROWS = 10_000
_BLOCK_VALUES = 1 << 20
# A candidate that predicts `var` with a smaller |t| may be one of hundreds that do so by chance.
_CHANCE_T = 4.5


def most_terms(rows: int) -> int:
    return min(rows // _ROWS_PER_TERM, _MOST_TERMS)


def without_var(layout: Layout, products: Iterable[Product]) -> list[Monomial]:
    """The distinct products that are left once each loses its columns of `var`."""
    monomials = []
    for product in products:
        monomials.append(monomial(part for part in product.parts if part[0] not in layout.of_var))
    return [parts for parts in dict.fromkeys(monomials) if parts]


def moderators_of(layout: Layout) -> list[Monomial]:
    """What the formula multiplies `var` by."""
    return without_var(layout, itertools.chain.from_iterable(layout.change))


def baseline_of(pilot: Batch, dose: Dose) -> list[Monomial]:
    """The formula's terms without `var`, with each moderator and each covariate by itself too.

    A moderator that the formula has only beside `var` may describe the treatment, as the time since
    it began does. Its values then tell who is treated, and it is no part of the baseline.
    """
    layout = pilot.layout
    products = without_var(layout, layout.base[: len(layout.base) - layout.flexible_columns])
    doses = dose.values(pilot)
    is_high = doses > doses.mean()
    for moderator in moderators_of(layout):
        if moderator not in products and _overlaps(pilot, moderator, is_high):
            products.append(moderator)
    alone = [(part,) for part in itertools.chain.from_iterable(products)]
    return list(dict.fromkeys([*alone, *products]))


def _overlaps(pilot: Batch, term: Monomial, is_high: Array) -> bool:
    """Whether the term's ranges at the higher and the lower doses share more than an end."""
    (values,) = TermValues.unscaled(pilot).matrix(pilot, [term])
    high, low = values[is_high], values[~is_high]
    return bool(len(high) and low.max() > high.min() and high.max() > low.min())


@dataclass(frozen=True)
class FlexibleTerms:
    terms: list[Term]
    predict_var: bool  # whether they, or the covariates themselves, clearly do


def choose_terms(
    pilot: Batch,
    values: TermValues,
    baseline: Sequence[Monomial],
    var: Multiplicand,
    panel: StagedPanel | None,
    most: int,
) -> FlexibleTerms:
    """At most `most` terms that are not in the `baseline`. The pilot's rows all have weight."""
    panel_columns = () if panel is None else (panel.unit.staged, panel.period.staged)
    covariates = [term for term in baseline if len(term) == 1 and term[0][0] not in panel_columns]
    targets = np.vstack([values.matrix(pilot, [(var,)]), pilot.y - pilot.offset])
    targets -= targets.mean(axis=1, keepdims=True)
    linear_t = _t_statistics(pilot, values, covariates, targets)
    covariates = _strongest(covariates, linear_t, _MOST_COVARIATES)

    splines: list[Term] = []
    for ((name, level),) in covariates:
        if level is None:
            splines += splines_of(name, pilot)
    by_period = _times_periods(pilot, covariates, panel)
    pairs = [pair for pair in _pairs(pilot, covariates) if pair not in baseline]
    candidates = [*splines, *by_period, *pairs]

    rows = max(_FEWEST_SCREENED_ROWS, _SCREENED_VALUES // max(1, len(candidates)))
    screened = slice(None, None, max(1, pilot.size // rows))
    some_rows = pilot.take(screened)
    linear = values.matrix(some_rows, [(), *covariates])
    coefficients = np.linalg.lstsq(linear @ linear.T, linear @ targets[:, screened].T)[0]
    residuals = targets[:, screened] - coefficients.T @ linear
    t = _t_statistics(some_rows, values, candidates, residuals)
    predict_var = bool(np.hstack([linear_t[0], t[0]]).max(initial=0) > _CHANCE_T)

    # Splines and trends work as sets, in which no one column need stand out.
    for leading in (len(splines), len(splines) + len(by_period)):
        if leading <= most:
            t[:, :leading] = np.inf
    return FlexibleTerms(_strongest(candidates, t, most), predict_var)


def _times_periods(
    pilot: Batch, covariates: Sequence[Monomial], panel: StagedPanel | None
) -> list[Monomial]:
    if panel is None:
        return []
    name = panel.period.staged
    periods, rows = np.unique(pilot.columns[name], return_counts=True)
    commonest = np.sort(periods[np.argsort(-rows, kind="stable")[:_MOST_PERIODS]])
    products = []
    for covariate in covariates:
        for period in commonest[1:].tolist():
            products.append(monomial([*covariate, (name, period)]))
    return products


def _pairs(pilot: Batch, covariates: Sequence[Monomial]) -> list[Monomial]:
    """With the square of each number that has more than two values."""
    pairs = []
    for (first,), (second,) in itertools.combinations_with_replacement(covariates, 2):
        name, level = first
        if name != second[0] or (level is None and _has_three_values(pilot.columns[name])):
            pairs.append(monomial([first, second]))
    return pairs


def _has_three_values(numbers: Array) -> bool:
    return bool(((numbers > numbers.min()) & (numbers < numbers.max())).any())


def _t_statistics(pilot: Batch, values: TermValues, terms: Sequence[Term], targets: Array) -> Array:
    """(targets, terms): the robust |t| of each term's covariance with each centred target."""
    totals = np.zeros((len(targets), len(terms)))
    variances = np.zeros(totals.shape)
    squared_targets = targets**2
    for block in blocks(len(terms), pilot.size, values=_BLOCK_VALUES):
        columns = values.matrix(pilot, terms[block])
        columns -= columns.mean(axis=1, keepdims=True)
        totals[:, block] = targets @ columns.T
        variances[:, block] = squared_targets @ np.square(columns, out=columns).T
    return np.abs(totals) / np.sqrt(np.where(variances > 0, variances, np.inf))


def _strongest(terms: Sequence[Chosen], t: Array, most: int) -> list[Chosen]:
    """Those with the largest |t| for either target, in their given order."""
    chosen = np.argsort(-t.max(axis=0), kind="stable")[:most]
    return [terms[position] for position in np.sort(chosen)]
