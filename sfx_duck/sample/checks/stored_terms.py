"""Warn of columns that were computed from `var`, such as its square, and stored in the data.

The effect moves `var` and holds the other columns fixed. So it misses the part of the change that
runs through such a column, which a term in the formula would have followed.

Each numeric regressor is a suspect. On a few thousand rows, the suspects are regressed on each
candidate term in turn: curves of `var`, steps in it, and its products and ratios with the other
regressors. A suspect that a candidate fits exactly, up to rounding, was computed from `var`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import listing
from sfx_duck.formula.syntax import column_names
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.sample import Sample

_EXAMINED_ROWS = 2_000
_MOST_PARTNERS = 150
_MOST_LISTED_TERMS = 8
_HIGHEST_DEGREE = 4
# A relation must hold in so many more rows, or distinct values, than it has coefficients.
_SPARE_ROWS = 10
_SPARE_VALUES = 2

_CURVES: dict[str, Callable[[Array], Array]] = {
    "I({}^2)": np.square,
    "I({}^3)": lambda values: values**3,
    "I({}^4)": lambda values: values**4,
    "log({})": np.log,
    "log1p({})": np.log1p,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
    "exp({})": np.exp,
    "asinh({})": np.arcsinh,
    "abs({})": np.abs,
}


class _Candidate(NamedTuple):
    """A term from which a suspect may have been computed."""

    term: str  # as a formula would write it
    columns: list[Array]  # with a constant, they span it; the last is the one that it adds


class _Partner(NamedTuple):
    """Another regressor, or the indicator of one of its levels, that `var` may be combined with."""

    name: str
    values: Array


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning that names such columns, and the terms to write in their place."""
    var = sample.var
    regressors: set[str] = set()
    for factor in sample.roles.formula.factors:
        regressors.update(column_names(factor))
    others = {name: column for name, column in inputs.items() if name in regressors - {var}}
    if var not in inputs or not others:
        return

    # The pilot's random keys are uniform up to its rate, and not up to 1.
    rows = pilot.take(pilot.random_keys < _EXAMINED_ROWS / pilot.size * min(1, sample.pilot_rate))
    term_by_column = _find_stored_terms(sample, inputs[var], others, rows)
    if not term_by_column:
        return
    verb, pronoun = ("follows", "it") if len(term_by_column) == 1 else ("follow", "them")
    terms = list(dict.fromkeys(term_by_column.values()))
    yield (
        f"{listing(term_by_column)} {verb} from {var!r}, but the effect holds {pronoun} fixed "
        f"while {var!r} moves, and so misses part of the change. Compute such terms in the "
        f"formula instead, as in {', '.join(terms[:_MOST_LISTED_TERMS])}."
    )


def _find_stored_terms(
    sample: Sample, var: Input, others: Mapping[str, Input], rows: Batch
) -> dict[str, str]:
    """For each of the other regressors that was computed from `var`, the simplest such term."""
    numbers = {}
    for name, column in others.items():
        if column.levels is None:
            numbers[name] = rows.columns[column.staged]
    suspects = _Suspects(numbers)
    if not suspects.names:
        return {}
    partners = list(itertools.islice(_partners(others, rows), _MOST_PARTNERS))
    term_by_column: dict[str, str] = {}
    # A candidate such as log(var) may not be finite. It then spans nothing.
    with np.errstate(all="ignore"):
        for candidate in _candidates(sample, var, rows, partners, suspects, term_by_column):
            for name in suspects.spanned_by(candidate.columns):
                term_by_column.setdefault(name, candidate.term)
    return term_by_column


def _partners(inputs: Mapping[str, Input], rows: Batch) -> Iterator[_Partner]:
    """Numbers first, then the indicators of factors' levels, starting with the smallest factor."""
    for name in sorted(inputs, key=lambda name: len(inputs[name].levels or ())):
        column = inputs[name]
        values = rows.columns[column.staged]
        if column.levels is None:
            yield _Partner(name, values)
        else:
            for code in range(len(column.levels)):
                yield _Partner(name, (values == code).astype(float))


def _candidates(
    sample: Sample,
    var: Input,
    rows: Batch,
    partners: list[_Partner],
    suspects: _Suspects,
    explained: Container[str],
) -> Iterator[_Candidate]:
    """The candidate terms, simplest first.

    The caller adds to `explained` between candidates. A column that has proved to be computed from
    `var` is no partner from then on.
    """
    name, values = sample.var, rows.columns[var.staged]
    if var.levels is not None:
        compared = sample.treatment.arms
        for code, level in enumerate(var.levels):
            if level in compared:
                yield from _products(name, (values == code).astype(float), partners, explained)
        return

    yield from _curves(name, values, suspects)
    # A step matters to a discrete change only: a derivative leaves it out even in the formula.
    if sample.treatment.kind == "categorical":
        for threshold in suspects.step_thresholds(values):
            step = (values >= threshold).astype(float)
            yield _Candidate(f"I({name} >= {threshold:.12g})", [step])
    yield from _products(name, values, partners, explained)
    for partner in partners:
        if partner.name not in explained:
            ratio = values / partner.values
            yield _Candidate(f"I({name} / {partner.name})", [values, partner.values, ratio])


