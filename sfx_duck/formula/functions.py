"""The fixed list of functions that a formula may call, and the checking of their arguments.

A function has two kinds of argument. Its *inputs* vary by row, as `x` does in `bs(x, df=5)`. Its
*settings*, such as `df`, are constants and may be left out. Once a call is checked, its inputs are
its positional arguments and its settings are its keywords, however the user wrote them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from sfx_duck import limits
from sfx_duck.errors import DataError, FormulaError
from sfx_duck.formula.syntax import Binary, Call, Name, Node, Number, Sum, Text, label, map_children

# Gives a column's spelling in the data, or raises DataError if there is no such column.
Resolve = Callable[[str], str]

# Functions that are written in terms of others, and so need no SQL or derivative of their own.
DEFINITIONS = {
    "as.numeric": "1 * x",
    "as.integer": "sign(x) * floor(abs(x))",
    "ceiling": "-floor(-x)",
    # Halves go to the even neighbour, as in R and numpy.
    "round": "floor(x + 0.5) - (x / 2 - floor(x / 2) == 0.25)",
    "plogis": "1 / (1 + exp(-x))",
    "qlogis": "log(x / (1 - x))",
    "pmin": "-pmax(-x, -y)",
    "np.clip": "pmin(pmax(x, low), high)",
    "np.power": "x^y",
    "np.square": "x^2",
    "center": "x - mean(x)",
    "standardize": "(x - mean(x)) / np.std(x)",
}
# Functions that give one number for the whole sample, with their SQL.
AGGREGATES = {
    "mean": "avg({x})",
    "median": "quantile_cont({x}, 0.5)",
    "sd": "stddev_samp({x})",
    "np.std": "stddev_pop({x})",
    "min": "min({x})",
    "max": "max({x})",
}
# Functions that cut a number into intervals.
CUTS = ("cut", "qcut")
# Functions that declare their input categorical, and may put its levels in another order.
_DECLARATIONS = ("C", "factor", "as.factor", "relevel")
_CATEGORICAL = (*_DECLARATIONS, *CUTS)
_WITH_SEVERAL_COLUMNS = (*_CATEGORICAL, "poly", "bs", "ns")
_OPERATORS = ("(", "!")  # the parser makes calls of these
_ELEMENTARY = (
    *("I", "abs", "sign", "floor", "sqrt", "exp", "log2", "log10", "log1p"),
    *("sin", "cos", "atan", "tanh", "asinh"),
)


class _Signature(NamedTuple):
    """The names of a function's arguments. By position, the inputs come first."""

    inputs: tuple[str, ...] = ("x",)
    settings: tuple[str, ...] = ()


_SIGNATURES = {
    **dict.fromkeys((*_OPERATORS, *_ELEMENTARY, *DEFINITIONS, "as.factor"), _Signature()),
    **dict.fromkeys(AGGREGATES, _Signature(settings=("na.rm",))),
    **dict.fromkeys(("pmin", "pmax", "np.power"), _Signature(inputs=("x", "y"))),
    "np.clip": _Signature(inputs=("x", "low", "high")),
    "ifelse": _Signature(inputs=("test", "yes", "no")),
    "log": _Signature(settings=("base",)),
    "scale": _Signature(settings=("center", "scale")),
    "poly": _Signature(settings=("degree", "raw")),
    "bs": _Signature(settings=("df", "knots", "degree")),
    "ns": _Signature(settings=("df", "knots")),
    "cut": _Signature(settings=("breaks", "labels", "include.lowest", "right")),
    "qcut": _Signature(settings=("q",)),
    "C": _Signature(settings=("contrast", "levels")),
    "factor": _Signature(settings=("levels",)),
    "relevel": _Signature(settings=("ref",)),
}
_SYNONYMS = {
    "absolute": "abs",
    "arcsinh": "asinh",
    "arctan": "atan",
    "as.double": "as.numeric",
    "ceil": "ceiling",
    "expit": "plogis",
    "if_else": "ifelse",
    "ln": "log",
    "logit": "qlogis",
    "maximum": "pmax",
    "minimum": "pmin",
    "where": "ifelse",
}
# Functions that users know from elsewhere, with what to write instead.
_ADVICE = {
    "cbind": "For successes s and failures f, write I(s / (s + f)) ~ ... with method='logit' "
    "and weights='s + f'.",
    "offset": "Add it as a term: y ~ d + offset(x).",
    "interaction": "Add it as a term: y ~ d + interaction(g, h).",
    "ordered": "Write factor(x): effects do not depend on a factor's contrasts.",
    "i": "Write C(g), or C(g):x for a slope in each level.",
    "sunab": "For an effect by cohort and period, write d:C(cohort):C(year) with subgroup='d = 1'.",
    **dict.fromkeys(("cr", "rcs", "s"), "For a natural cubic spline write ns(x, df=4)."),
}
_BOOLEANS = {"TRUE": 1.0, "True": 1.0, "T": 1.0, "FALSE": 0.0, "False": 0.0, "F": 0.0}
_CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "Inf": math.inf, "np.inf": math.inf}
# So that rounding does not cost seq(0, 0.3, by=0.1) its last value.
_SEQ_TOLERANCE = 1e-9


