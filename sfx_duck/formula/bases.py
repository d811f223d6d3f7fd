"""The columns of a numeric factor: its centre, polynomials or splines, learned as R learns them.

Terms such as scale(x), poly(x, 3) and bs(x, df=5) depend on the whole sample. Here they are
*frozen*: what they need from the sample is computed once and written into the tree as numbers. A
frozen tree is a function of one row, so it also holds at other values of x, and for new rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfx_duck import limits
from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.errors import DataError, FormulaError
from sfx_duck.formula.compile import TOO_NESTED, horner, to_sql
from sfx_duck.formula.functions import (
    AGGREGATES,
    DEFINITIONS,
    boolean_setting,
    input_names,
    numbers_setting,
    whole_setting,
)
from sfx_duck.formula.syntax import (
    Binary,
    Call,
    Node,
    Number,
    Piecewise,
    Sum,
    children,
    label,
    map_children,
    parse_expression,
    substitute,
)
from sfx_duck.sqltext import double

# A polynomial whose norm over the rows is smaller than this is zero, but for rounding.
_SMALLEST_NORM = 1e-6
# As many as the longest formula has characters.
_MOST_NODES = limits.FORMULA_CHARACTERS


def basis_width(node: Node) -> int:
    """At most how many columns a numeric factor makes, known without reading any row."""
    match node:
        case Call("poly"):
            return whole_setting(node, "degree", default=1, low=1, high=limits.POLYNOMIAL_DEGREE)
        case Call("bs"):
            return _spline_width(node, without_knots=_spline_degree(node))
        case Call("ns"):
            return _spline_width(node, without_knots=1)
    return 1


def _spline_degree(call: Call) -> int:
    return whole_setting(call, "degree", default=3, low=1, high=limits.POLYNOMIAL_DEGREE)


def _spline_width(call: Call, without_knots: int) -> int:
    """Each knot adds one column to those that the spline has without any."""
    knots = numbers_setting(call, "knots")
    df = whole_setting(
        call, "df", default=without_knots, low=without_knots, high=limits.SPLINE_COLUMNS
    )
    return df if knots is None else without_knots + len(knots)


class InputSummary(NamedTuple):
    """Unweighted statistics of a function's input, over the sample."""

    mean: float
    sd: float
    minimum: float
    maximum: float
    rows: int