def _products(
    var: str, values: Array, partners: list[_Partner], explained: Container[str]
) -> Iterator[_Candidate]:
    for partner in partners:
        if partner.name not in explained:
            product = (values - values.mean()) * (partner.values - partner.values.mean())
            yield _Candidate(f"{var}:{partner.name}", [values, partner.values, product])


def _curves(var: str, values: Array, suspects: _Suspects) -> Iterator[_Candidate]:
    """Functions of `var` alone: the usual ones, then polynomials, then lines with a kink."""
    # If var has few values, any column that is constant at each lies on some curve through them.
    most_coefficients = len(np.unique(values)) - 1 - _SPARE_VALUES
    if most_coefficients < 1:
        return
    for template, curve in _CURVES.items():
        yield _Candidate(template.format(var), [curve(values)])

    standardised = (values - values.mean()) / values.std()
    for degree in range(2, min(_HIGHEST_DEGREE, most_coefficients) + 1):
        powers = [standardised**power for power in range(1, degree + 1)]
        yield _Candidate(f"poly({var}, {degree})", powers)

    if most_coefficients > 3:
        for knot, direction in suspects.kinks(values):
            function = "pmax" if direction > 0 else "pmin"
            hinge = np.maximum(direction * (values - knot), 0)
            yield _Candidate(f"{function}({var}, {knot:.6g})", [hinge])


class _Suspects:
    """The numeric regressors that vary enough to be judged."""

    def __init__(self, columns: Mapping[str, Array]) -> None:
        self.names = [name for name, values in columns.items() if _varies_enough(values)]
        self._columns = [columns[name] for name in self.names]
        # (suspects, rows)
        self._centred = np.array([values - values.mean() for values in self._columns])
        # (suspects,): each one's sum of squares, and how much of it may be due to rounding
        self._total_squares = np.array([values @ values for values in self._centred])
        self._rounding_squares = np.array(
            [len(values) * _rounding_error(values) ** 2 for values in self._columns]
        )

    def spanned_by(self, columns: list[Array]) -> list[str]:
        """The suspects that a regression on `columns` fits exactly, and only thanks to the last."""
        design = np.array([column - column.mean() for column in columns]).T
        lengths = np.linalg.norm(design, axis=0)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return []
        orthonormal, triangle = np.linalg.qr(design / lengths)
        is_collinear = np.abs(np.diag(triangle)).min() < 1e-7
        if is_collinear:
            return []
        # (suspects, columns): the sum of squares that each column explains beyond earlier ones
        explained = (self._centred @ orthonormal) ** 2
        residual = self._total_squares - explained.sum(axis=1)
        due_to_last = explained[:, -1]
        is_exact = residual <= self._rounding_squares
        needs_last = (residual < 1e-3 * due_to_last) & (due_to_last > 1e-10 * self._total_squares)
        return list(itertools.compress(self.names, is_exact & needs_last))

    def step_thresholds(self, var_values: Array) -> Iterator[float]:
        """For each suspect, the lowest value of `var` at which it leaves its starting value."""
        if len(np.unique(var_values)) <= _SPARE_ROWS:
            return
        for values in self._columns:
            starting_value = values[var_values.argmin()]
            yield var_values[values != starting_value].min()

    def kinks(self, var_values: Array) -> Iterator[tuple[float, int]]:
        """Where a suspect that is flat at one end of `var` would start to move along with it.

        Each knot comes with a direction: 1 if the suspect moves above it, and -1 if below it.
        """
        for values, direction in itertools.product(self._columns, (1, -1)):
            flat_value = values[np.argmin(direction * var_values)]
            is_moving = values != flat_value
            if not _SPARE_ROWS <= is_moving.sum() <= len(values) - _SPARE_ROWS:
                continue
            # Fit a line to the rows that move, and find where it reaches the flat value.
            var_mean, mean = var_values[is_moving].mean(), values[is_moving].mean()
            var_deviations = var_values[is_moving] - var_mean
            var_squares = var_deviations @ var_deviations
            cross_product = var_deviations @ (values[is_moving] - mean)
            yield var_mean + (flat_value - mean) * var_squares / cross_product, direction


def _varies_enough(values: Array) -> bool:
    """A rare indicator does not, because it can equal a product of two others by chance."""
    if len(values) <= _SPARE_ROWS or not np.isfinite(values).all():
        return False
    return bool(np.count_nonzero(values != np.median(values)) >= _SPARE_ROWS)


def _rounding_error(values: Array) -> float:
    """A bound on the root mean square error from single precision, or from few decimals."""
    single_precision = 3e-7 * float(np.abs(values).max())
    # A column of few values is a code or a count, which was not rounded.
    if len(np.unique(values)) <= _SPARE_ROWS:
        return single_precision
    for decimals in range(7):
        if np.abs(values - values.round(decimals)).max() <= single_precision:
            # Rounding leaves about 0.29 of the last digit: the deviation of a uniform error.
            return max(single_precision, 0.35 * 10.0**-decimals)
    return single_precision
