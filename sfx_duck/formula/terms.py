"""R's term algebra: expand `+ - * : / ^` into a list of products of factors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from sfx_duck import limits
from sfx_duck.errors import FormulaError
from sfx_duck.formula.functions import CATEGORICAL, checked
from sfx_duck.formula.syntax import (
    COMPARISONS,
    Binary,
    Call,
    Name,
    Node,
    Number,
    Sum,
    Text,
    label,
    names,
    parse,
)

Term = tuple[Node, ...]
# Terms by their set of factors, in order of appearance.
_Terms = dict[frozenset[Node], Term]


@dataclass(frozen=True)
class Formula:
    outcome: Node
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Node, ...]

    @property
    def factors(self) -> list[Node]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        nodes = [self.outcome, *self.factors, *self.offsets]
        return list(dict.fromkeys(name for node in nodes for name in names(node)))


def read_formula(text: str, resolve: Callable[[str], str], dot: Sequence[str]) -> Formula:
    """`resolve` gives a column's true spelling; `dot` is what '.' may stand for."""
    left, right = parse(text)
    is_factor = isinstance(left, Call) and left.function in CATEGORICAL
    outcome = checked(left, resolve, whole_factor=is_factor)
    if not names(outcome):
        raise FormulaError(f"The outcome {label(outcome)} is not a column. Write 'y ~ d * x'.")
    on_the_left = set(names(outcome))
    expander = _Expander(resolve, [name for name in dot if name not in on_the_left])
    terms = sorted(expander.expand(right).values(), key=len)
    if (outcome,) in terms:
        raise FormulaError(f"{label(outcome)!r} is on both sides of the formula. Remove one.")
    offsets = tuple(dict.fromkeys(expander.offsets))
    return Formula(outcome, tuple(terms), expander.intercept, offsets)


class _Expander:
    def __init__(self, resolve: Callable[[str], str], dot: Sequence[str]) -> None:
        self._resolve = resolve
        self._dot = dot
        self._products = 0
        self.intercept = True
        self.offsets: list[Node] = []

    def expand(self, node: Node, sign: int = 1) -> _Terms:
        match node:
            case Number(0 | 1 as value):
                self.intercept = (value == 1) == (sign > 0)
                return {}
            case Name("."):
                return _unique((Name(name),) for name in self._dot)
            case Call("(", (Binary(operator, _, _),)) if operator in COMPARISONS:
                pass
            case Call("(", (inner,)):
                return self.expand(inner, sign)
            case Call("offset", (inner,), ()) if sign > 0:
                self.offsets.append(checked(inner, self._resolve))
                return {}
            case Sum(parts):
                return self._sum(parts, sign)
            case Binary("^", left, Number(power)) if power >= 1 and power.is_integer():
                return self._power(self.expand(left), int(power))
            case Binary("*" | ":" | "/" | "%in%" as operator, left, right):
                return self._cross(operator, self.expand(left), self.expand(right))
            case Binary("|", _, _):
                raise FormulaError(
                    "'|' has no meaning between terms. Add fixed effects as factors, C(id), "
                    "and give clusters with cluster=."
                )
            case Binary() | Number() | Text():
                raise FormulaError(
                    f"{label(node)} is not a term. For arithmetic write I({label(node)}); "
                    "for a column with an unusual name use backticks."
                )
        return _unique([(checked(node, self._resolve, whole_factor=True),)])

    def _sum(self, parts: Iterable[tuple[int, Node]], outer_sign: int) -> _Terms:
        terms: _Terms = {}
        for sign, part in parts:
            while isinstance(part, Sum) and len(part.parts) == 1:  # as in 'x + -z'
                sign, part = sign * part.parts[0][0], part.parts[0][1]
            for key, term in self.expand(part, sign * outer_sign).items():
                if sign > 0:
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
            _check_count(len(terms))
        return terms

    def _power(self, base: _Terms, power: int) -> _Terms:
        terms = base
        for _ in range(min(power, len(base)) - 1):
            terms = self._cross("*", terms, base)
        return terms

    def _cross(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        if not left or not right:
            raise FormulaError(f"'{operator}' needs a column on each side, not 0, 1 or an offset.")
        self._products += len(left) * len(right)
        _check_count(self._products // 50)
        lefts, rights = list(left.values()), list(right.values())
        if operator == "/":
            lefts = [tuple(factor for term in lefts for factor in term)]
        if operator == "%in%":
            rights = [tuple(factor for term in rights for factor in term)]
        products = [first + second for first in lefts for second in rights]
        kept = {"*": [*left.values(), *right.values()], "/": [*left.values()]}.get(operator, [])
        return _unique([*kept, *products])


def _unique(terms: Iterable[Term]) -> _Terms:
    unique: _Terms = {}
    for term in terms:
        unique.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        _check_count(len(unique))
    return unique


def _check_count(terms: int) -> None:
    if terms > limits.DESIGN_COLUMNS:
        raise FormulaError(
            f"The formula expands to too many terms; the limit is {limits.DESIGN_COLUMNS:,} "
            "design columns. Use fewer interactions."
        )
