"""Symbolic derivatives, so that a continuous effect is exact at any scale and is still SQL."""

from __future__ import annotations

import math

from sfx_duck.formula.functions import CATEGORICAL
from sfx_duck.formula.syntax import (
    Binary,
    Call,
    Name,
    Node,
    Number,
    Piecewise,
    Sum,
    children,
    is_condition,
    names,
)

ZERO, ONE = Number(0.0), Number(1.0)


def derivative(node: Node, var: str) -> Node:
    if var not in names(node):
        return ZERO
    match node:
        case Name():
            return ONE
        case Sum(parts):
            return _sum(*((sign, derivative(part, var)) for sign, part in parts))
        case Call(_, (inner,)):
            return _times(_outer_derivative(node), derivative(inner, var))
        case Piecewise(inner, starts, pieces):
            slopes = tuple(
                tuple(c * (len(piece) - 1 - i) for i, c in enumerate(piece[:-1])) or (0.0,)
                for piece in pieces
            )
            return _times(Piecewise(inner, starts, slopes), derivative(inner, var))
        case Binary("*" | "/" | "^"):
            return _binary_derivative(node, var)
    # A comparison is flat on both sides of its step.
    return ZERO


def has_step(node: Node, var: str) -> bool:
    """Whether the node may jump as `var` moves, which no derivative shows."""
    if is_condition(node) or (isinstance(node, Call) and node.function in CATEGORICAL):
        return var in names(node)
    return any(has_step(child, var) for child in children(node))


def _binary_derivative(node: Binary, var: str) -> Node:
    left, right = node.left, node.right
    if node.operator == "*":
        by_left, by_right = right, left
    elif node.operator == "/":
        by_left, by_right = Binary("/", ONE, right), Sum(((-1, Binary("/", node, right)),))
    else:
        by_left = _times(right, Binary("^", left, Sum(((1, right), (-1, ONE)))))
        by_right = _times(node, Call("log", (left,)))
    return _sum(
        (1, _times(by_left, derivative(left, var))), (1, _times(by_right, derivative(right, var)))
    )


def _outer_derivative(call: Call) -> Node:
    (inner,) = call.arguments
    outer: dict[str, Node] = {
        "!": ZERO,
        "(": ONE,
        "I": ONE,
        "abs": Call("sign", (inner,)),
        "exp": call,
        "log": Binary("/", ONE, inner),
        "log2": Binary("/", Number(1 / math.log(2)), inner),
        "log10": Binary("/", Number(1 / math.log(10)), inner),
        "log1p": Binary("/", ONE, Sum(((1, ONE), (1, inner)))),
        "sqrt": Binary("/", Number(0.5), call),
    }
    return outer[call.function]


def _times(left: Node, right: Node) -> Node:
    if ZERO in (left, right):
        return ZERO
    return right if left == ONE else left if right == ONE else Binary("*", left, right)


def _sum(*parts: tuple[int, Node]) -> Node:
    kept = tuple((sign, part) for sign, part in parts if part != ZERO)
    return Sum(kept) if kept else ZERO
