"""Check a user's SQL expression, and rewrite it to mean the same wherever it runs.

The expression must follow from the source's rows alone, and must not use & and | for AND and OR.
Three things in it are rewritten:

- each name becomes the SQL of its column;
- an ordered factor is compared with a level by their ranks, and not by their spelling;
- an instant that is read as a local time has its time zone named.

In messages, the `role` is the option that the expression was given for, such as "subgroup".
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Protocol

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.engine.plans import nodes
from sfx_duck.errors import DataError, FormulaError, suggestion
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.columns.expression_text import (
    ExpressionText,
    Node,
    bits_used_as_logic,
    too_deep,
)
from sfx_duck.sample.columns.translation_cost import check_translation_cost
from sfx_duck.sqltext import is_utf8, literal

# Classes of nodes that reach beyond one row's columns.
_STATEMENT_PARTS = frozenset({"SUBQUERY", "STAR", "PARAMETER", "POSITIONAL_REFERENCE"})
# These change from one pass to the next, or reach outside the row.
_UNSAFE_FUNCTIONS = frozenset({
    "rand", "random", "randn", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "setseed",
    "nextval", "currval", "getenv", "getvariable", "current_setting", "sleep_ms", "pg_sleep",
    "write_log", "unnest", "unlist", "explode", "generate_subscripts", "regexp_split_to_table",
    "reflect", "try_reflect", "java_method",
})  # fmt: skip
# The parser takes these for columns.
_CLOCKS = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
# The keys under which an operator's node holds its operands. A function's are its "children".
_OPERAND_KEYS = ("left", "right", "input", "lower", "upper", "child")

# Types of nodes, and names of functions, that give true or false. `~~` is LIKE.
_PREDICATES = re.compile(r"COMPARE_.*|OPERATOR_(IS_.*|NOT)|CONJUNCTION_.*|!?~~.*|regexp_full_match")
_INEQUALITIES = re.compile(r"COMPARE_(LESS|GREATER|BETWEEN).*")

_CALENDAR_FUNCTIONS = re.compile(
    r"(iso)?(year|dow)|quarter|month(name)?|week(day|ofyear)?|day(name|of\w+)?|hour|minute"
    r"|date|date_?part|date_?trunc|strftime"
)
# An argument of a calendar function that asks for the zone, or for something that ignores it.
_ZONE_ARGUMENT = re.compile("%z|epoch|timezone", re.IGNORECASE)
_ZONELESS_LITERAL = re.compile(r"\d{4}-\d+-\d+([ T][\d:.]+)?")
_ZONELESS_TYPES = ("DATE", "TIME", "TIMESTAMP")


class ColumnLookup(Protocol):
    """What rewriting must know about the source's columns."""

    def dotted(self, parts: list[str], role: str) -> tuple[Column, int]:
        """The column of a dotted name, and how many of the parts name it; or a DataError."""

    def is_flag(self, column: Column) -> bool:
        """Whether the column holds nothing but 0 and 1."""

    def level_order(self, column: Column) -> list[str]:
        """The levels of an ordered factor. For any other column, none."""

    def in_local_time(self, column: Column) -> str:
        """SQL for a column of instants as the connection's clock shows them now."""


@dataclass(frozen=True)
class Parsed:
    """An expression that was checked and rewritten."""

    sql: str
    columns: tuple[Column, ...]  # those that it names
    is_windowed: bool  # whether it calls a window function
    notes: Notes


def parse_sql(given: str, role: str, lookup: ColumnLookup) -> Parsed:
    """Check and rewrite the text of an expression."""
    if len(given) > limits.EXPRESSION_CHARACTERS:
        raise FormulaError(
            f"{role} has {len(given):,} characters; the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Compute it as a column first."
        )
    if "\0" in given or not is_utf8(given):
        raise FormulaError(f"{role} holds a NUL or bytes that are not UTF-8. Check its encoding.")
    try:
        parsed = _Rewriter(given, role, lookup).rewrite()
        check_translation_cost(parsed.sql)
    except RecursionError:
        raise too_deep(role) from None
    return parsed


def unsafe_function(role: str, function: str) -> FormulaError:
    """The error about a function, such as random(), whose value the row does not decide."""
    return FormulaError(
        f"{role} calls {function}, whose value does not follow from the row. "
        "Store it as a column first."
    )


