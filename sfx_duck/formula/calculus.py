"""Symbolic derivatives, so that a continuous effect is exact at any scale and is still SQL.

The trees here are frozen (see `bases`): they call only functions that SQL has, and statistics of
the sample are plain numbers in them.
"""

from __future__ import annotations

from sfx_duck.formula.syntax import (
    Binary,
    Call,
    Name,
    Node,
    Number,
    Piecewise,
    Sum,
    children,
    column_names,
    is_condition,
    parse_expression,
    substitute,
)

ZERO = Number(0.0)
_ONE = Number(1.0)
_STEP_FUNCTIONS = ("floor", "sign")
# Of each function of one argument, x.
_DERIVATIVES = {
    "(": "1",
    "I": "1",
    "!": "0",
    "floor": "0",
    "sign": "0",
    "abs": "sign(x)",
    "asinh": "1 / sqrt(1 + x^2)",
    "atan": "1 / (1 + x^2)",
    "cos": "-sin(x)",
    "exp": "exp(x)",
    "log": "1 / x",
    "log2": "1 / log(2) / x",
    "log10": "1 / log(10) / x",
    "log1p": "1 / (1 + x)",
    "sin": "cos(x)",
    "sqrt": "0.5 / sqrt(x)",
    "tanh": "1 - tanh(x)^2",
}


def derivative(node: Node, var: str) -> Node:
    """The tree of the node's derivative with respect to the column `var`. Jumps are ignored."""
    if var not in column_names(node):
        return ZERO
    match node:
        case Name():
            return _ONE
        case Sum(parts):
            return _signed_sum([(sign, derivative(operand, var)) for sign, operand in parts])
        case Call("ifelse", (test, yes, no)):
            return _if_else(test, derivative(yes, var), derivative(no, var))
        case Call("pmax", (left, right)):
            return _maximum_derivative(left, right, var)
        case Call(function, (inner,)):
            outer_derivative = substitute(parse_expression(_DERIVATIVES[function]), {"x": inner})
            return _times(outer_derivative, derivative(inner, var))
        case Piecewise(inner, starts, polynomials):
            derivatives = tuple(map(_polynomial_derivative, polynomials))
            return _times(Piecewise(inner, starts, derivatives), derivative(inner, var))
        case Binary("*" | "/" | "^"):
            return _arithmetic_derivative(node, var)
    # What is left is a condition, which is flat on both sides of its jump.
    return ZERO


def has_step(node: Node, var: str) -> bool:
    """Whether the node may jump as `var` moves, which no derivative shows."""
    is_step_function = isinstance(node, Call) and node.function in _STEP_FUNCTIONS
    if is_step_function or is_condition(node):
        return var in column_names(node)
    return any(has_step(child, var) for child in children(node))


def _maximum_derivative(left: Node, right: Node, var: str) -> Node:
    left_derivative, right_derivative = derivative(left, var), derivative(right, var)
    # On the kink take the mean of both sides, as abs does and a central difference would.
    when_tied = _times(Number(0.5), _plus(left_derivative, right_derivative))
    unless_left_is_larger = _if_else(Binary("<", left, right), right_derivative, when_tied)
    return _if_else(Binary(">", left, right), left_derivative, unless_left_is_larger)


def _polynomial_derivative(coefficients: tuple[float, ...]) -> tuple[float, ...]:
    """Both polynomials have their highest power first."""
    degree = len(coefficients) - 1
    if degree == 0:
        return (0.0,)
    return tuple(coefficients[index] * (degree - index) for index in range(degree))


def _arithmetic_derivative(node: Binary, var: str) -> Node:
    """The chain rule, through the partial derivatives in the left and the right operand."""
    left, right = node.left, node.right
    if node.operator == "*":
        partial_in_left = right
        partial_in_right = left
    elif node.operator == "/":
        partial_in_left = Binary("/", _ONE, right)
        partial_in_right = Sum(((-1, Binary("/", node, right)),))
    else:
        exponent_less_one = Sum(((1, right), (-1, _ONE)))
        partial_in_left = _times(right, Binary("^", left, exponent_less_one))
        partial_in_right = _times(node, Call("log", (left,)))
    return _plus(
        _times(partial_in_left, derivative(left, var)),
        _times(partial_in_right, derivative(right, var)),
    )


# These build nodes, and leave out whatever cannot change the value.


def _if_else(test: Node, yes: Node, no: Node) -> Node:
    if yes == no:
        return yes
    return Call("ifelse", (test, yes, no))


def _times(left: Node, right: Node) -> Node:
    if ZERO in (left, right):
        return ZERO
    if left == _ONE:
        return right
    if right == _ONE:
        return left
    return Binary("*", left, right)


def _plus(left: Node, right: Node) -> Node:
    return _signed_sum([(1, left), (1, right)])


def _signed_sum(parts: list[tuple[int, Node]]) -> Node:
    nonzero = tuple((sign, operand) for sign, operand in parts if operand != ZERO)
    return Sum(nonzero) if nonzero else ZERO