def is_categorical(node: Node) -> bool:
    """Whether the node is a call that makes a categorical factor, such as C(g) or cut(x, 3)."""
    return isinstance(node, Call) and node.function.removeprefix("pd.") in _CATEGORICAL


def input_names(function: str) -> tuple[str, ...]:
    """The names of the arguments that vary by row."""
    return _SIGNATURES[function].inputs


def check_expression(node: Node, resolve: Resolve, stands_alone: bool = False) -> Node:
    """The node with its columns spelled as in the data, and every call checked.

    stands_alone: whether the node is a whole factor, and not part of some arithmetic. Only then
        may it make several columns, and only otherwise may a name be a constant such as pi.
    """
    match node:
        case Name("TRUE" | "FALSE" as boolean):
            return Number(_BOOLEANS[boolean])
        case Name(name) | Call("Q", (Text(name),), ()):  # Q('my column') is patsy's quoting
            try:
                return Name(resolve(name))
            except DataError:
                if stands_alone or name not in _CONSTANTS:
                    raise
                return Number(_CONSTANTS[name])
        case Binary(":", _, _):
            raise FormulaError(f"':' joins terms. To multiply in {label(node)}, write '*'.")
        case Binary("%in%", left, right):
            return Binary("%in%", check_expression(left, resolve), _check_value_list(right))
        case Call():
            return _check_call(node, resolve, stands_alone)
    return map_children(node, lambda child: check_expression(child, resolve))


def _check_value_list(node: Node) -> Call:
    """The right side of `x %in% c(...)`, which must be all text or all numbers."""
    match node:
        case Call("c", values, ()) if values:
            if all(isinstance(value, Text) for value in values):
                return node
            numbers = [Number(_constant(value, "each value", node)) for value in values]
            return Call("c", tuple(numbers))
    raise FormulaError(f"%in% takes values, as in I(g %in% c('a', 'b')), not {label(node)}.")


def _check_call(call: Call, resolve: Resolve, stands_alone: bool) -> Call:
    function = _canonical_name(call)
    if function in _WITH_SEVERAL_COLUMNS and not stands_alone:
        raise FormulaError(
            f"{label(call)} makes several columns, so it must stand alone among the terms."
        )
    if function in ("min", "max") and len(call.arguments) > 1:
        raise FormulaError(f"Cannot read {label(call)}. For each row's, write p{function}(x, y).")

    arguments = _arguments_by_name(call, function)
    inputs = []
    for name in input_names(function):
        argument = arguments.pop(name)
        is_redeclared = function in _DECLARATIONS and is_categorical(argument)  # relevel(C(g), 2)
        inputs.append(check_expression(argument, resolve, stands_alone=is_redeclared))
    return Call(function, tuple(inputs), keywords=tuple(arguments.items()))


