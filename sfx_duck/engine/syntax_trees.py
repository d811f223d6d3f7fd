"""A query's syntax tree from DuckDB's parser, in the shape that DuckDB 1.5 gives it.

DuckDB 2 serialises calls, literals, casts and the locations of operators differently. They are
rewritten here, so that code which reads a tree need know only one shape.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from sfx_duck.engine.duck import ask_duckdb
from sfx_duck.engine.plans import nodes
from sfx_duck.engine.tokens import Token, tokens
from sfx_duck.sqltext import text

Node = dict[str, Any]

_TYPE_OF_ALIAS = {"DATETIME": "TIMESTAMP", "TIMESTAMP_US": "TIMESTAMP"}
_LITERAL_PARSERS: dict[str, Callable[[str], Any]] = {
    "INTEGER": int,
    "NUMERIC": float,
    "STRING": str,
}


def syntax_tree(sql: str) -> Node:
    """The parsed JSON of DuckDB's `json_serialize_sql`."""
    ((serialized,),) = ask_duckdb(f"SELECT json_serialize_sql({text(sql)})")
    tree = json.loads(serialized)
    sql_tokens = tokens(sql)
    for node in list(nodes(tree)):
        _rewrite_as_duckdb_1(node, sql_tokens)
    return tree


def _rewrite_as_duckdb_1(node: Node, sql_tokens: list[Token]) -> None:
    """Each key that is tested for here appears only in the trees of DuckDB 2."""
    if "arguments" in node:
        node["children"] = [argument["expression"] for argument in node.pop("arguments")]
    if "literal" in node:
        node["value"] = {"value": _literal_value(node.pop("literal"))}
    if "type_expr" in node:
        type_name = node.pop("type_expr").get("type_name", "").upper()
        node["cast_type"] = {"id": _TYPE_OF_ALIAS.get(type_name, type_name)}
    if "query_location_length" in node:
        # DuckDB 1 locates an operation at its operator. DuckDB 2 locates it where it starts, which
        # may be inside the brackets of an operand.
        right_operand = _right_operand(node)
        if right_operand:
            node["query_location"] = _location_of_operator_before(right_operand, sql_tokens)


def _literal_value(literal: Node) -> Any:
    """A number or a string. None for a literal of any other kind."""
    parse = _LITERAL_PARSERS.get(literal["kind"])
    if parse is None:
        return None
    try:
        return parse(literal.get("text", ""))
    except ValueError:
        return None


def _right_operand(node: Node) -> Node | None:
    if node.get("is_operator") and len(node["children"]) == 2:
        return node["children"][1]
    return node.get("right")


def _location_of_operator_before(operand: Node, sql_tokens: list[Token]) -> int:
    """Where the last token before an operand starts, not counting its opening brackets."""
    start = min(node["query_location"] for node in nodes(operand) if "query_location" in node)
    return next(
        token.at for token in reversed(sql_tokens) if token.at < start and token.word != "("
    )
