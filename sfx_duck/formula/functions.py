"""The fixed list of functions that a formula may call, and their arguments."""

from __future__ import annotations

from collections.abc import Callable

from sfx_duck.errors import FormulaError
from sfx_duck.formula.syntax import Binary, Call, Name, Node, Number, Sum, Text, label

ELEMENTWISE = ("I", "abs", "exp", "log", "log10", "log1p", "log2", "sqrt")
CATEGORICAL = ("C", "factor", "as.factor")
# Settings after the first argument, in positional order.
_SETTINGS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("(", "!", *ELEMENTWISE, *CATEGORICAL), ()),
    "scale": ("center", "scale"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree"),
}
_WHOLE_FACTORS = (*CATEGORICAL, "poly", "bs")
_TRUTH = {"TRUE": 1.0, "True": 1.0, "T": 1.0, "FALSE": 0.0, "False": 0.0, "F": 0.0}


def checked(node: Node, resolve: Callable[[str], str], whole_factor: bool = False) -> Node:
    """The node with its columns resolved and each call's settings named."""
    match node:
        case Name("TRUE" | "FALSE" as truth):
            return Number(_TRUTH[truth])
        case Name(name):
            return Name(resolve(name))
        case Binary(":", _, _):
            raise FormulaError(f"':' joins terms. To multiply in {label(node)}, write '*'.")
        case Binary("%in%", left, right):
            return Binary("%in%", checked(left, resolve), _values(right))
        case Binary(operator, left, right):
            return Binary(operator, checked(left, resolve), checked(right, resolve))
        case Sum(parts):
            return Sum(tuple((sign, checked(part, resolve)) for sign, part in parts))
        case Call():
            return _checked_call(node, resolve, whole_factor)
    return node


def _values(node: Node) -> Call:
    """The right side of `x %in% c(...)`."""
    match node:
        case Call("c", (_, *_) as items, ()):
            if all(isinstance(item, Text) for item in items):
                return node
            return Call("c", tuple(Number(_constant(item, "each value", node)) for item in items))
    raise FormulaError(f"%in% takes values, as in I(g %in% c('a', 'b')), not {label(node)}.")


def _checked_call(call: Call, resolve: Callable[[str], str], whole_factor: bool) -> Call:
    if call.function == "offset":
        raise FormulaError(f"Cannot use {label(call)} here. Add it as a term: y ~ d + offset(x).")
    if call.function not in _SETTINGS:
        known = ", ".join(sorted({*_SETTINGS, "offset"} - {"(", "!"}, key=str.lower))
        raise FormulaError(
            f"Unknown function {call.function!r} in the formula. The known ones are {known}. "
            "Compute anything else as a column first."
        )
    if call.function in _WHOLE_FACTORS and not whole_factor:
        raise FormulaError(
            f"{label(call)} makes several columns, so it must stand alone among the terms."
        )
    allowed = _SETTINGS[call.function]
    given = [*zip(allowed, call.arguments[1:], strict=False), *call.keywords]
    keys = [key for key, _ in given]
    extra = len(call.arguments) > 1 + len(allowed) or len(set(keys)) < len(keys)
    if not call.arguments or extra or not set(keys) <= set(allowed):
        usage = ", ".join(["x", *(f"{key}=" for key in allowed)])
        raise FormulaError(f"Cannot read {label(call)}. Write {call.function}({usage}).")
    return Call(call.function, (checked(call.arguments[0], resolve),), tuple(given))


def settings(call: Call, key: str) -> list[float] | None:
    """The numbers given for a setting, such as `knots=c(1, 2)`."""
    given = dict(call.keywords).get(key)
    if given is None:
        return None
    is_list = isinstance(given, Call) and given.function == "c"
    items = given.arguments if isinstance(given, Call) and is_list else (given,)
    return [_constant(item, key, call) for item in items]


def whole_setting(call: Call, key: str, default: int, low: int, high: int) -> int:
    given = settings(call, key)
    if given is None:
        return default
    if len(given) != 1 or not low <= given[0] <= high or not given[0].is_integer():
        raise FormulaError(f"In {label(call)}, {key} must be a whole number, {low} to {high}.")
    return int(given[0])


def _constant(node: Node, key: str, call: Call) -> float:
    match node:
        case Number(value):
            return value
        case Sum(((sign, Number(value)),)):
            return sign * value
        case Name(name) if name in _TRUTH:
            return _TRUTH[name]
    raise FormulaError(f"In {label(call)}, {key} must be a number, TRUE or FALSE.")
