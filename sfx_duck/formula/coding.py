"""Which columns of its factors each term multiplies: R's treatment coding."""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Mapping

from sfx_duck import limits
from sfx_duck.errors import FormulaError
from sfx_duck.formula.syntax import Node
from sfx_duck.formula.terms import Formula

# One design column: for each factor of its term, which of that factor's columns it takes.
Choice = tuple[tuple[Node, int], ...]


def design_columns(
    formula: Formula, widths: Mapping[Node, int], categorical: Container[Node]
) -> list[Choice]:
    """A categorical factor loses its first level where earlier terms span the term without it."""
    spanned: set[frozenset[Node]] = {frozenset()} if formula.intercept else set()
    per_term: list[dict[Node, range]] = [{}] * formula.intercept
    for term in formula.terms:
        margins = {node: frozenset(term) - {node} for node in term if node in categorical}
        per_term.append({node: range(margins.get(node) in spanned, widths[node]) for node in term})
        # Indicators add up to one, so a term also spans itself without them.
        spanned |= {frozenset(term), *margins.values()}
    count = sum(math.prod(map(len, ranges.values())) for ranges in per_term)
    if count > limits.DESIGN_COLUMNS:
        raise FormulaError(
            f"The formula makes {count:,} design columns; the limit is "
            f"{limits.DESIGN_COLUMNS:,}. Use fewer interactions, or group some levels."
        )
    # The first factor varies fastest, as in R.
    return [
        tuple(zip(ranges, places[::-1], strict=True))
        for ranges in per_term
        for places in itertools.product(*reversed(ranges.values()))
    ]
