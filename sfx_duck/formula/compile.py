"""Write a formula's tree as SQL that gives the same value on DuckDB and on Spark.

Arithmetic that has no value, such as log(-1) or 1 / 0, gives NULL or NaN and never an error. A
condition gives 1 or 0. The trees here are frozen (see `bases`), so they call only the functions
listed below.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sfx_duck.columns import Column, days_since_1970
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
    children,
    label,
)
from sfx_duck.sqltext import balanced, double, text

TOO_NESTED = "A term nests too many functions. Compute its inner part as a column first."
# Some templates repeat their argument, so the SQL of nested calls can grow exponentially.
_MOST_SQL_CHARACTERS = 1_000_000

_NAN = double(float("nan"))
_INFINITY = double(float("inf"))
_IF_POSITIVE = "nullif(greatest({}, 0e0), 0e0)"
_IF_FINITE = f"(CASE WHEN abs({{0}}) < {_INFINITY} THEN {{0}} END)"
# For each function, a template for str.format that takes the SQL of its arguments.
_TEMPLATES = {
    "(": "{}",
    "I": "{}",
    "abs": "abs({})",
    "sign": f"CAST(sign(nullif({{}}, {_NAN})) AS DOUBLE)",
    # Spark's floor gives a BIGINT. Numbers that are too large for one are whole already.
    "floor": "(CASE WHEN abs({0}) < 9e15 THEN CAST(floor({0}) AS DOUBLE) ELSE {0} END)",
    # DuckDB refuses the sine of infinity.
    "sin": f"sin({_IF_FINITE})",
    "cos": f"cos({_IF_FINITE})",
    "atan": "atan({})",
    "tanh": "tanh({})",
    # Spark's asinh loses its digits far below zero.
    "asinh": "(CAST(sign({0}) AS DOUBLE) * asinh(abs({0})))",
    # `greatest` would skip a NULL. It ranks NaN highest, so a missing value stays missing.
    "pmax": f"greatest(coalesce({{}}, {_NAN}), coalesce({{}}, {_NAN}))",
    "ifelse": f"(CASE nullif({{}}, {_NAN}) <> 0 WHEN TRUE THEN {{}} WHEN FALSE THEN {{}} END)",
    "exp": "exp({})",
    "log": f"ln({_IF_POSITIVE})",
    "log2": f"log2({_IF_POSITIVE})",
    "log10": f"log10({_IF_POSITIVE})",
    "log1p": f"ln({_IF_POSITIVE.format('1e0 + {}')})",
    "sqrt": "power({}, 5e-1)",
}
_LOGICAL_OPERATORS = {"&": "AND", "|": "OR"}


def to_sql(node: Node, columns: Mapping[str, Column]) -> str:
    """SQL for the node's value as a DOUBLE. `columns` holds those that it reads, by name."""
    match node:
        case Number(value):
            return double(value)
        case Name(name):
            return columns[name].number
        case Sum():
            return _sum_sql(node, columns)
        case Call("!", (inner,)):
            return _indicator(f"{_comparable(inner, columns)} = 0")
        case Call():
            return _call_sql(node, columns)
        case Piecewise():
            return _piecewise_sql(node, columns)
        case Binary():
            return _binary_sql(node, columns)
    raise FormulaError(
        f"The text {label(node)} can only be compared with a column, as in I(region == 'ne'). "
        "Column names take backticks, not quotes."
    )


def numeric_names(node: Node, columns: Mapping[str, Column]) -> list[str]:
    """The columns that `to_sql` reads as numbers: all but those that it compares as text."""
    if isinstance(node, Name):
        return [node.name]
    if isinstance(node, Binary) and _compares_text(node, columns):
        return []
    names = []
    for child in children(node):
        names += numeric_names(child, columns)
    return names


def horner(argument: str, coefficients: Sequence[float]) -> str:
    """SQL for a polynomial in the SQL `argument`, by Horner's rule. The highest power is first."""
    sql = double(coefficients[0])
    for coefficient in coefficients[1:]:
        sql = f"({sql} * {argument} + {double(coefficient)})"
    return sql


def _sum_sql(node: Sum, columns: Mapping[str, Column]) -> str:
    addends = []
    for sign, operand in node.parts:
        sql = to_sql(operand, columns)
        addends.append(sql if sign > 0 else f"-{sql}")
    return balanced("+", addends)


