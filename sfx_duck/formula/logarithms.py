"""Derivatives in the logarithm of a column, from which an elasticity is made.

Such a derivative is the column times the plain one. For log(x) that is x * (1 / x), which rounding
would make differ between rows. So a term that is a straight line in log(x) gets its slope as a
number, and a constant elasticity stays exactly constant. The trees are frozen, as in `calculus`.
"""

from __future__ import annotations

import math

from sfx_duck.formula.calculus import ZERO, derivative
from sfx_duck.formula.syntax import Binary, Call, Name, Node, Number, Sum, column_names

_SLOPES_OF_LOGARITHMS = {"log": 1.0, "log2": 1 / math.log(2), "log10": 1 / math.log(10)}


def derivative_in_log(node: Node, var: str) -> Node:
    """The tree of d node / d log(var)."""
    slope = _slope_in_log(node, var)
    if slope is not None:
        return Number(slope)
    plain = derivative(node, var)
    if plain == ZERO:
        return ZERO
    if plain == Number(1.0):
        return Name(var)
    return Binary("*", Name(var), plain)


def _slope_in_log(node: Node, var: str) -> float | None:
    """k, if the node is k * log(var) plus something without `var`."""
    if var not in column_names(node):
        return 0.0
    match node:
        case Call("(" | "I", (inner,)):
            return _slope_in_log(inner, var)
        case Call(function, (inner,)) if function in _SLOPES_OF_LOGARITHMS:
            return _scaled(_power_of(inner, var), _SLOPES_OF_LOGARITHMS[function])
        case Binary("*", Number(factor), inner) | Binary("*", inner, Number(factor)):
            return _scaled(_slope_in_log(inner, var), factor)
        case Binary("/", inner, Number(divisor)) if divisor:
            return _scaled(_slope_in_log(inner, var), 1 / divisor)
        case Binary("/", inner, Call("log", (Number(base),))) if base > 1:
            return _scaled(_slope_in_log(inner, var), 1 / math.log(base))
        case Sum(parts):
            return _total([_scaled(_slope_in_log(part, var), sign) for sign, part in parts])
    return None


def _power_of(node: Node, var: str) -> float | None:
    """k, if the node is var^k times something without `var`."""
    if var not in column_names(node):
        return 0.0
    match node:
        case Name():
            return 1.0
        case Call("(" | "I", (inner,)):
            return _power_of(inner, var)
        case Call("sqrt", (inner,)):
            return _scaled(_power_of(inner, var), 0.5)
        case Binary("^", inner, Number(exponent)):
            return _scaled(_power_of(inner, var), exponent)
        case Binary("*", left, right):
            return _total([_power_of(left, var), _power_of(right, var)])
        case Binary("/", left, right):
            return _total([_power_of(left, var), _scaled(_power_of(right, var), -1)])
    return None


def _scaled(number: float | None, factor: float) -> float | None:
    return None if number is None else number * factor


def _total(numbers: list[float | None]) -> float | None:
    known = [number for number in numbers if number is not None]
    return sum(known) if len(known) == len(numbers) else None
