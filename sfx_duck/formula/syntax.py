"""The syntax tree of a formula, and the parser that reads R's grammar into it.

The tree records only what was written. Whether `*` crosses terms or multiplies numbers is decided
later, by where it stands. Nodes are frozen, so equal expressions are equal keys of a dictionary.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sfx_duck import limits
from sfx_duck.errors import FormulaError
from sfx_duck.formula import stata
from sfx_duck.sqltext import is_utf8


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    """A string in quotes, such as 'ne'."""

    value: str


@dataclass(frozen=True)
class Name:
    """A column, or a word such as TRUE or pi."""

    name: str


@dataclass(frozen=True)
class Call:
    """A call of a function. As in R, `(x)` and `!x` are calls of the functions "(" and "!"."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[str, Node], ...] = ()


@dataclass(frozen=True)
class Binary:
    """Any operator between two operands, except for + and -, which make a `Sum`."""

    operator: str
    left: Node
    right: Node


@dataclass(frozen=True)
class Sum:
    """Parts with their signs, 1 or -1. It is flat, so that many terms make no deep tree.

    `-x` is a sum of one part.
    """

    parts: tuple[tuple[int, Node], ...]


@dataclass(frozen=True)
class Piecewise:
    """A polynomial in `argument - start` from each start on, highest power first.

    It is never parsed: `poly` and the splines become these once their data is known.
    """

    argument: Node
    starts: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]  # one polynomial for each start


Node = Number | Text | Name | Call | Binary | Sum | Piecewise

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
NO_INSTRUMENTS = (
    "Instruments are not supported yet: for the reduced form, put the instrument in place of the "
    "endogenous term, and make it var."
)


def children(node: Node) -> tuple[Node, ...]:
    """The nodes directly below this one, without a call's keyword arguments."""
    match node:
        case Call(_, arguments, _):
            return arguments
        case Binary(_, left, right):
            return left, right
        case Sum(parts):
            return tuple(operand for _, operand in parts)
        case Piecewise(argument, _, _):
            return (argument,)
    return ()


def map_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy of a call, an operation or a sum, with `change` applied to each of its children."""
    match node:
        case Call(function, arguments, keywords):
            return Call(function, tuple(map(change, arguments)), keywords)
        case Binary(operator, left, right):
            return Binary(operator, change(left), change(right))
        case Sum(parts):
            return Sum(tuple((sign, change(operand)) for sign, operand in parts))
    return node


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    """The node with every name replaced by its entry in `replacements`."""
    if isinstance(node, Name):
        return replacements[node.name]
    return map_children(node, lambda child: substitute(child, replacements))


def column_names(node: Node) -> list[str]:
    """The columns that a node reads, from left to right and with repeats."""
    if isinstance(node, Name):
        return [node.name]
    columns = []
    for child in children(node):
        columns += column_names(child)
    return columns


def is_condition(node: Node) -> bool:
    """Whether the node is true or false, as I(x > 0) is."""
    match node:
        case Call("I" | "(", (inner,)):
            return is_condition(inner)
        case Call("!"):
            return True
        case Binary(operator, _, _):
            return operator in (*COMPARISONS, "&", "|", "%in%")
    return False


def label(node: Node) -> str:
    """The node as a user would write it."""
    match node:
        case Number(value):
            return f"{value:.15g}"
        case Text(value):
            return repr(value)
        case Name(name):
            return name
        case Call():
            return _call_label(node)
        case Binary("^" | ":" as operator, left, right):
            return f"{label(left)}{operator}{label(right)}"
        case Binary(operator, left, right):
            return f"{label(left)} {operator} {label(right)}"
        case Sum():
            return _sum_label(node)
        case Piecewise(argument):
            return label(argument)


def _call_label(call: Call) -> str:
    arguments = [label(argument) for argument in call.arguments]
    for keyword, value in call.keywords:
        arguments.append(f"{keyword}={label(value)}")
    inside = ", ".join(arguments)
    if call.function == "!":
        return f"!{inside}"
    if call.function == "(":
        return f"({inside})"
    return f"{call.function}({inside})"


def _sum_label(node: Sum) -> str:
    (first_sign, first), *others = node.parts
    written = label(first) if first_sign > 0 else f"-{label(first)}"
    for sign, operand in others:
        operator = "+" if sign > 0 else "-"
        written += f" {operator} {label(operand)}"
    return written


def parse(formula: str) -> tuple[Node, Node]:
    """The two sides of `outcome ~ terms`."""
    if not isinstance(formula, str):
        raise FormulaError("The formula must be text, such as 'y ~ d * x'. It comes before data.")
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use '.' or '(a + b) * (c + d)' to shorten it."
        )
    if not is_utf8(formula):
        raise FormulaError("The formula holds bytes that are not UTF-8. Check their encoding.")
    try:
        parser = _Parser(formula)
        parser.refuse_second_tilde()
        outcome = parser.expression(depth=0)
        parser.expect("~")
        terms = parser.expression(depth=0)
        parser.expect(_END)
    except FormulaError:
        if stata.is_stata(formula):
            raise stata.error_with_translation(formula) from None
        raise
    return outcome, terms


def parse_expression(text: str) -> Node:
    """An expression of our own, such as "1 / (1 + exp(-x))". A user's text goes through `parse`."""
    return _Parser(text).expression(depth=0)


