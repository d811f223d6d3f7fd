"""A formula node as SQL. Arithmetic that has no value gives NULL, on every engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sfx_duck.columns import Column
from sfx_duck.errors import FormulaError
from sfx_duck.formula.syntax import (
    COMPARISONS,
    Binary,
    Call,
    Name,
    Node,
    Number,
    Piecewise,
    Sum,
    Text,
    label,
)
from sfx_duck.sqltext import double, text

# Each argument appears once, so that nesting cannot double the text.
_POSITIVE = "nullif(greatest({}, 0e0), 0e0)"
_FUNCTIONS = {
    "(": "{}",
    "I": "{}",
    "abs": "abs({})",
    "sign": "CAST(sign({}) AS DOUBLE)",
    "exp": "exp({})",
    "log": f"ln({_POSITIVE})",
    "log2": f"log2({_POSITIVE})",
    "log10": f"log10({_POSITIVE})",
    "log1p": f"ln({_POSITIVE.format('1e0 + {}')})",
    "sqrt": "power({}, 5e-1)",
}


def to_sql(node: Node, columns: Mapping[str, Column]) -> str:
    """The node's value as a DOUBLE."""
    match node:
        case Number(value):
            return double(value)
        case Name(name):
            return columns[name].number
        case Sum(parts):
            signed = (f"{'+' if sign > 0 else '-'} {to_sql(part, columns)}" for sign, part in parts)
            return f"({' '.join(signed).removeprefix('+ ')})"
        case Call(function, (inner,)):
            return _FUNCTIONS[function].format(to_sql(inner, columns))
        case Piecewise(inner, starts, pieces):
            return _piecewise(to_sql(inner, columns), starts, pieces)
        case Binary():
            return _binary(node, columns)
    raise FormulaError(
        f"The text {label(node)} can only be compared with a column, as in I(region == 'ne'). "
        "Column names take backticks, not quotes."
    )


def _binary(node: Binary, columns: Mapping[str, Column]) -> str:
    operator = {"==": "=", "&": "AND", "|": "OR"}.get(node.operator, node.operator)
    match node.left, node.right:
        case Name(name), Text(value) if node.operator in COMPARISONS:
            return _indicator(f"{columns[name].key} {operator} {text(value)}")
    left, right = to_sql(node.left, columns), to_sql(node.right, columns)
    if node.operator in COMPARISONS:
        return _indicator(f"{left} {operator} {right}")
    if operator in ("AND", "OR"):
        return _indicator(f"{left} <> 0 {operator} {right} <> 0")
    if operator == "^":
        return f"power({left}, {right})"
    return f"({left} * {right})" if operator == "*" else f"({left} / nullif({right}, 0e0))"


def _indicator(condition: str) -> str:
    return f"CAST(({condition}) AS DOUBLE)"


def horner(argument: str, coefficients: Sequence[float]) -> str:
    """A polynomial, highest power first."""
    sql = double(coefficients[0])
    for coefficient in coefficients[1:]:
        sql = f"({sql} * {argument} + {double(coefficient)})"
    return sql


def _piecewise(argument: str, starts: Sequence[float], pieces: Sequence[Sequence[float]]) -> str:
    values = [
        horner(f"({argument} - {double(start)})", piece) if any(piece) else double(0)
        for start, piece in zip(starts, pieces, strict=True)
    ]
    if len(values) == 1:
        return values[0]
    cases = " ".join(
        f"WHEN {argument} < {double(end)} THEN {value}"
        for end, value, following in zip(starts[1:], values, values[1:], strict=False)
        if value != following
    )
    return f"(CASE {cases} ELSE {values[-1]} END)" if cases else values[-1]
