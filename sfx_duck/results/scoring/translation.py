"""Translate a parsed expression in DuckDB's dialect into Ibis operations on a table.

What has no rule here is refused: a function of the same name may mean something else elsewhere.
NaN is read as NULL throughout. In sqlglot's trees, `this` is a node's first operand and
`expression` its second.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import ibis
from ibis.common.annotations import ValidationError
from ibis.common.exceptions import IbisError
from ibis.expr.types import Value
from sqlglot import exp

from sfx_duck.errors import DataError, suggestion
from sfx_duck.results.scoring import numbers, texts, times
from sfx_duck.results.scoring.dialects import UntranslatableError, cannot_express, has_nan
from sfx_duck.results.scoring.numbers import as_boolean, as_double, as_number, double
from sfx_duck.results.scoring.steps import INNER_PREFIX, arguments, function_name

_MOST_QUOTED_CHARACTERS = 120


def _subtract(left: Value, right: Value) -> Value:
    if left.type().is_date() and right.type().is_date():
        return times.boundaries_crossed("day", start=right, end=left)
    return left - right


# Functions and operators that need only their arguments' values, by `function_name`.
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "paren": lambda value: value,
    "null": ibis.null,
    "and": lambda left, right: as_boolean(left) & as_boolean(right),
    "or": lambda left, right: as_boolean(left) | as_boolean(right),
    "not": lambda value: ~as_boolean(value),
    "if": lambda test, yes, no: ibis.cases((as_boolean(test), yes), else_=no),
    "coalesce": ibis.coalesce,
    "neg": operator.neg,
    "add": operator.add,
    "sub": _subtract,
    "mul": operator.mul,
    "mod": numbers.remainder,
    "intdiv": numbers.whole_quotient,
    "bitwiseand": operator.and_,
    "abs": lambda value: value.abs(),
    "sign": lambda value: value.sign(),
    "floor": numbers.floor,
    "ceil": lambda value: -numbers.floor(-value),
    "round": numbers.rounded,
    "exp": numbers.exp,
    "ln": lambda value: numbers.if_positive(value).ln(),
    "sqrt": lambda value: ibis.cases((value >= 0, as_double(value).sqrt())),
    "pi": lambda: double(math.pi),
    "sin": lambda value: as_double(value).sin(),
    "cos": lambda value: as_double(value).cos(),
    "atan": lambda value: as_double(value).atan(),
    "tanh": numbers.tanh,
    "asinh": numbers.asinh,
    "isnan": lambda value: value != value,
    "lower": lambda text: text.lower(),
    "upper": lambda text: text.upper(),
    "length": lambda text: text.length(),
    "left": lambda text, count: text.substr(0, count),
    "right": lambda text, count: text.right(count),
    "substring": lambda text, start, count=None: text.substr(start - 1, count),
    "dpipe": lambda left, right: texts.as_text(left) + texts.as_text(right),
    "contains": lambda text, part: text.contains(part),
    "startswith": texts.starts_with,
    "endswith": texts.ends_with,
    "regexplike": lambda text, pattern: text.re_search(pattern),
    "date": lambda time: times.as_time(time).cast("date"),
    "currentdate": ibis.today,
    **{name: functools.partial(times.field, name) for name in times.FIELDS},
}
_COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "eq": operator.eq,
    "neq": operator.ne,
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
    "nullsafeeq": lambda left, right: left.identical_to(right),
    "nullsafeneq": lambda left, right: ~left.identical_to(right),
}


class Translator:
    """Call it on a tree for that expression's value in each row of `table`."""

    def __init__(self, table: ibis.Table, dialect: str) -> None:
        self._table = table
        self._dialect = dialect
        # Rules that look at the tree, by `function_name`.
        self._rules: dict[str, Callable[[Any], Value]] = {
            "column": self._column,
            "literal": _literal,
            "boolean": lambda node: ibis.literal(node.this),
            "cast": self._cast,
            "collate": self._collate,
            "case": self._case,
            "nullif": self._nullif,
            "is": self._is,
            "in": self._in,
            "between": self._between,
            "like": self._like,
            "ilike": self._like,
            "trim": self._trim,
            "div": self._divide,
            "pow": self._power,
            "log": self._log,
            "greatest": functools.partial(self._extreme, numbers.larger),
            "least": functools.partial(self._extreme, numbers.smaller),
            "unixtotime": self._epoch,
            "timezone": self._timezone,
            "attimezone": self._timezone,
            "extract": self._calendar_field,
            "datepart": self._calendar_field,
            "datediff": self._date_diff,
        }

    def __call__(self, node: exp.Expression) -> Value:
        name = function_name(node)
        try:
            if name in self._rules:
                return self._rules[name](node)
            if name in _COMPARISONS:
                return _COMPARISONS[name](*self._comparable(arguments(node)))
            if name in _FUNCTIONS:
                return _FUNCTIONS[name](*map(self, arguments(node)))
            raise UntranslatableError("it has no translation")
        except UntranslatableError as error:
            raise cannot_express(self._dialect, f"it needs {_quoted(node)}, and {error}") from None
        except (TypeError, AttributeError, IbisError, ValidationError) as error:
            # Ibis refuses operands of the wrong type or number in all these ways.
            read = {column.name.lower() for column in node.find_all(exp.Column)}
            schema = self._table.schema()
            types = [f"{column} is {schema[column]}" for column in schema if column.lower() in read]
            cause = f"it needs {_quoted(node)}, which has no translation where {', '.join(types)}"
            raise cannot_express(self._dialect, cause) from error

    # Columns and types

    def _column(self, node: exp.Column) -> Value:
        name, *fields = [part.name for part in node.parts]
        value = self._table[self._spelling_of(name)]
        for field in fields:
            value = value[field]
        return value if name.startswith(INNER_PREFIX) else self._without_nan(value)

    def _spelling_of(self, name: str) -> str:
        """As in DuckDB, letter case is ignored."""
        known = self._table.columns
        matches = [column for column in known if column.lower() == name.lower()]
        if name in matches:
            return name
        if len(matches) == 1:
            return matches[0]
        of_source = [column for column in known if not column.startswith(INNER_PREFIX)]
        raise DataError(
            f"Scoring needs the column {name!r}, which the table lacks. "
            + suggestion(name, of_source)
        )

    def _without_nan(self, value: Value) -> Value:
        if not value.type().is_floating() or not has_nan(self._dialect):
            return value
        if self._dialect in ("duckdb", "postgres", "pyspark"):  # where NaN equals itself
            return value.nullif(numbers.cast(ibis.literal("NaN"), value.type()))
        return ibis.cases((~value.isnan(), value))

    def _cast(self, node: exp.Cast) -> Value:
        operand, target = node.this.unnest(), node.to
        if target.is_type(*exp.DataType.TEMPORAL_TYPES):
            if operand.is_string:
                time = times.constant(operand.name)
            else:
                time = times.as_time(self(operand))
            return time.cast("date") if target.is_type("date") else time
        if target.is_type("double", "float"):
            return self._double(operand)
        if target.is_type(*exp.DataType.INTEGER_TYPES):
            return numbers.as_integer(self(operand))
        if target.is_type(*exp.DataType.TEXT_TYPES):
            return texts.as_text(self(operand))
        if target.is_type("boolean"):
            return as_boolean(self(operand))
        raise UntranslatableError("a cast to that type has no translation")

    def _double(self, operand: exp.Expression) -> Value:
        if operand.is_string:
            return double(float(operand.name))
        if isinstance(operand, exp.Cast) and operand.to.is_type(*exp.DataType.TEXT_TYPES):
            # By way of text, a FLOAT's 0.1 becomes a DOUBLE's 0.1.
            value = self(operand.this)
            return as_double(value.cast("string") if value.type().is_float32() else value)
        return as_double(self(operand))

    def _collate(self, node: exp.Collate) -> Value:
        if node.expression.name.lower() != "c":
            raise UntranslatableError("that collation has no translation")
        return texts.as_text(self(node.this))

    # Conditions

    def _comparable(self, nodes: Sequence[exp.Expression]) -> list[Value]:
        """Operands in one type, as DuckDB would make them, where backends would not."""
        values = [self(node) for node in nodes]
        types = [value.type() for value in values]
        if any(ibis_type.is_temporal() for ibis_type in types):
            for place, node in enumerate(nodes):
                if node.is_string:
                    values[place] = times.constant(node.name)
            if all(value.type().is_date() for value in values):
                return values
            return [times.epoch_milliseconds(times.as_time(value)) for value in values]
        for place, node in enumerate(nodes):
            if node.is_string and types[0].is_numeric():
                values[place] = self._double(node)
            elif node.is_number and types[0].is_float32() and "e" not in node.sql().lower():
                values[place] = values[place].cast("float32")
        return [as_number(value) for value in values]

    def _case(self, node: exp.Case) -> Value:
        branches = []
        for branch in node.args["ifs"]:
            if node.this is None:
                condition = as_boolean(self(branch.this))
            else:
                condition = operator.eq(*self._comparable([node.this, branch.this]))
            branches.append((condition, self(branch.args["true"])))
        default = node.args.get("default")
        return ibis.cases(*branches, else_=None if default is None else self(default))

    def _nullif(self, node: exp.Nullif) -> Value:
        value = self(node.this)
        if _is_nan(node.expression):
            return self._without_nan(value)
        return value.nullif(self(node.expression))

    def _is(self, node: exp.Is) -> Value:
        value = self(node.this)
        if isinstance(node.expression, exp.Null):
            answer = as_number(value).isnull()
        else:
            answer = (as_number(as_boolean(value)) == int(node.expression.this)).fill_null(False)
        return ~answer if node.args.get("negate") else answer

    def _in(self, node: exp.In) -> Value:
        if not node.expressions:
            raise UntranslatableError("IN is translated for values in round brackets only")
        value, *candidates = self._comparable([node.this, *node.expressions])
        return value.isin(candidates)

    def _between(self, node: exp.Between) -> Value:
        value, low, high = self._comparable([node.this, node.args["low"], node.args["high"]])
        return (value >= low) & (value <= high)

    # Text

    def _like(self, node: exp.Like | exp.ILike) -> Value:
        text, pattern = self(node.this), _constant_text(node.expression)
        if isinstance(node, exp.ILike):
            text, pattern = text.lower(), pattern.lower()
        matches = texts.like(text, pattern)
        return ~matches if node.args.get("negate") else matches

    def _trim(self, node: exp.Trim) -> Value:
        if node.expression is not None or node.args.get("position"):
            raise UntranslatableError("only trim of both ends' spaces is translated")
        return self(node.this).strip()

    # Numbers

    def _divide(self, node: exp.Div) -> Value:
        numerator, denominator = self(node.this), self(node.expression)
        if _is_never_zero(node.expression):
            return as_double(numerator) / as_double(denominator)
        return numbers.divide(numerator, denominator)

    def _power(self, node: exp.Pow) -> Value:
        base, exponent = self(node.this), self(node.expression)
        written = node.expression.unnest()
        if _is_positive_number(written) and float(written.name).is_integer():
            return as_double(base) ** as_double(exponent)
        return numbers.power(base, exponent)

    def _log(self, node: exp.Log) -> Value:
        *base, value = [numbers.if_positive(self(argument)) for argument in arguments(node)]
        if not base or node.this.name == "10":
            return value.log10()
        if node.this.name == "2":
            return value.log2()
        return value.ln() / base[0].ln().nullif(0)

    def _extreme(self, of_two: Callable[[Value, Value], Value], node: exp.Expression) -> Value:
        """DuckDB skips NULLs. A formula's pmax keeps them, by making them NaN first."""
        operands = arguments(node)
        keeps_null = all(
            isinstance(operand, exp.Coalesce) and _is_nan(operand.expressions[-1])
            for operand in operands
        )
        extreme, *others = map(self, operands)
        for other in others:
            of_both = of_two(extreme, other)
            extreme = of_both if keeps_null else ibis.coalesce(of_both, extreme, other)
        return extreme

    # Times

    def _epoch(self, node: exp.UnixToTime) -> Value:
        """sqlglot has this one node for both `make_timestamp` and `epoch_ms`."""
        if function_name(node.this) == "epochus":
            return times.local_time(self(node.this.expressions[0]), "UTC", self._dialect)
        time = self(node.this)
        if not time.type().is_temporal():
            raise UntranslatableError("a number cannot be made a time")
        return times.epoch_milliseconds(time)

    def _timezone(self, node: exp.Expression) -> Value:
        zone, instant = arguments(node)
        if isinstance(node, exp.AtTimeZone):
            zone, instant = instant, zone
        return times.local_time(self(instant), _constant_text(zone), self._dialect)

    def _calendar_field(self, node: exp.Expression) -> Value:
        field, time = arguments(node)
        return times.field(field.name, self(time))

    def _date_diff(self, node: exp.DateDiff) -> Value:
        return times.boundaries_crossed(node.text("unit"), self(node.expression), self(node.this))