class _Rewriter:
    def __init__(self, given: str, role: str, lookup: ColumnLookup) -> None:
        self._role = role
        self._lookup = lookup
        self._notes: list[Note] = []
        self._text = ExpressionText(given, role, lambda word: self._is_column([word]))

    def rewrite(self) -> Parsed:
        all_nodes = self._text.nodes
        for node in all_nodes:
            self._refuse_unsafe(node)
        columns = self._replace_column_names()
        for node in all_nodes:
            if self._uses_bits_as_logic(node):
                raise bits_used_as_logic(self._role)
            if _INEQUALITIES.fullmatch(node["type"]):
                self._compare_by_rank(_operands(node))
            if _uses_local_time(node):
                self._name_time_zone(_operands(node))
        is_windowed = any(node["class"] == "WINDOW" for node in all_nodes)
        return Parsed(self._text.sql, tuple(columns), is_windowed, tuple(self._notes))

    def _refuse_unsafe(self, node: Node) -> None:
        if node["class"] in _STATEMENT_PARTS:
            raise FormulaError(
                f"{self._role} must be an expression of one row's columns, without subqueries, "
                "parameters or '*'. Join other tables before passing the data."
            )
        function = node.get("function_name", "").lower()
        if function in _UNSAFE_FUNCTIONS:
            raise unsafe_function(self._role, function)

    # Names

    def _is_column(self, name_parts: list[str]) -> bool:
        try:
            self._lookup.dotted(name_parts, self._role)
        except DataError:
            return False
        return True

    def _bare_column(self, node: Node) -> Column | None:
        """The column that a node is, if it is one and nothing more, such as a struct's field."""
        name_parts = node.get("column_names")
        if not name_parts or not self._is_column(name_parts):
            return None
        column, parts_used = self._lookup.dotted(name_parts, self._role)
        return column if parts_used == len(name_parts) else None

    def _replace_name(self, node: Node, part_count: int, sql: str) -> None:
        """Replace the first parts of a dotted name, and the dots between them."""
        self._text.replace(node, 2 * part_count - 1, sql)

    def _replace_column_names(self) -> list[Column]:
        """Put each column's SQL in place of its name, and give those columns."""
        lambda_parameters = self._lambda_parameter_ids()
        columns = []
        for node in self._text.nodes:
            # In `name.upper()`, the parser takes the column for the function's schema.
            name_parts = node.get("column_names") or [node.get("schema")]
            if id(node) in lambda_parameters or not name_parts[0]:
                continue
            must_be_column = node["class"] == "COLUMN_REF" and name_parts[0].lower() not in _CLOCKS
            if must_be_column or (name_parts != ["main"] and self._is_column(name_parts)):
                column, parts_used = self._lookup.dotted(name_parts, self._role)
                self._replace_name(node, parts_used, column.value)
                columns.append(column)
        return columns

    def _lambda_parameter_ids(self) -> set[int]:
        """The `id` of each node that names a lambda's parameter.

        JSON's `doc -> 'key'` parses as a lambda too, but has no parameter. An arrow is taken for
        JSON's if its right side holds no name, or does not repeat the column on its left.
        """
        parameter_ids: set[int] = set()
        for node in self._text.nodes:
            if node["class"] != "LAMBDA":
                continue
            declared, in_body = _name_nodes(node["lhs"]), _name_nodes(node["expr"])
            for declaration in declared:
                name = _first_name(declaration)
                mentions = [other for other in declared + in_body if _first_name(other) == name]
                is_parameter = len(mentions) > 1 or not self._is_column([name])
                if is_parameter and in_body:
                    parameter_ids.update(map(id, mentions))
        return parameter_ids

    # & and | in place of AND and OR

    def _uses_bits_as_logic(self, node: Node) -> bool:
        """Whether & or | stands where R would read it as AND or OR."""
        operands = _operands(node)
        # (a == 1) & (b > 2)
        if _is_bitwise(node) and any(map(_is_predicate, operands)):
            return True
        if not _is_predicate(node):
            return False
        for index, operand in enumerate(operands):
            if not _is_bitwise(operand):
                continue
            if self._text.bracket_depth(operand) > self._text.bracket_depth(node):
                continue  # its brackets show that bits are meant
            left, right = operand["children"]
            if index > 0:
                # age > 40 & member
                if not _is_constant(right):
                    return True
            else:
                # member & age > 40, but not a mask such as flags & 1 = 1
                is_mask = all(map(_is_constant, [right, *operands[1:]]))
                if not is_mask and self._reads_flag(left):
                    return True
        return False

    def _reads_flag(self, node: Node) -> bool:
        for descendant in nodes(node):
            column = self._bare_column(descendant)
            if column is not None and self._lookup.is_flag(column):
                return True
        return False

    # Ordered factors and time zones

    def _compare_by_rank(self, operands: list[Node]) -> None:
        """In an inequality between an ordered factor and its levels, replace both by ranks."""
        constants = [operand for operand in operands if _is_constant(operand)]
        variables = [operand for operand in operands if not _is_constant(operand)]
        if len(variables) != 1:
            return
        (column_node,) = variables
        column = self._bare_column(column_node)
        if column is None or not column.is_text:
            return

        values = [constant["value"].get("value") for constant in constants]
        are_text = all(isinstance(value, str) for value in values)
        compared = [level_name(value) for value in values]
        levels = self._lookup.level_order(column)
        if not levels:
            self._warn_of_alphabetical_order(column, compared)
        unknown = [name for name in compared if name not in levels]
        if unknown:
            # Any text has a place among levels that are in alphabetical order.
            if not are_text or levels == sorted(levels):
                return
            raise FormulaError(
                f"{self._role} compares {column.name!r}, whose levels have an order, with "
                f"{unknown[0]!r}, which is none of them. {suggestion(unknown[0], levels)}"
            )

        cases = " ".join(f"WHEN {literal(level)} THEN {rank}" for rank, level in enumerate(levels))
        rank_sql = f"(CASE {column.key} {cases} END)"
        self._replace_name(column_node, len(column_node["column_names"]), rank_sql)
        for constant, name in zip(constants, compared, strict=True):
            # A negative number's sign is a token by itself.
            token_count = 2 if not are_text and name.startswith("-") else 1
            self._text.replace(constant, token_count, str(levels.index(name)))

    def _warn_of_alphabetical_order(self, column: Column, compared: list[str]) -> None:
        """Warn if plain text is compared with a word. Single letters and dates sort as meant."""
        words = [name for name in compared if re.fullmatch(r"\D{2,}", name)]
        if words:
            self._notes.append(
                warning(
                    f"{column.name!r} reaches the analysis as plain text, so it was compared with "
                    f"{words[0]!r} in alphabetical order. If its levels have an order, list those "
                    "that you mean with IN (...)."
                )
            )

    def _name_time_zone(self, operands: list[Node]) -> None:
        """Name the zone of instants, so that a stored expression means the same to every reader."""
        for operand in operands:
            column = self._bare_column(operand)
            if column is not None and column.is_instant:
                local_time = self._lookup.in_local_time(column)
                self._replace_name(operand, len(operand["column_names"]), local_time)


