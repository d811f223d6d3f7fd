"""Regressors that numpy makes from a batch's staged columns: monomials and natural splines."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.layout import Multiplicand
from sfx_duck.sqltext import double

# A product of staged numbers and indicators of levels. The empty one is the constant.
Monomial = tuple[Multiplicand, ...]

_KNOT_LEVELS = (0.05, 0.275, 0.5, 0.725, 0.95)  # Harrell's quantiles for five knots
_FEWEST_KNOTS = 3
_MOST_VALUES_WITHOUT_SPLINE = 5


@dataclass(frozen=True)
class Spline:
    """One column of a natural cubic spline, beyond its constant and its straight line."""

    column: str  # a staged number
    knots: tuple[float, ...]
    position: int  # below len(knots) - 2

    def values(self, numbers: Array) -> Array:
        """It is 0 where a number is missing."""
        scaled = (numbers - self.knots[0]) / self._span
        total = np.zeros(len(numbers))
        for knot, coefficient in self._truncated_cubics():
            beyond = np.fmax(scaled - knot, 0)
            total += coefficient * beyond * beyond * beyond
        return total

    def sql(self, number_sql: str) -> str:
        scaled = f"({number_sql} - {double(self.knots[0])}) / {double(self._span)}"
        cubics = []
        for knot, coefficient in self._truncated_cubics():
            beyond = f"greatest({scaled} - {double(knot)}, {double(0)})"
            cubics.append(f"{double(coefficient)} * power({beyond}, 3)")
        # `greatest` skips a NULL, but a row without the number must have no value.
        return f"(CASE WHEN {number_sql} IS NOT NULL THEN {' + '.join(cubics)} END)"

    @property
    def _span(self) -> float:
        return self.knots[-1] - self.knots[0]

    def _truncated_cubics(self) -> list[tuple[float, float]]:
        """Three knots on a scale from 0 to 1, with coefficients that cancel beyond the last."""
        first = (self.knots[self.position] - self.knots[0]) / self._span
        second = (self.knots[-2] - self.knots[0]) / self._span
        of_first, of_second = 1 / (1 - first), -1 / (1 - second)
        return [(first, of_first), (second, of_second), (1.0, -of_first - of_second)]


Term = Monomial | Spline


def splines_of(column: str, pilot: Batch) -> list[Spline]:
    """The spline's columns for a staged number, or none if it has few values."""
    numbers = pilot.columns[column]
    numbers = numbers[~np.isnan(numbers)]
    distinct = np.unique(numbers)
    if len(distinct) <= _MOST_VALUES_WITHOUT_SPLINE:
        return []
    knots = np.unique(np.quantile(numbers, _KNOT_LEVELS))
    if len(knots) < _FEWEST_KNOTS:  # most rows share one value, such as zero
        knots = np.quantile(distinct, _KNOT_LEVELS)
    return [Spline(column, tuple(knots.tolist()), position) for position in range(len(knots) - 2)]


def monomial(parts: Iterable[Multiplicand]) -> Monomial:
    """In a fixed order, so that equal products are equal tuples."""
    return tuple(sorted(parts, key=str))


@dataclass(frozen=True, eq=False)
class TermValues:
    """Evaluates terms with each number standardised, so that cross products keep their digits."""

    centres: Mapping[str, float]
    scales: Mapping[str, float]
    incomplete: frozenset[str]  # numbers whose missing values are put at the centre

    @classmethod
    def on(cls, pilot: Batch, incomplete: Iterable[str] = ()) -> TermValues:
        """For all numbers of a subsample. One that is constant there becomes 1."""
        centres, scales = {}, {}
        for name, numbers in pilot.columns.items():
            if numbers.dtype.kind != "f":
                continue
            present = numbers[~np.isnan(numbers)]
            if len(present) and np.ptp(present) > 0:
                centres[name], scales[name] = float(present.mean()), float(present.std())
            else:
                value = float(present[0]) if len(present) else 0.0
                scales[name] = abs(value) or 1.0
                centres[name] = value - scales[name]
        return cls(centres, scales, frozenset(incomplete))

    @classmethod
    def unscaled(cls, pilot: Batch) -> TermValues:
        """Takes each number as it is."""
        return cls(dict.fromkeys(pilot.columns, 0), dict.fromkeys(pilot.columns, 1), frozenset())

    def matrix(self, batch: Batch, terms: Sequence[Term]) -> Array:
        """(terms, rows)"""
        matrix = np.empty((len(terms), batch.size))
        multiplicands: dict[Multiplicand, Array] = {}
        for values, term in zip(matrix, terms, strict=True):
            if isinstance(term, Spline):
                values[:] = term.values(batch.columns[term.column])
                continue
            for part in term:
                if part not in multiplicands:
                    multiplicands[part] = self._multiplicand(batch, part)
            values[:] = multiplicands[term[0]] if term else 1
            for part in term[1:]:
                values *= multiplicands[part]
        return matrix

    def _multiplicand(self, batch: Batch, part: Multiplicand) -> Array:
        name, level = part
        if level is not None:
            return batch.columns[name] == level
        standardised = batch.columns[name] - self.centres[name]
        standardised *= 1 / self.scales[name]
        if name in self.incomplete:
            standardised[np.isnan(standardised)] = 0
        return standardised
