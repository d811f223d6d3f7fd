"""Users' SQL text, checked to be one expression over the source's columns.

DuckDB's own parser reads the text, and only names in it are replaced: written out again from a
tree, it could lose a bracket or a part of a literal.
"""

from __future__ import annotations

import logging
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.engine.plans import nodes
from sfx_duck.engine.syntax_trees import syntax_tree
from sfx_duck.engine.tokens import Token, tokens
from sfx_duck.errors import DataError, FormulaError, suggestion
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.private_names import CountedSteps
from sfx_duck.sqltext import is_utf8, literal, quote

Node = dict[str, Any]

_SELECT = "SELECT "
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
_TESTS = re.compile(r"COMPARE_.*|OPERATOR_(IS_.*|NOT)|CONJUNCTION_.*|!?~~.*|regexp_full_match")
_RANKINGS = re.compile(r"COMPARE_(LESS|GREATER|BETWEEN).*")
_CALENDAR = re.compile(
    r"(iso)?(year|dow)|quarter|month(name)?|week(day|ofyear)?|day(name|of\w+)?|hour|minute"
    r"|date|date_?part|date_?trunc|strftime"
)
_CLOCK_TIME = re.compile(r"\d{4}-\d+-\d+([ T][\d:.]+)?")
_SIDES = ("left", "right", "input", "lower", "upper", "child")
_ZONELESS = ("DATE", "TIME", "TIMESTAMP")
# DuckDB shortens these spaces before it parses, which would shift the places that it reports.
_WIDE_SPACE = re.compile(
    r"""('[^']*'|"[^"]*")|[\u00a0\u2000-\u200f\u202f\u205f\u2060\u3000\ufeff]"""
)


class Names(Protocol):
    def dotted(self, parts: list[str], role: str) -> tuple[Column, int]:
        """The column of a dotted name, and how many of the parts name it."""

    def is_flag(self, column: Column) -> bool:
        """Whether it holds nothing but 0 and 1."""

    def level_order(self, column: Column) -> list[str]:
        """Empty unless it is an ordered factor."""

    def in_local_time(self, column: Column) -> str:
        """An instant as the connection's clock shows it now."""


@dataclass(frozen=True)
class Parsed:
    sql: str
    columns: tuple[Column, ...]  # those that it names
    is_windowed: bool
    notes: Notes


def parse_sql(given: str, role: str, names: Names) -> Parsed:
    if len(given) > limits.EXPRESSION_CHARACTERS:
        raise FormulaError(
            f"{role} has {len(given):,} characters; the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Compute it as a column first."
        )
    if "\0" in given or not is_utf8(given):
        raise FormulaError(f"{role} holds a NUL or bytes that are not UTF-8. Check its encoding.")
    try:
        parsed = _Expression(given, role, names).parsed()
        _Translator(dialect="duckdb").try_within_budget(parsed.sql)
    except RecursionError:
        raise _too_deep(role) from None
    return parsed


class _Translator(CountedSteps, DuckDB.Parser):  # type: ignore[misc, valid-type]
    """Reads SQL for other engines. It tries date(...) twice, doubling the work at each level."""

    def try_within_budget(self, sql: str) -> None:
        logging.getLogger("sqlglot").addFilter(_not_ours)
        try:
            found = self.dialect.tokenize(sql)
            self.steps_left = 5_000 + 20 * len(found)
            self.parse_into(exp.Condition, found, sql)
        except RecursionError:
            raise
        except Exception:  # of many types, on text that only DuckDB can read
            return
        finally:
            logging.getLogger("sqlglot").removeFilter(_not_ours)


def _not_ours(record: logging.LogRecord) -> bool:
    return False


def _too_deep(role: str) -> FormulaError:
    return FormulaError(
        f"{role} nests too deeply; at most {limits.NESTING} levels can be read. "
        "Compute a part as a column first."
    )


def _not_logic(role: str) -> FormulaError:
    return FormulaError(
        f"{role} is SQL, where & and | work on bits, before any comparison. Write AND and OR. "
        "For bits, add brackets: (flags & mask) > 0."
    )