def _canonical_name(call: Call) -> str:
    """The function's key in `_SIGNATURES`: ns for splines::ns, and log for np.log or ln."""
    name = call.function.rpartition("::")[2].replace("numpy.", "np.")
    bare_name = name.removeprefix("np.").removeprefix("pd.")
    for spelling in (name, bare_name, _SYNONYMS.get(bare_name)):
        if spelling in _SIGNATURES:
            return spelling
    if bare_name in _ADVICE:
        raise FormulaError(f"Cannot use {label(call)} here. {_ADVICE[bare_name]}")
    functions = {*_SIGNATURES, "interaction", "offset"}.difference(_OPERATORS)
    known = ", ".join(sorted(functions, key=str.lower))
    raise FormulaError(
        f"Unknown function {call.function!r} in the formula. The known ones are {known}. "
        "Compute anything else as a column first, unless it holds var: the effect must pass "
        "through the formula, where a spline such as ns(x, df=4) can follow any curve."
    )


def _arguments_by_name(call: Call, function: str) -> dict[str, Node]:
    signature = _SIGNATURES[function]
    allowed = signature.inputs + signature.settings
    arguments = dict(zip(allowed, call.arguments, strict=False))
    arguments.update(call.keywords)

    has_surplus_or_repeat = len(arguments) < len(call.arguments) + len(call.keywords)
    lacks_input = any(name not in arguments for name in signature.inputs)
    has_unknown_keyword = any(name not in allowed for name in arguments)
    if has_surplus_or_repeat or lacks_input or has_unknown_keyword:
        usage = [*signature.inputs, *(f"{name}=" for name in signature.settings)]
        raise FormulaError(f"Cannot read {label(call)}. Write {function}({', '.join(usage)}).")
    return arguments


def list_setting(call: Call, name: str) -> tuple[Node, ...] | None:
    """The values of a setting, given alone, as c(1, 2) or as seq(0, 8, 2). None if left out."""
    given = dict(call.keywords).get(name)
    match given:
        case None:
            return None
        case Call("c", values):
            return values
        case Call("seq", (start, stop, step), ()) | Call("seq", (start, stop), (("by", step),)):
            first = _constant(start, name, call)
            last = _constant(stop, name, call)
            return _sequence(first, last, _constant(step, name, call), call)
    return (given,)


def numbers_setting(call: Call, name: str) -> list[float] | None:
    """The values of a setting that takes numbers. None if it was left out."""
    values = list_setting(call, name)
    if values is None:
        return None
    return [_constant(value, name, call) for value in values]


def whole_setting(call: Call, name: str, *, default: int, low: int, high: int) -> int:
    """The value of a setting that takes one whole number, from `low` to `high`."""
    numbers = numbers_setting(call, name)
    if numbers is None:
        return default
    if len(numbers) != 1 or not low <= numbers[0] <= high or not numbers[0].is_integer():
        raise FormulaError(f"In {label(call)}, {name} must be a whole number, {low} to {high}.")
    return int(numbers[0])


def boolean_setting(call: Call, name: str, *, default: bool) -> bool:
    """The value of a setting that takes TRUE or FALSE, or else 1 or 0."""
    return whole_setting(call, name, default=int(default), low=0, high=1) == 1


def _sequence(first: float, last: float, step: float, call: Call) -> tuple[Node, ...]:
    if step == 0 or not 0 <= (last - first) / step <= limits.LEVELS:
        raise FormulaError(f"In {label(call)}, seq must take 0 to {limits.LEVELS:,} steps.")
    steps = int((last - first) / step + _SEQ_TOLERANCE)
    return tuple(Number(first + index * step) for index in range(steps + 1))


def _constant(node: Node, setting: str, call: Call) -> float:
    """The number that a node stands for. `setting` and `call` say where it is, for the error."""
    match node:
        case Number(value):
            return value
        case Sum(((sign, inner),)):
            return sign * _constant(inner, setting, call)
        case Name(name) if name in _BOOLEANS:
            return _BOOLEANS[name]
        case Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
    message = f"In {label(call)}, {setting} must be a number, TRUE or FALSE."
    if setting == "breaks":
        message += " For groups of equal size, write qcut(x, 4)."
    raise FormulaError(message)
