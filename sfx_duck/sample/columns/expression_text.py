"""A user's SQL text, parsed as one expression and open to small edits.

DuckDB's parser gives a syntax tree whose nodes say where they stand in the text. Edits replace
tokens of the text itself: written out again from a tree, it could lose a bracket or a part of a
literal. In messages, the `role` is the option that the text was given for, such as "subgroup".
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from sfx_duck import limits
from sfx_duck.engine.plans import nodes
from sfx_duck.engine.syntax_trees import syntax_tree
from sfx_duck.engine.tokens import Token, tokens
from sfx_duck.errors import FormulaError
from sfx_duck.sqltext import quote

Node = dict[str, Any]  # of DuckDB's syntax tree, as JSON

_SELECT = "SELECT "
# Quoted text, as group 1, or a Unicode space outside it. DuckDB shortens such spaces before it
# parses, which would shift the locations that it reports.
_QUOTED_OR_WIDE_SPACE = re.compile(
    r"""('[^']*'|"[^"]*")|[\u00a0\u2000-\u200f\u202f\u205f\u2060\u3000\ufeff]"""
)
# DuckDB's message about a second comparison, as in `a == 1 & b > 2`.
_CHAINED_COMPARISON = re.compile(r'near "[<>=!]|Chained comparisons')


class ExpressionText:
    """The tokens of one expression, in brackets, and the `nodes` of its syntax tree."""

    def __init__(self, given: str, role: str, is_column: Callable[[str], bool]) -> None:
        """Parse the text, or raise a FormulaError that says why it is not one expression."""
        self._given = given
        self._role = role
        text = _QUOTED_OR_WIDE_SPACE.sub(lambda match: match[1] or " ", given)
        text = text.strip().rstrip("; ")
        if "--" in text:
            text += "\n"  # or a comment would swallow the closing bracket
        error = self._parse(f"({text})")
        if error or any(node["class"] == "DEFAULT" for node in self.nodes):
            # A column may be named by a reserved word, such as `default` or `group`.
            error = self._parse("".join(_quote_column(token, is_column) for token in self._tokens))
        if error:
            raise self._explain(error)

    @property
    def sql(self) -> str:
        """The text with all replacements so far."""
        return "".join(token.text for token in self._tokens)

    def replace(self, node: Node, token_count: int, sql: str) -> None:
        """Put `sql` in place of so many tokens, from the one at which the node stands."""
        first = self._token_indices.get(node["query_location"])
        if first is None:
            raise FormulaError(f"{self._role} cannot be read. Remove unusual spaces from it.")
        end = first + token_count
        # The text that follows may be a keyword, which must not join the name.
        if self._tokens[end].word not in (")", ",", "."):
            sql += " "
        self._tokens[first].text = sql
        for token in self._tokens[first + 1 : end]:
            token.text = ""

    def bracket_depth(self, node: Node) -> int:
        """How many brackets are open around a node, or 0 if its location is unknown."""
        index = self._token_indices.get(node["query_location"])
        return self._tokens[index].depth if index else 0

    def _parse(self, sql: str) -> str:
        """Set the tokens and nodes, and give DuckDB's error message, which is empty on success."""
        self._tokens = tokens(sql)
        # By the location that a node reports, which counts from the start of the statement.
        self._token_indices = {
            token.at + len(_SELECT): index for index, token in enumerate(self._tokens)
        }
        depths = [token.depth for token in self._tokens]
        if max(depths) > limits.NESTING + 1:  # one level is our outer bracket
            raise too_deep(self._role)
        closes_outer_bracket = min(depths[:-1], default=1) < 1
        if closes_outer_bracket or sql == "()" or self._has_token(";"):
            raise FormulaError(f"{self._role} must be one SQL expression: {self._given[:80]!r}.")
        tree = syntax_tree(_SELECT + sql)
        self.nodes: list[Node] = [node for node in nodes(tree) if "class" in node]
        return tree.get("error_message", "")

    def _has_token(self, *words: str) -> bool:
        return any(token.word in words for token in self._tokens)

    def _explain(self, parser_error: str) -> FormulaError:
        if "depth" in parser_error or "memory exhausted" in parser_error:
            return too_deep(self._role)
        if self._has_token("&", "|") and _CHAINED_COMPARISON.search(parser_error):
            return bits_used_as_logic(self._role)
        return FormulaError(
            f"{self._role} is neither a column nor one SQL expression: {self._given[:80]!r}. "
            "Text takes 'single quotes'; a name with spaces takes \"double quotes\"."
        )


def _quote_column(token: Token, is_column: Callable[[str], bool]) -> str:
    """The token's text, in double quotes if it is a keyword that names a column."""
    if token.word.isalpha() and is_column(token.word):
        return quote(token.word) + token.text[len(token.word) :]
    return token.text


def too_deep(role: str) -> FormulaError:
    """The error about an expression that nests too deeply."""
    return FormulaError(
        f"{role} nests too deeply; at most {limits.NESTING} levels can be read. "
        "Compute a part as a column first."
    )


def bits_used_as_logic(role: str) -> FormulaError:
    """The error about & or | where AND or OR was meant, as R and pandas would write it."""
    return FormulaError(
        f"{role} is SQL, where & and | work on bits, before any comparison. Write AND and OR. "
        "For bits, add brackets: (flags & mask) > 0."
    )