class _Expression:
    def __init__(self, given: str, role: str, names: Names) -> None:
        self._given, self._role, self._names = given, role, names
        self._notes: list[Note] = []
        inside = _WIDE_SPACE.sub(lambda found: found[1] or " ", given).strip().rstrip("; ")
        # A line break ends a remark.
        self._read(f"({inside}{chr(10) * ('--' in inside)})")
        if self._error or any(node["class"] == "DEFAULT" for node in self._nodes):
            self._read("".join(map(self._quoted_if_column, self._tokens)))
        if self._error:
            raise self._refusal()

    def _read(self, sql: str) -> None:
        self._tokens = tokens(sql)
        self._places = {token.at + len(_SELECT): at for at, token in enumerate(self._tokens)}
        depths = [token.depth for token in self._tokens]
        if max(depths) > limits.NESTING + 1:
            raise _too_deep(self._role)
        if min(depths[:-1], default=1) < 1 or sql == "()" or self._has(";"):
            raise FormulaError(f"{self._role} must be one SQL expression: {self._given[:80]!r}.")
        tree = syntax_tree(_SELECT + sql)
        self._error = tree.get("error_message", "")
        self._nodes = [node for node in nodes(tree) if "class" in node]

    def _has(self, *words: str) -> bool:
        return any(token.word in words for token in self._tokens)

    def _quoted_if_column(self, token: Token) -> str:
        """A column may be named by a reserved word, such as `default` or `group`."""
        if token.word.isalpha() and self._is_column([token.word]):
            return quote(token.word) + token.text[len(token.word) :]
        return token.text

    def _is_column(self, parts: list[str]) -> bool:
        with suppress(DataError):
            return bool(self._names.dotted(parts, self._role))
        return False

    def _refusal(self) -> FormulaError:
        if "depth" in self._error or "memory exhausted" in self._error:
            return _too_deep(self._role)
        if self._has("&", "|") and re.search(r'near "[<>=!]|Chained comparisons', self._error):
            return _not_logic(self._role)
        return FormulaError(
            f"{self._role} is neither a column nor one SQL expression: {self._given[:80]!r}. "
            "Text takes 'single quotes'; a name with spaces takes \"double quotes\"."
        )

    def parsed(self) -> Parsed:
        for node in self._nodes:
            self._refuse_unsafe(node)
        parameters, columns = self._lambda_parameters(), []
        for node in self._nodes:
            parts = node.get("column_names") or [node.get("schema")]
            if id(node) in parameters or not parts[0]:
                continue
            # In `name.upper()`, the parser takes the column for a schema.
            is_certain = node["class"] == "COLUMN_REF" and parts[0].lower() not in _CLOCKS
            if is_certain or (parts != ["main"] and self._is_column(parts)):
                column, used = self._names.dotted(parts, self._role)
                self._replace(node, 2 * used - 1, column.value)
                columns.append(column)
        for node in self._nodes:
            self._refuse_bits_as_logic(node)
            if _RANKINGS.fullmatch(node["type"]):
                self._rank_levels(_operands(node))
            if _uses_local_time(node):
                self._fix_time_zone(_operands(node))
        is_windowed = any(node["class"] == "WINDOW" for node in self._nodes)
        sql = "".join(token.text for token in self._tokens)
        return Parsed(sql, tuple(columns), is_windowed, tuple(self._notes))

    def _replace(self, node: Node, count: int, sql: str) -> None:
        if (first := self._places.get(node["query_location"])) is None:
            raise FormulaError(f"{self._role} cannot be read. Remove unusual spaces from it.")
        replaced = self._tokens[first : first + count]
        # The text that follows may be a keyword, which must not join the name.
        space = "" if self._tokens[first + count].word in (")", ",", ".") else " "
        for token in replaced:
            token.text = ""
        replaced[0].text = sql + space

    def _lambda_parameters(self) -> set[int]:
        """The ids of the names that lambdas bind. JSON's `doc -> 'key'` binds none."""
        bound = set()
        for node in (node for node in self._nodes if node["class"] == "LAMBDA"):
            declared, used = (
                [own for own in nodes(node[side]) if "column_names" in own]
                for side in ("lhs", "expr")
            )
            for name in (own["column_names"][0].lower() for own in declared):
                same = [own for own in declared + used if own["column_names"][0].lower() == name]
                if len(same) > 1 or not self._is_column([name]):
                    bound |= set(map(id, same if used else ()))
        return bound

    def _refuse_unsafe(self, node: Node) -> None:
        if node["class"] in _STATEMENT_PARTS:
            raise FormulaError(
                f"{self._role} must be an expression of one row's columns, without subqueries, "
                "parameters or '*'. Join other tables before passing the data."
            )
        if (name := node.get("function_name", "").lower()) in _UNSAFE_FUNCTIONS:
            raise not_of_the_row(self._role, name)

    def _refuse_bits_as_logic(self, node: Node) -> None:
        """As R would read `(a == 1) & (b > 2)`, `age > 40 & member` or `member & age > 40`."""
        operands = _operands(node)
        if _is_bitwise(node) and any(map(_is_test, operands)):
            raise _not_logic(self._role)
        for at, own in enumerate(operands if _is_test(node) else ()):
            if not _is_bitwise(own) or self._depth(own) > self._depth(node):
                continue
            left, right = own["children"]
            if at:
                is_logic = right["class"] != "CONSTANT"
            else:
                is_mask = all(o["class"] == "CONSTANT" for o in (right, *operands[1:]))
                flags = (self._column(own) for own in nodes(left))
                is_logic = not is_mask and any(map(self._names.is_flag, filter(None, flags)))
            if is_logic:
                raise _not_logic(self._role)

    def _depth(self, node: Node) -> int:
        at = self._places.get(node["query_location"])
        return self._tokens[at].depth if at else 0

    def _column(self, node: Node) -> Column | None:
        """The column that this is, if it is one and nothing more."""
        parts = node.get("column_names")
        if not parts or not self._is_column(parts):
            return None
        column, used = self._names.dotted(parts, self._role)
        return column if used == len(parts) else None

    def _rank_levels(self, operands: list[Node]) -> None:
        """Compare an ordered factor with its levels by their places, not by their spelling."""
        constants = [own for own in operands if own["class"] == "CONSTANT"]
        (node, *more) = [own for own in operands if own["class"] != "CONSTANT"] or [{}]
        column = None if more else self._column(node)
        if column is None or not column.is_text:
            return
        values = [own["value"].get("value") for own in constants]
        named, levels = list(map(level_name, values)), self._names.level_order(column)
        if not levels and (words := [name for name in named if re.fullmatch(r"\D{2,}", name)]):
            self._notes.append(_alphabetical(column, words[0]))
        are_text = all(isinstance(value, str) for value in values)
        if unknown := [name for name in named if name not in levels]:
            if not are_text or levels == sorted(levels):
                return
            raise FormulaError(
                f"{self._role} compares {column.name!r}, whose levels have an order, with "
                f"{unknown[0]!r}, which is none of them. {suggestion(unknown[0], levels)}"
            )
        places = " ".join(f"WHEN {literal(level)} THEN {at}" for at, level in enumerate(levels))
        self._replace(node, 2 * len(node["column_names"]) - 1, f"(CASE {column.key} {places} END)")
        for own, name in zip(constants, named, strict=True):
            is_signed = not are_text and name.startswith("-")
            self._replace(own, 1 + is_signed, str(levels.index(name)))

    def _fix_time_zone(self, operands: list[Node]) -> None:
        """Name the zone, so that a stored expression means the same to every reader."""
        for node in operands:
            if (column := self._column(node)) and column.is_instant:
                local = self._names.in_local_time(column)
                self._replace(node, 2 * len(node["column_names"]) - 1, local)


