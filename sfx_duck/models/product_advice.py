"""The error for a difference in differences whose `var` is the group or the time.

In `treat * post | unit + year` the fixed effects span both columns, as they should. The effect that
is wanted is that of their product.
"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.errors import ModelError
from sfx_duck.formula.factors import without_declarations
from sfx_duck.formula.syntax import (
    COMPARISONS,
    Binary,
    Call,
    Name,
    Node,
    Number,
    Text,
    column_names,
    label,
)
from sfx_duck.sample.columns.readable import readable_name, readable_value
from sfx_duck.sample.sample import Sample


def refuse_half_of_product(sample: Sample, lost_columns: Sequence[int]) -> None:
    """Raise if the design columns at fault leave a product of `var` and another binary column."""
    formula, layout = sample.roles.formula, sample.layout
    if not formula.fixed_effects and sample.roles.panel is None:
        return
    kept_names = [layout.names[column] for column in layout.changed if column not in lost_columns]
    for term in formula.written_terms:
        conditions = [_as_condition(sample, factor) for factor in term]
        holds_var = any(sample.var in column_names(factor) for factor in term)
        if len(term) != 2 or not holds_var or not all(conditions):
            continue
        first, second = map(label, term)
        if any(name.count(":") == 1 and first in name and second in name for name in kept_names):
            product = f"({' AND '.join(conditions)})::INT"
            raise ModelError(
                f"The fixed effects leave nothing of {sample.var!r} on its own, but they identify "
                f"{first}:{second}, as in a difference in differences. Keep them, and make that "
                f"product var: give var={{'treated': {product!r}}}, and write treated in place of "
                f"{first} * {second}."
            )


def _as_condition(sample: Sample, factor: Node) -> str:
    """SQL that is true where a binary factor has its higher value, or "" if it is not binary."""
    factor = without_declarations(factor)
    match factor:
        case Call("I" | "(", (Binary(operator, Name(name), Number() | Text() as value),)) if (
            operator in COMPARISONS
        ):
            return f"{readable_name(name)} {operator} {label(value)}"
        case Name(name):
            column = sample.roles.columns[name]
            values = sample.levels.get(name)
            if values is None:
                values = sorted(value for (value,) in sample.selection.distinct([column.key], 3))
            if len(values) == 2:
                return f"{readable_name(name)} = {readable_value(values[1])}"
    return ""