def _call_sql(call: Call, columns: Mapping[str, Column]) -> str:
    template = _TEMPLATES[call.function]
    arguments = [to_sql(argument, columns) for argument in call.arguments]
    sql = template.format(*arguments)
    if len(sql) > _MOST_SQL_CHARACTERS:
        raise FormulaError(TOO_NESTED)
    return sql


def _piecewise_sql(node: Piecewise, columns: Mapping[str, Column]) -> str:
    """The first piece also holds below its start. Equal neighbours share one branch."""
    argument = to_sql(node.argument, columns)
    pieces = []
    for start, coefficients in zip(node.starts, node.coefficients, strict=True):
        if any(coefficients):
            pieces.append(horner(f"({argument} - {double(start)})", coefficients))
        else:
            pieces.append(double(0))

    branches = []
    for index in range(len(pieces) - 1):
        if pieces[index] != pieces[index + 1]:
            end = double(node.starts[index + 1])
            branches.append(f"WHEN {argument} < {end} THEN {pieces[index]}")
    if not branches:
        return pieces[-1]
    return f"(CASE {' '.join(branches)} ELSE {pieces[-1]} END)"


def _binary_sql(node: Binary, columns: Mapping[str, Column]) -> str:
    if node.operator in (*COMPARISONS, "%in%"):
        return _indicator(_comparison_sql(node, columns))
    if node.operator in _LOGICAL_OPERATORS:
        left, right = _comparable(node.left, columns), _comparable(node.right, columns)
        return _indicator(f"{left} <> 0 {_LOGICAL_OPERATORS[node.operator]} {right} <> 0")

    left, right = to_sql(node.left, columns), to_sql(node.right, columns)
    if node.operator == "^":
        return f"power({left}, {right})"
    if node.operator == "*":
        return f"({left} * {right})"
    return f"({left} / nullif({right}, 0e0))"


def _comparison_sql(node: Binary, columns: Mapping[str, Column]) -> str:
    if _compares_text(node, columns):
        left, *right = _operands_as_text(node, columns)
    else:
        left, *right = _operands_as_numbers(node, columns)
    if node.operator == "%in%":
        return f"{left} IN ({', '.join(right)})"
    operator = "=" if node.operator == "==" else node.operator
    return f"{left} {operator} {right[0]}"


def _operands(comparison: Binary) -> tuple[Node, ...]:
    """Both sides. For `x %in% c(1, 2)`, x and then each value."""
    if comparison.operator == "%in%":
        return (comparison.left, *children(comparison.right))
    return comparison.left, comparison.right


def _compares_text(node: Binary, columns: Mapping[str, Column]) -> bool:
    if node.operator not in ("==", "!=", "%in%"):
        return False
    for operand in _operands(node):
        is_text_column = isinstance(operand, Name) and columns[operand.name].is_text
        if not is_text_column and not isinstance(operand, Text):
            return False
    return True


def _operands_as_text(comparison: Binary, columns: Mapping[str, Column]) -> list[str]:
    operands_sql = []
    for operand in _operands(comparison):
        match operand:
            case Text(value):
                operands_sql.append(text(value))
            case Name(name):
                operands_sql.append(columns[name].key)
    return operands_sql


def _operands_as_numbers(comparison: Binary, columns: Mapping[str, Column]) -> list[str]:
    """Text is allowed only as a date that is compared with a column of dates or times."""
    operands = _operands(comparison)
    has_time_column = any(
        isinstance(operand, Name) and columns[operand.name].is_time for operand in operands
    )
    operands_sql = []
    for operand in operands:
        if not isinstance(operand, Text):
            operands_sql.append(_comparable(operand, columns))
            continue
        days = days_since_1970(operand.value) if has_time_column else None
        if days is None:
            raise FormulaError(
                f"{label(comparison)} compares a number with text. Write numbers, TRUE and FALSE "
                "without quotes, and dates as '2020-01-31'."
            )
        operands_sql.append(double(days))
    return operands_sql


def _comparable(node: Node, columns: Mapping[str, Column]) -> str:
    """The node's SQL with NULL for NaN, such as sqrt(-1), which SQL ranks above every number."""
    sql = to_sql(node, columns)
    if isinstance(node, Name | Number):
        return sql
    return f"nullif({sql}, {_NAN})"


def _indicator(condition: str) -> str:
    return f"CAST(({condition}) AS DOUBLE)"