def _alphabetical(column: Column, word: str) -> Note:
    return warning(
        f"{column.name!r} reaches the analysis as plain text, so it was compared with {word!r} in "
        "alphabetical order. If its levels have an order, list those that you mean with IN (...)."
    )


def _uses_local_time(node: Node) -> bool:
    """Whether it would turn an instant among its operands into the time of the reader's zone."""
    words = [str(own["value"].get("value")) for own in _operands(node) if "value" in own]
    if node["class"] == "FUNCTION":
        names_zone = any(re.search("%z|epoch|timezone", word, re.I) for word in words)
        return bool(_CALENDAR.fullmatch(node["function_name"])) and not names_zone
    if node["type"].startswith("COMPARE_"):
        others = [own for own in _operands(node) if own["class"] not in ("COLUMN_REF", "CONSTANT")]
        are_local = [*map(_CLOCK_TIME.fullmatch, words), *map(_is_zoneless, others)]
        return bool(are_local) and all(are_local)
    return _is_zoneless(node)


def _is_zoneless(node: Node) -> bool:
    return node.get("cast_type", {}).get("id") in _ZONELESS


def not_of_the_row(role: str, function: str) -> FormulaError:
    return FormulaError(
        f"{role} calls {function}, whose value does not follow from the row. "
        "Store it as a column first."
    )


def _operands(node: Node) -> list[Node]:
    sides = [node[side] for side in _SIDES if side in node]
    return sides or node.get("children", [])


def _is_bitwise(node: Node) -> bool:
    return node.get("function_name") in ("&", "|") and len(node["children"]) == 2


def _is_test(node: Node) -> bool:
    return _TESTS.fullmatch(node.get("function_name") or node["type"]) is not None