def spelled(name: str) -> str:
    """A column's name as a formula must write it: in backticks, unless it is plain."""
    if re.fullmatch(_PLAIN_NAME, name):
        return name
    return "`" + name.replace("`", "``") + "`"


def with_term(formula: str, term: str) -> str:
    """The text of a valid formula with one more term, which comes before any fixed effects."""
    depth = 0
    for token in _tokenize(formula):
        if token.kind != "symbol":
            continue
        if token.text in ("(", "["):
            depth += 1
        elif token.text in (")", "]"):
            depth -= 1
        elif token.text == "|" and depth == 0:
            return f"{formula[: token.start].strip()} + {term} {formula[token.start :].strip()}"
    return f"{formula.strip()} + {term}"


_PLAIN_NAME = r"(?:[^\W\d]|\.)[\w.\u0300-\u036f]*"  # the last range is the combining accents
_TOKEN = re.compile(
    r"\s*(?:"
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>(?:\w+::)?{_PLAIN_NAME})"  # perhaps after a package, as in splines::ns
    r"|`(?P<quoted>(?:[^`]|``)+)`"
    r"|(?P<text>'[^']*'|\"[^\"]*\")"
    r"|(?P<symbol>\*\*|%in%|[=!<>]=|[-+*/:^~(),=<>&|!\[\]])"
    r")"
)
_END = ""  # the symbol that follows the last token

# R's order of operations. A higher number binds more tightly.
_COMPARISON_PRECEDENCE = 2
_SUM_PRECEDENCE = 3
_SIGN_PRECEDENCE = 7
_PRECEDENCE = {
    "|": 0,
    "&": 1,
    **dict.fromkeys(COMPARISONS, _COMPARISON_PRECEDENCE),
    "+": _SUM_PRECEDENCE,
    "-": _SUM_PRECEDENCE,
    "*": 4,
    "/": 4,
    "%in%": 5,
    ":": 6,
    "^": 8,
}


class _Token(NamedTuple):
    kind: str  # the name of the group of `_TOKEN` that matched
    text: str
    start: int  # its position in the formula


def _tokenize(formula: str) -> list[_Token]:
    tokens = []
    position, end = 0, len(formula.rstrip())
    while position < end:
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            raise FormulaError(
                f"Cannot read the formula at {formula[position : position + 20].strip()!r}. "
                "Put a column name with unusual characters in backticks: `my column`."
            )
        kind = match.lastgroup
        text = match[kind]
        if kind == "symbol" and text == "**":
            text = "^"
        tokens.append(_Token(kind, text, position))
        position = match.end()
    tokens.append(_Token("symbol", _END, position))
    return tokens


