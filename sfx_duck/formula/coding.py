"""Turn terms into design columns, by R's treatment coding.

Each factor has columns of its own: an indicator for each level, or the columns of a basis such as
a spline. A term has one design column for each way of taking one column from each of its factors.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Mapping

from sfx_duck import limits
from sfx_duck.errors import FormulaError
from sfx_duck.formula.syntax import Node
from sfx_duck.formula.terms import Formula

# For each factor of the term, the position of the factor's column that is taken.
DesignColumn = tuple[tuple[Node, int], ...]
# For each factor of a term, the positions of all the columns that the term uses.
_TermCoding = dict[Node, range]


def design_columns(
    formula: Formula, widths: Mapping[Node, int], categorical: Container[Node]
) -> list[DesignColumn]:
    """The design's columns in R's order. The intercept is the column without any factor.

    widths: for each factor, the number of its levels or of its basis columns.
    categorical: the factors that have levels.
    """
    codings = _code_terms(formula, widths, categorical)
    count = 0
    for coding in codings:
        count += math.prod(len(positions) for positions in coding.values())
    if count > limits.DESIGN_COLUMNS:
        raise FormulaError(
            f"The formula makes {count:,} design columns; the limit is "
            f"{limits.DESIGN_COLUMNS:,}. Use fewer interactions, or group some levels."
        )

    columns = []
    for coding in codings:
        # In R the first factor varies fastest, and in itertools.product the last.
        for backwards in itertools.product(*reversed(coding.values())):
            columns.append(tuple(zip(coding, reversed(backwards), strict=True)))
    return columns


def _code_terms(
    formula: Formula, widths: Mapping[Node, int], categorical: Container[Node]
) -> list[_TermCoding]:
    """A categorical factor loses its first level where earlier terms span the term without it."""
    codings: list[_TermCoding] = []
    spanned: set[frozenset[Node]] = set()  # terms, each as its set of factors
    if formula.intercept:
        codings.append({})
        spanned.add(frozenset())

    for term in formula.terms:
        coding = {}
        margins = []
        for factor in term:
            first = 0
            if factor in categorical:
                margin = frozenset(term) - {factor}
                margins.append(margin)
                if margin in spanned:
                    first = 1
            coding[factor] = range(first, widths[factor])
        codings.append(coding)
        spanned.add(frozenset(term))
        # A factor's indicators add up to one, so the term also spans itself without that factor.
        spanned.update(margins)
    return codings