def _uses_local_time(node: Node) -> bool:
    """Whether a node would turn an instant among its operands into the reader's local time."""
    operands = _operands(node)
    literals = [str(operand["value"].get("value")) for operand in operands if "value" in operand]
    if node["class"] == "FUNCTION":
        is_calendar_function = _CALENDAR_FUNCTIONS.fullmatch(node["function_name"]) is not None
        return is_calendar_function and not any(map(_ZONE_ARGUMENT.search, literals))
    if node["type"].startswith("COMPARE_"):
        # It does so if all that it compares columns with is a date or time without a zone.
        are_zoneless = [_ZONELESS_LITERAL.fullmatch(text) is not None for text in literals]
        for operand in operands:
            if operand["class"] not in ("COLUMN_REF", "CONSTANT"):
                are_zoneless.append(_is_cast_to_zoneless(operand))
        return bool(are_zoneless) and all(are_zoneless)
    return _is_cast_to_zoneless(node)


def _is_cast_to_zoneless(node: Node) -> bool:
    return node.get("cast_type", {}).get("id") in _ZONELESS_TYPES


def _operands(node: Node) -> list[Node]:
    operands = [node[key] for key in _OPERAND_KEYS if key in node]
    if operands:
        return operands
    return node.get("children", [])


def _name_nodes(node: Node) -> list[Node]:
    """The names within a node: columns, or parameters of a lambda."""
    return [descendant for descendant in nodes(node) if "column_names" in descendant]


def _first_name(name_node: Node) -> str:
    return name_node["column_names"][0].lower()


def _is_constant(node: Node) -> bool:
    return node["class"] == "CONSTANT"


def _is_bitwise(node: Node) -> bool:
    return node.get("function_name") in ("&", "|") and len(node["children"]) == 2


def _is_predicate(node: Node) -> bool:
    return _PREDICATES.fullmatch(node.get("function_name") or node["type"]) is not None