def _literal(node: exp.Literal) -> Value:
    if node.is_string:
        return texts.constant(node.name)
    if node.is_int:
        return ibis.literal(int(node.name))
    return double(float(node.name))


def _constant_text(node: exp.Expression) -> str:
    if not node.is_string:
        raise UntranslatableError("its pattern or zone must be a constant")
    return node.name


def _is_nan(node: exp.Expression) -> bool:
    return isinstance(node, exp.Cast) and node.this.is_string and node.this.name.lower() == "nan"


def _is_positive_number(node: exp.Expression) -> bool:
    return isinstance(node, exp.Literal) and node.is_number and float(node.name) > 0


def _is_never_zero(node: Any) -> bool:
    """Whether the syntax alone shows it, as in the denominators of formulas and of links."""
    node = node.unnest()
    if isinstance(node, exp.Nullif):
        return node.expression.is_number and node.expression.to_py() == 0
    if isinstance(node, exp.Add):
        return _is_never_negative(node) and any(map(_is_never_zero, arguments(node)))
    return _is_positive_number(node)


def _is_never_negative(node: Any) -> bool:
    node = node.unnest()
    if isinstance(node, exp.Add):
        return all(map(_is_never_negative, arguments(node)))
    return isinstance(node, exp.Exp | exp.Abs) or _is_positive_number(node)


def _quoted(node: exp.Expression) -> str:
    return node.sql(dialect="duckdb")[:_MOST_QUOTED_CHARACTERS]