@dataclass(frozen=True)
class TermFreezer:
    """Freezes trees, by asking the database for statistics of the sample."""

    columns: Mapping[str, Column]  # by name, those that the formula reads
    aggregate: Callable[[Sequence[str]], list[Any]]  # the values of SQL aggregates over the sample

    def basis(self, node: Node) -> list[Node]:
        """A frozen tree for each column of a numeric factor."""
        match node:
            case Call("poly"):
                return self._polynomial_basis(node)
            case Call("bs" | "ns"):
                return self._spline_basis(node)
        return [self.frozen(node)]

    def frozen(self, node: Node) -> Node:
        """The tree in the functions that SQL has, with each statistic of the sample as a number."""
        if not isinstance(node, Call):
            return map_children(node, self.frozen)
        if node.function == "scale":
            return self._frozen_scale(node)

        inputs = tuple(map(self.frozen, node.arguments))
        if node.function in DEFINITIONS:
            return self.frozen(_apply_definition(node.function, inputs))
        if node.function in AGGREGATES:
            (value,) = self._statistics(inputs[0], [AGGREGATES[node.function]])
            return Number(math.nan if value is None else value)

        call = Call(node.function, inputs)
        base = _logarithm_base(node)
        if base is None:
            return call
        return Binary("/", call, Number(math.log(base)))

    def summarise_input(self, call: Call) -> tuple[Node, InputSummary]:
        """The frozen `x` of a call such as poly(x, 3), and its statistics. It must vary."""
        x = self.frozen(call.arguments[0])
        aggregates = ["avg({x})", "stddev_samp({x})", "min({x})", "max({x})", "count({x})"]
        summary = InputSummary(*self._statistics(x, aggregates))
        if summary.minimum == summary.maximum or not summary.sd:
            raise DataError(f"{label(call)} needs values that vary. Remove it from the formula.")
        return x, summary

    def quantiles(self, x: Node, probabilities: Array) -> list[float]:
        """The sample's quantiles of a frozen tree, by linear interpolation."""
        if len(probabilities) == 0:
            return []
        # One aggregate for all of them, since each aggregate holds its own copy of the column.
        listed = ", ".join(map(double, probabilities))
        (quantiles,) = self._statistics(x, [f"quantile_cont({{x}}, [{listed}])"])
        return quantiles

    def _statistics(self, x: Node, aggregates: Sequence[str]) -> list[Any]:
        """The value of each SQL aggregate, in which `{x}` stands for the frozen tree `x`."""
        sql = to_sql(x, self.columns)
        # Values that are not finite are skipped here, and refused when the rows are read.
        finite = f"(CASE WHEN abs({sql}) < 1e150 THEN {sql} END)"
        return self.aggregate([aggregate.format(x=finite) for aggregate in aggregates])

    def _frozen_scale(self, call: Call) -> Node:
        x, summary = self.summarise_input(call)
        if boolean_setting(call, "center", default=True):
            centre, scale = summary.mean, summary.sd
        else:
            # R then divides by the root mean square, sqrt(sum(x^2) / (rows - 1)).
            mean_square = summary.sd**2 + summary.mean**2 * summary.rows / (summary.rows - 1)
            centre, scale = 0.0, float(np.sqrt(mean_square))
        if not boolean_setting(call, "scale", default=True):
            scale = 1.0
        return _standardised(x, centre, scale)

    def _polynomial_basis(self, call: Call) -> list[Node]:
        degree = basis_width(call)
        if not boolean_setting(call, "raw", default=False):
            return self._orthonormal_polynomials(call, degree)
        x = self.frozen(call.arguments[0])
        return [Binary("^", x, Number(float(power))) for power in range(1, degree + 1)]

    def _orthonormal_polynomials(self, call: Call, degree: int) -> list[Node]:
        """Polynomials of degree 1 to `degree` that are orthonormal over the sample's rows.

        They follow from Stieltjes's recurrence, which is also how R stores them. With z the
        standardised input, and sums taken over the rows:

            q[k+1] = (z - centre[k]) p[k] - norm[k] p[k-1]
            norm[k] = sqrt(sum q[k]^2),   centre[k] = sum z q[k]^2 / sum q[k]^2
            p[k] = q[k] / norm[k]

        This takes one query for each degree. Raw moments would take one in all, but they lose a
        skewed column's digits by degree 6.
        """
        x, summary = self.summarise_input(call)
        z = _standardised(x, summary.mean, summary.sd)
        # The coefficients of p[k-1] and p[k], highest power first.
        previous, current = np.zeros(1), np.array([summary.rows**-0.5])
        centre, norm = 0.0, 0.0
        basis: list[Node] = []
        for _ in range(degree):
            unscaled = np.polysub(np.polymul([1, -centre], current), norm * previous)
            square = f"power({horner('{x}', unscaled.tolist())}, 2)"
            squares, moment = self._statistics(z, [f"sum({square})", f"sum({square} * {{x}})"])
            norm = math.sqrt(squares)
            if norm < _SMALLEST_NORM:
                raise DataError(f"{label(call)} has too few distinct values. Lower its degree.")
            centre = moment / squares
            previous, current = current, unscaled / norm
            basis.append(Piecewise(z, starts=(0.0,), coefficients=(tuple(current.tolist()),)))
        return basis

    def _spline_basis(self, call: Call) -> list[Node]:
        """The columns of bs() or ns(). Unless they are given, the knots lie at even quantiles."""
        degree = _spline_degree(call)
        column_count = basis_width(call)
        is_natural = call.function == "ns"
        x, summary = self.summarise_input(call)
        low, high = summary.minimum, summary.maximum

        knots = numbers_setting(call, "knots")
        if knots is None:
            piece_count = column_count if is_natural else column_count - degree + 1
            knots = self.quantiles(x, np.linspace(0, 1, piece_count + 1)[1:-1])
        if len(knots) > limits.SPLINE_COLUMNS or not all(low <= knot <= high for knot in knots):
            raise FormulaError(
                f"In {label(call)}, give at most {limits.SPLINE_COLUMNS} knots, "
                f"between {low:g} and {high:g}."
            )

        starts, taylor = _spline_pieces(knots, low, high, degree, is_natural)
        basis: list[Node] = []
        for pieces in taylor[::-1].T:  # (pieces, degree + 1), highest power first
            coefficients = tuple(map(tuple, pieces.tolist()))
            basis.append(Piecewise(x, tuple(starts.tolist()), coefficients))
        return basis


