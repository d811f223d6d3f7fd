"""R's term algebra: expand the right side of a formula into a list of terms.

A term is a product of factors, and a factor is any expression that is not expanded further, such
as `x`, `log(x)` or `C(g)`.

    a + b       both terms                  a - b       a without the term b
    a:b         their product               a * b       a + b + a:b
    a %in% b    a:b                         a / b       a + a:b
    (a + b)^2   products of up to two       .           every column without another role
    0, - 1      no intercept                a | f       a, with a fixed effect for each level of f
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sfx_duck import limits
from sfx_duck.errors import DataError, FormulaError
from sfx_duck.formula import stata
from sfx_duck.formula.functions import Resolve, check_expression, is_categorical
from sfx_duck.formula.syntax import (
    COMPARISONS,
    NO_INSTRUMENTS,
    Binary,
    Call,
    Name,
    Node,
    Number,
    Sum,
    Text,
    children,
    column_names,
    label,
    parse,
)
from sfx_duck.notes import Note, Notes, warning

Term = tuple[Node, ...]  # its factors
FixedEffect = tuple[str, ...]  # the columns whose combined values are its levels
# Terms in order of appearance. The key is the set of factors, since a:b and b:a are one term.
_TermSet = dict[frozenset[Node], Term]

# Products that turn out to be duplicates cost time too. So many may be formed per design column.
_PRODUCTS_PER_COLUMN = 50


@dataclass(frozen=True)
class Formula:
    """A formula with its terms expanded, and its columns spelled as in the data."""

    text: str  # as it was given
    outcome: Node
    terms: tuple[Term, ...]  # main effects first, then products of two factors, and so on
    written_terms: tuple[Term, ...]  # those before '|', so without the fixed effects' dummies
    intercept: bool
    offsets: tuple[Node, ...]
    notes: Notes
    fixed_effects: tuple[FixedEffect, ...] = ()  # those after '|'
    only_in_fixed_effects: frozenset[str] = frozenset()  # columns that no other term reads

    @property
    def factors(self) -> list[Node]:
        """The distinct factors of all terms."""
        return list(dict.fromkeys(_factors_of(self.terms)))

    @property
    def outcome_columns(self) -> list[str]:
        return _columns_of([self.outcome])

    @property
    def columns(self) -> list[str]:
        """The distinct columns that the outcome, the terms and the offsets read."""
        return _columns_of([self.outcome, *self.factors, *self.offsets])


def read_formula(text: str, resolve: Resolve, dot: Sequence[str], absorbs: bool = False) -> Formula:
    """Parse a formula, check its functions and columns, and expand its terms.

    resolve: gives a column's spelling in the data, or raises DataError if there is none.
    dot: the columns that '.' may stand for.
    absorbs: whether the model absorbs fixed effects. If not, they also become categorical terms.
    """

    def resolve_or_explain_stata(name: str) -> str:
        try:
            return resolve(name)
        except DataError:
            if stata.is_prefixed_column(name, dot):
                raise stata.error_with_translation(text) from None
            raise

    left, right = parse(text)
    fixed_effects: tuple[FixedEffect, ...] = ()
    if isinstance(right, Binary) and right.operator == "|":
        fixed_effects = _read_fixed_effects(right.right, resolve)
        right = right.left
    fixed_columns = frozenset(itertools.chain.from_iterable(fixed_effects))

    outcome = check_expression(left, resolve_or_explain_stata, stands_alone=is_categorical(left))
    if not column_names(outcome):
        raise FormulaError(f"The outcome {label(outcome)} is not a column. Write 'y ~ d * x'.")

    taken_columns = fixed_columns.union(column_names(outcome))
    free_columns = [name for name in dot if name not in taken_columns]
    expander = _Expander(resolve_or_explain_stata, free_columns)
    terms = expander.expand(right)
    only_in_fixed_effects = fixed_columns.difference(_columns_of(_factors_of(terms.values())))
    written_terms = tuple(terms.values())
    dummy_terms = _term_set(map(_dummy_term, fixed_effects))
    if not absorbs:
        terms = terms | dummy_terms
    if (outcome,) in terms.values():
        raise FormulaError(f"{label(outcome)!r} is on both sides of the formula. Remove one.")

    return Formula(
        text=text,
        outcome=outcome,
        terms=tuple(sorted(terms.values(), key=len)),
        written_terms=written_terms,
        intercept=expander.intercept,
        offsets=tuple(dict.fromkeys(expander.offsets)),
        notes=tuple(expander.notes),
        fixed_effects=fixed_effects,
        only_in_fixed_effects=only_in_fixed_effects,
    )


def _read_fixed_effects(after_bar: Node, resolve: Resolve) -> tuple[FixedEffect, ...]:
    """From `firm + region^year`, ("firm",) and ("region", "year"). Repeats are dropped."""
    if isinstance(after_bar, Sum) and all(sign > 0 for sign, _ in after_bar.parts):
        nodes = children(after_bar)
    else:
        nodes = (after_bar,)
    fixed_effects = []
    for node in nodes:
        columns = _fixed_effect_columns(node, resolve)
        fixed_effects.append(tuple(dict.fromkeys(columns)))
    return tuple(dict.fromkeys(fixed_effects))


def _fixed_effect_columns(node: Node, resolve: Resolve) -> list[str]:
    match node:
        case Name("."):
            pass  # ivreg's word for the terms before the bar
        case Name(name) | Call("C" | "factor" | "as.factor", (Name(name),), ()):
            return [resolve(name)]
        case Binary("^" | ":", left, right):
            return _fixed_effect_columns(left, resolve) + _fixed_effect_columns(right, resolve)
    raise FormulaError(
        f"{label(node)} is no fixed effect. After '|', join columns with +, or with ^ for "
        f"their combination, as in 'y ~ d * x | firm + region^year'. {NO_INSTRUMENTS}"
    )


def _dummy_term(fixed_effect: FixedEffect) -> Term:
    """`region^year` as the term `C(region):C(year)`."""
    return tuple(Call("C", (Name(column),)) for column in fixed_effect)


class _Expander:
    """Expands a tree into terms. On the way it collects the intercept, offsets and warnings."""

    def __init__(self, resolve: Resolve, dot_columns: Sequence[str]) -> None:
        self.intercept = True
        self.offsets: list[Node] = []
        self.notes: list[Note] = []
        self._resolve = resolve
        self._dot_columns = dot_columns
        self._has_seen_dot = False
        self._products_formed = 0

    def expand(self, node: Node, sign: int = 1) -> _TermSet:
        """The terms of a node. `sign` is -1 where the node is being subtracted."""
        match node:
            case Number(1):
                self.intercept = sign > 0
                return {}
            case Number(0):
                self.intercept = sign < 0
                return {}
            case Name("."):
                self._has_seen_dot = True
                return _term_set((Name(column),) for column in self._dot_columns)
            case Call("(", (Binary(operator, _, _),)) if operator in COMPARISONS:
                return self._single_factor(node)  # (x > 0) needs no I()
            case Call("(", (inner,)):
                return self.expand(inner, sign)
            case Call("offset", (inner,), ()) if sign > 0:
                self.offsets.append(check_expression(inner, self._resolve))
                return {}
            case Call("interaction", arguments, ()) if arguments:
                return self.expand(_interaction_as_product(arguments))
            case Sum():
                return self._expand_sum(node, sign)
            case Binary("^", _, Number(power)) if power >= 1 and power.is_integer():
                return self._expand_power(node, power)
            case Binary("*" | "/", Number(), _) | Binary("*" | "/", _, Number()):
                raise _not_a_term(node)
            case Binary("*" | ":" | "/" | "%in%"):
                return self._expand_product(node)
            case Binary("|"):
                raise FormulaError(
                    "A formula has one '|', outside all brackets, with fixed effects after it: "
                    f"'y ~ d * x | firm + year'. Give clusters with cluster=. {NO_INSTRUMENTS}"
                )
            case Binary() | Number() | Text():
                raise _not_a_term(node)
        return self._single_factor(node)

    def _single_factor(self, node: Node) -> _TermSet:
        factor = check_expression(node, self._resolve, stands_alone=True)
        return _term_set([(factor,)])

    def _expand_sum(self, node: Sum, outer_sign: int) -> _TermSet:
        terms: _TermSet = {}
        for sign, operand in node.parts:
            while isinstance(operand, Sum) and len(operand.parts) == 1:  # as in 'x + -z'
                inner_sign, operand = operand.parts[0]
                sign *= inner_sign
            operand_terms = self.expand(operand, sign * outer_sign)
            if sign > 0:
                for factors, term in operand_terms.items():
                    terms.setdefault(factors, term)
            else:
                self._subtract(terms, operand_terms, operand)
            _check_term_count(len(terms))
        return terms

    def _subtract(self, terms: _TermSet, unwanted: _TermSet, operand: Node) -> None:
        """Remove from `terms` the `unwanted` ones, to which `operand` expanded."""
        removes_nothing = terms.keys().isdisjoint(unwanted)
        if unwanted and removes_nothing and not self._has_seen_dot:
            self.notes.append(
                warning(
                    f"Between terms, '- {label(operand)}' leaves out a term that is not there, "
                    "and so does nothing. For a difference, write I(a - b)."
                )
            )
        for factors in unwanted:
            terms.pop(factors, None)

    def _expand_power(self, node: Binary, power: float) -> _TermSet:
        base = self.expand(node.left)
        if len(base) == 1 and power > 1:
            self._warn_of_no_power(node, power)
        # A power above the number of terms adds no new product.
        crossings = min(int(power), len(base)) - 1
        terms = base
        for _ in range(crossings):
            terms = self._cross("*", terms, base)
        return terms

    def _expand_product(self, node: Binary) -> _TermSet:
        left, right = self.expand(node.left), self.expand(node.right)
        if node.operator in ("*", ":") and len(left) == 1 and left == right:
            self._warn_of_no_power(node, power=2)
        return self._cross(node.operator, left, right)

    def _warn_of_no_power(self, node: Binary, power: float) -> None:
        base = label(node.left)
        self.notes.append(
            warning(
                f"Between terms, {label(node)} crosses {base} with itself, which adds "
                f"nothing: the model has no such power. For one, write I({base}^{power:g})."
            )
        )

    def _cross(self, operator: str, left: _TermSet, right: _TermSet) -> _TermSet:
        if not left or not right:
            raise FormulaError(f"'{operator}' needs a column on each side, not 0, 1 or an offset.")
        self._products_formed += len(left) * len(right)
        _check_term_count(self._products_formed // _PRODUCTS_PER_COLUMN)

        left_terms, right_terms = list(left.values()), list(right.values())
        if operator == "*":
            terms = left_terms + right_terms + _products(left_terms, right_terms)
        elif operator == "/":  # (a + b) / c is a + b + a:b:c
            terms = left_terms + _products([_factors_of(left_terms)], right_terms)
        elif operator == "%in%":  # a %in% (b + c) is a:b:c
            terms = _products(left_terms, [_factors_of(right_terms)])
        else:
            terms = _products(left_terms, right_terms)
        return _term_set(terms)


def _interaction_as_product(arguments: Sequence[Node]) -> Node:
    """`interaction(g, h)` as `C(g) * C(h)`, which spans the same columns."""
    product = _as_categorical(arguments[0])
    for argument in arguments[1:]:
        product = Binary("*", product, _as_categorical(argument))
    return product


def _as_categorical(node: Node) -> Node:
    return node if is_categorical(node) else Call("C", (node,))


def _products(left_terms: Sequence[Term], right_terms: Sequence[Term]) -> list[Term]:
    return [left + right for left, right in itertools.product(left_terms, right_terms)]


def _factors_of(terms: Iterable[Term]) -> tuple[Node, ...]:
    return tuple(itertools.chain.from_iterable(terms))


def _columns_of(nodes: Iterable[Node]) -> list[str]:
    columns = []
    for node in nodes:
        columns += column_names(node)
    return list(dict.fromkeys(columns))


def _term_set(terms: Iterable[Term]) -> _TermSet:
    """The terms without repeats, each with its factors once: a:a is a."""
    distinct: _TermSet = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        _check_term_count(len(distinct))
    return distinct


def _check_term_count(count: int) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise FormulaError(
            f"The formula expands to too many terms; the limit is {limits.DESIGN_COLUMNS:,} "
            "design columns. Use fewer interactions."
        )


def _not_a_term(node: Node) -> FormulaError:
    return FormulaError(
        f"{label(node)} is not a term. For arithmetic write I({label(node)}); "
        "for a column with an unusual name use backticks."
    )