class _Parser:
    """A parser by precedence climbing. `depth` counts the nodes above the one being read."""

    def __init__(self, formula: str) -> None:
        self._formula = formula
        self._tokens = _tokenize(formula)
        self._next = 0  # the index of the first unread token

    def expression(self, depth: int, min_precedence: int = 0) -> Node:
        """Read up to the first operator whose precedence is below `min_precedence`."""
        left = self._operand(depth)
        while True:
            operator = self._peek_symbol()
            if operator not in _PRECEDENCE or _PRECEDENCE[operator] < min_precedence:
                return left
            depth += 1
            if operator in ("+", "-"):
                left = self._sum(left, depth)
            else:
                left = self._binary(left, operator, depth)

    def expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            wanted = "an operator such as '+'" if symbol == _END else repr(symbol)
            raise self._error(wanted)

    def refuse_second_tilde(self) -> None:
        """fixest, lfe and linearmodels write instruments as `endogenous ~ instrument`."""
        tildes = [token for token in self._tokens if token[:2] == ("symbol", "~")]
        if len(tildes) > 1:
            raise FormulaError(f"A formula has one '~'. {NO_INSTRUMENTS}")

    def _sum(self, first: Node, depth: int) -> Sum:
        parts = [(1, first)]
        while (sign := self._accept_sign()) is not None:
            parts.append((sign, self.expression(depth, _SUM_PRECEDENCE + 1)))
        return Sum(tuple(parts))

    def _binary(self, left: Node, operator: str, depth: int) -> Binary:
        self.expect(operator)
        if operator == "^":  # only this one groups from the right: a^b^c is a^(b^c)
            right = self.expression(depth, _PRECEDENCE[operator])
        else:
            right = self.expression(depth, _PRECEDENCE[operator] + 1)
        node = Binary(operator, left, right)
        if operator in COMPARISONS and self._peek_symbol() in COMPARISONS:
            raise FormulaError(
                f"Comparisons do not chain after {label(node)}. Write I(0 < x & x < 1)."
            )
        return node

    def _operand(self, depth: int) -> Node:
        if depth > limits.NESTING:
            raise FormulaError(
                f"The formula nests more than {limits.NESTING} deep. "
                "Compute the inner part as a column first."
            )
        sign = self._accept_sign()
        if sign is not None:
            signed = self.expression(depth + 1, _SIGN_PRECEDENCE)
            return Sum(((sign, signed),))
        if self._accept("!"):
            negated = self.expression(depth + 1, _COMPARISON_PRECEDENCE)
            return Call("!", (negated,))
        if self._accept("("):
            bracketed = self.expression(depth + 1)
            self.expect(")")
            return Call("(", (bracketed,))
        if self._accept("["):  # patsy's list is R's c()
            return self._call("c", depth + 1, closing="]")

        token = self._tokens[self._next]
        if token.kind == "symbol":
            raise self._error("a column")
        self._next += 1
        if token.kind == "number":
            return Number(float(token.text))
        if token.kind == "text":
            return Text(token.text[1:-1])
        if token.kind == "name" and self._accept("("):
            return self._call(token.text, depth + 1, closing=")")
        name = token.text.replace("``", "`")
        if self._peek_symbol() == "[":
            raise self._varying_slopes_error(name)
        return Name(name)

    def _varying_slopes_error(self, group: str) -> FormulaError:
        """For fixest's `firm[year]` and `firm[[year]]`."""
        unread = self._tokens[self._next :]
        inside = next(token for token in unread if token.text != "[")
        slope = spelled(inside.text) if inside.kind in ("name", "quoted") else "year"
        group = spelled(group)
        return FormulaError(
            f"Cannot read '{group}[': a formula has no indexing, and fixest's varying slopes are "
            f"not absorbed. For a slope or trend in each of up to {limits.LEVELS:,} groups, write "
            f"it as a term: 'y ~ d + C({group}):{slope} | {group}'."
        )

    def _call(self, function: str, depth: int, closing: str) -> Call:
        """Read the arguments that follow an opening bracket."""
        arguments: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        while not self._accept(closing):
            is_first = not arguments and not keywords
            if not is_first and not self._accept(","):
                raise self._error(repr(closing))
            if self._peek_symbol(ahead=1) == "=":
                keyword = self._tokens[self._next].text
                self._next += 2
                keywords.append((keyword, self.expression(depth)))
            else:
                arguments.append(self.expression(depth))
        return Call(function, tuple(arguments), tuple(keywords))

    def _peek_symbol(self, ahead: int = 0) -> str | None:
        """The text of an unread token, or None if that token is no symbol."""
        last = len(self._tokens) - 1
        token = self._tokens[min(self._next + ahead, last)]
        return token.text if token.kind == "symbol" else None

    def _accept(self, symbol: str) -> bool:
        """Read this symbol if it comes next, and say whether it did."""
        if self._peek_symbol() != symbol:
            return False
        self._next += 1
        return True

    def _accept_sign(self) -> int | None:
        if self._accept("+"):
            return 1
        if self._accept("-"):
            return -1
        return None

    def _error(self, wanted: str) -> FormulaError:
        unread = self._formula[self._tokens[self._next].start :].strip()
        where = f"before {unread[:20]!r}" if unread else "at its end"
        return FormulaError(
            f"The formula needs {wanted} {where}. "
            "Write it as 'y ~ d * x + z', with backticks around names that hold spaces."
        )