def _spline_pieces(
    knots: Sequence[float], low: float, high: float, degree: int, is_natural: bool
) -> tuple[Array, Array]:
    """Where each piece of the splines starts, and their Taylor coefficients there.

    The coefficients are (degree + 1, pieces, columns), lowest power first. As in R, the first
    B-spline is left out, since the intercept takes its place.
    """
    from scipy.interpolate import BSpline

    # A knot on the boundary adds nothing, and would leave the spline undefined there.
    interior = sorted(knot for knot in knots if low < knot < high)
    all_knots = np.array([low] * (degree + 1) + interior + [high] * (degree + 1))
    splines = BSpline(all_knots, np.eye(len(interior) + degree + 1)[:, 1:], degree)
    starts = np.unique(all_knots)[:-1]
    if is_natural:
        # One more piece below the data and one above it.
        starts = np.array([low, *starts, high])

    # From the derivatives, because PPoly.from_spline can crash Python above degree 5.
    taylor = np.array(
        [splines(starts, nu=order) / math.factorial(order) for order in range(degree + 1)]
    )
    if is_natural:
        # Keep the combinations of splines whose second derivative is zero at both ends.
        outer_pieces = [0, -1]
        curvature = taylor[2, outer_pieces]  # (2, splines)
        orthogonal, _ = np.linalg.qr(curvature.T, mode="complete")
        taylor = taylor @ orthogonal[:, 2:]
        # Beyond the ends they go on as straight lines.
        taylor[2:, outer_pieces] = 0
    return starts, taylor


def _logarithm_base(call: Call) -> float | None:
    """The `base` of log(x, base=), or None if the call gives none."""
    numbers = numbers_setting(call, "base")
    if numbers is None:
        return None
    if len(numbers) != 1 or numbers[0] == 1 or not 0 < numbers[0] < math.inf:
        raise FormulaError(f"In {label(call)}, base must be one positive number other than 1.")
    return numbers[0]


def _apply_definition(function: str, inputs: Sequence[Node]) -> Node:
    """A function written out in terms of others, as ceiling(x) is -floor(-x)."""
    inputs_by_name = dict(zip(input_names(function), inputs, strict=True))
    tree = substitute(parse_expression(DEFINITIONS[function]), inputs_by_name)
    _check_size(tree)
    return tree


def _check_size(tree: Node) -> None:
    """A definition may repeat its input, so nested definitions grow exponentially."""
    unvisited = [tree]
    visited = 0
    while unvisited:
        visited += 1
        if visited >= _MOST_NODES:
            raise FormulaError(TOO_NESTED)
        unvisited += children(unvisited.pop())


def _standardised(x: Node, centre: float, scale: float) -> Node:
    """The tree of (x - centre) / scale."""
    return Binary("/", Sum(((1, x), (-1, Number(centre)))), Number(scale))
