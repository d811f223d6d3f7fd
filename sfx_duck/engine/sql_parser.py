"""Parse SQL in DuckDB's dialect into a sqlglot tree, from which other SQL can be written.

sqlglot does the parsing. Where it would group operators otherwise than DuckDB does, the tree is
corrected here. Then operands get explicit brackets, so that Spark's precedence cannot matter.

In sqlglot's trees, `this` is a node's first or left operand and `expression` its second. A node's
`arg_key` says which of those it is to its parent.
"""

from __future__ import annotations

import itertools
import re

import sqlglot
from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.tokens import Token, TokenType

from sfx_duck.errors import DataError, first_line

# Numbers, each with its unit: '1 day 12 hours'.
_READABLE_INTERVAL = re.compile(r"(\s*-?\d+(\.\d+)?\s*[a-z]*)+\s*", re.IGNORECASE)
_COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE)
# IS NULL, IS TRUE and the like; IS NOT DISTINCT FROM; IS DISTINCT FROM.
_IS_TESTS = (exp.Is, exp.NullSafeEQ, exp.NullSafeNEQ)
_OPERATORS = (exp.Binary, exp.Not, exp.Neg, exp.BitwiseNot, exp.In, exp.Between)
# sqlglot counts a.b, a => b and a := b as binary operations too.
_NOT_OPERATORS = (exp.Dot, exp.Kwarg, exp.PropertyEQ)


class _Parser(DuckDB.Parser):  # type: ignore[misc, valid-type]
    """Gives % the precedence of * and /. sqlglot would read a + b % c as (a + b) % c."""

    TERM = {token: node for token, node in DuckDB.Parser.TERM.items() if node is not exp.Mod}  # noqa: RUF012
    FACTOR = DuckDB.Parser.FACTOR | {TokenType.MOD: exp.Mod}


def parse_duckdb_sql(sql: str) -> exp.Expression:
    """The tree of one statement."""
    try:
        dialect = DuckDB()
        tokens = dialect.tokenize(sql)
        (tree,) = _Parser(dialect=dialect).parse(tokens, sql)
    except sqlglot.errors.SqlglotError as error:
        raise DataError(f"Cannot translate the SQL: {first_line(error)}") from error
    assert tree is not None
    _check_intervals(tokens)
    # Both steps change the tree, so each lists its nodes first.
    for is_test in list(tree.find_all(*_IS_TESTS)):
        _take_in_comparisons_on_left(is_test)
        if not isinstance(is_test, exp.Is):
            _take_in_comparisons_on_right(is_test)
    for operation in list(tree.find_all(*_OPERATORS)):
        _bracket_if_operand(operation)
    return tree


def _check_intervals(tokens: list[Token]) -> None:
    """sqlglot would keep what it can read of an interval's text, and silently drop the rest."""
    for keyword, value in itertools.pairwise(tokens):
        if keyword.token_type != TokenType.INTERVAL or value.token_type != TokenType.STRING:
            continue
        if not _READABLE_INTERVAL.fullmatch(value.text):
            raise DataError(f"Cannot read the interval {value.text!r}. Write it as '36 hours'.")


def _take_in_comparisons_on_left(is_test: exp.Expression) -> None:
    """Regroup sqlglot's a > (b IS NULL) as DuckDB's (a > b) IS NULL."""
    # b IS NOT NULL is parsed as NOT (b IS NULL), and the NOT must move with the test.
    whole_test = is_test.parent if isinstance(is_test.parent, exp.Not) else is_test
    while isinstance(whole_test.parent, _COMPARISONS) and whole_test.arg_key == "expression":
        comparison = whole_test.parent
        comparison.set("expression", is_test.this)
        comparison.replace(whole_test)
        is_test.set("this", comparison)


def _take_in_comparisons_on_right(is_test: exp.Expression) -> None:
    """Regroup sqlglot's (a IS DISTINCT FROM b) = c as DuckDB's a IS DISTINCT FROM (b = c)."""
    while isinstance(is_test.parent, _COMPARISONS) and is_test.arg_key == "this":
        comparison = is_test.parent
        comparison.set("this", is_test.expression)
        comparison.replace(is_test)
        is_test.set("expression", comparison)


def _bracket_if_operand(operation: exp.Expression) -> None:
    """Put brackets round an operation that is the operand of another.

    Spark's precedence differs from DuckDB's, and sqlglot turns the call mod(a, b) into an operator.
    """
    parent = operation.parent
    is_operand = isinstance(parent, _OPERATORS) and not isinstance(parent, exp.Escape)
    # a + b + c and a AND b AND c need none.
    is_chain = isinstance(operation, exp.Connector | exp.Add) and type(parent) is type(operation)
    if is_operand and not is_chain and not isinstance(operation, _NOT_OPERATORS):
        brackets = exp.Paren()
        operation.replace(brackets)
        brackets.set("this", operation)
