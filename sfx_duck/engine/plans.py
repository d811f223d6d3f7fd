"""Read DuckDB's plans of a query, in which views and macros have been expanded.

They tell whether a query gives the same rows each time, which functions it calls, and its columns'
collations. There are three forms, and a parameter's name says which a function takes:

- `physical_plan`: the JSON text of `EXPLAIN (FORMAT json)`, with the operators that will run.
- `bound_plan`: the parsed JSON of `json_serialize_plan`. Names are resolved, but nothing is
  optimised away yet.
- `exported_sql`: the text of DuckDB 2's `EXPLAIN (SQL)`, which writes the plan as SQL again.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

_EXPORTABLE_SCANS = re.compile(r"(PARQUET|SEQ|COLUMN_DATA)_SCAN|READ_(PARQUET|CSV.*)|EMPTY_RESULT")
# Operators that give the same rows in the same order each time.
_KEEPS_ORDER = re.compile(
    r".*SCAN.*|READ_.*|PROJECTION|FILTER|RANGE|GENERATE_SERIES|STREAMING_WINDOW|EMPTY_RESULT"
)
# Operators that give the same rows, perhaps in another order. Limits, windows and aggregates are
# not among them, since they depend on the order of their input: even a sum does, by its rounding.
_KEEPS_ROWS = re.compile(
    r"(HASH|NESTED_LOOP|PIECEWISE_MERGE|BLOCKWISE_NL|IE)_JOIN|CROSS_PRODUCT|UNION|ORDER_BY|UNNEST"
)


def nodes(tree: Any) -> Iterator[dict[str, Any]]:
    """Every object in parsed JSON, each before the objects inside it."""
    stack = [tree]
    while stack:
        node = stack.pop()
        if isinstance(node, dict):
            yield node
            stack += reversed(node.values())
        elif isinstance(node, list):
            stack += reversed(node)


def reordering_operators(physical_plan: str) -> list[str]:
    """The operators whose rows may come in another order next time, outermost first."""
    return [name for name in _operator_names(physical_plan) if not _KEEPS_ORDER.fullmatch(name)]


def gives_same_rows(physical_plan: str) -> bool:
    """Whether the same rows come each time, in whatever order."""
    reordering = reordering_operators(physical_plan)
    if reordering and "STREAMING_WINDOW" in _operator_names(physical_plan):
        return False  # a window such as row_number() OVER () turns the order into values
    return all(_KEEPS_ROWS.fullmatch(name) for name in reordering)


def is_bare_scan(physical_plan: str) -> bool:
    """Whether the plan is a single scan, with no sample and no filter."""
    if len(_operator_names(physical_plan)) != 1:
        return False
    return not re.search("Sample Method|Filters", physical_plan)


def can_be_exported(physical_plan: str) -> bool:
    """Whether DuckDB 2's EXPLAIN (SQL) accepts it. A refusal would end the user's transaction."""
    for node in nodes(json.loads(physical_plan)):
        is_scan = node.get("children") == []
        if is_scan and not _EXPORTABLE_SCANS.fullmatch(_name(node)):
            return False
    return True


def _operator_names(physical_plan: str) -> list[str]:
    """Outermost first."""
    names = []
    for node in nodes(json.loads(physical_plan)):
        if "children" not in node:
            continue
        # Releases differ in when they make a join of `x IN (1, 2, ...)`. Once its rows are numbered
        # they keep their order, so it counts as the filter that it is.
        names.append("FILTER" if _is_join_for_in_list(node) else _name(node))
    return names


def _is_join_for_in_list(operator: dict[str, Any]) -> bool:
    if _name(operator) != "HASH_JOIN" or operator["extra_info"]["Join Type"] != "MARK":
        return False
    right_input = operator["children"][1]
    return _name(right_input) == "COLUMN_DATA_SCAN"


def _name(operator: dict[str, Any]) -> str:
    return operator["name"].strip()


def called_functions(bound_plan: Any) -> set[str]:
    """The names of the scalar functions that a query calls."""
    names = set()
    for node in nodes(bound_plan):
        # Go by type: in DuckDB 2 a cast or a comparison has the class of a function too.
        if node.get("type") != "BOUND_FUNCTION":
            continue
        if "qname" in node:
            names.add(node["qname"]["path"][-1])
        else:
            names.add(node["name"])
    return names


def exported_functions(exported_sql: str) -> set[str]:
    """The names of the functions that a query calls, which appear as `schema.name(`."""
    return set(re.findall(r'\."?([^\s".(]+)"?\(', exported_sql))


def is_sampled(bound_plan: Any) -> bool:
    """Whether the query takes a random sample of rows."""
    return any(node.get("type") == "LOGICAL_SAMPLE" for node in nodes(bound_plan))


def collations(bound_plan: Any) -> list[str]:
    """The collation of each column of a SELECT. It is empty where a column has none of its own."""
    names = []
    for column in bound_plan[0]["expressions"]:
        type_info = column["return_type"].get("type_info") or {}
        names.append(type_info.get("collation", ""))
    return names
