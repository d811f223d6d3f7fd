"""Write a parsed DuckDB query as Spark SQL that gives DuckDB's values, whatever Spark's settings.

sqlglot translates the syntax. The rules here cover what both systems spell alike but compute
differently, and `_SparkWriter` at the end lists them. A rule takes the writer and a node, and
returns the node's SQL. In sqlglot's trees, `this` is a node's first argument and `expression` its
second, and `writer.sql(node, "this")` is the SQL of the first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sqlglot
from sqlglot import exp
from sqlglot.dialects.spark import Spark
from sqlglot.generator import Generator

from sfx_duck.errors import DataError, first_line

_Rule = Callable[[Generator, exp.Expression], str]

_INFINITY = "CAST('Infinity' AS DOUBLE)"
_START_OF_1970 = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
# Spark has no unsigned and no 128-bit integers. These types hold their values.
_WIDER_TYPES = {
    exp.DataType.Type.USMALLINT: "INT",
    exp.DataType.Type.UINT: "BIGINT",
    exp.DataType.Type.UBIGINT: "DECIMAL(20, 0)",
    exp.DataType.Type.INT128: "DECIMAL(38, 0)",
}
_NEVER_FRACTIONAL = (exp.Predicate, exp.Boolean, exp.Null, exp.BitwiseAnd, exp.RowNumber, exp.Count)
# How Spark reads a backslash or a quote depends on its settings, and it substitutes variables for
# ${...} even inside quotes.
_UNSAFE_IN_QUOTES = frozenset("\\'$")
_SPARK_COLLATIONS = {"c": "UTF8_BINARY", "nocase": "UTF8_LCASE"}
_DATE_DIFF_UNITS = ("YEAR", "QUARTER", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND")
# DuckDB's functions of one argument that sqlglot does not know.
_UNKNOWN_FUNCTIONS = {
    "epoch_us": "unix_micros({})",
    "error": "raise_error({})",
    "isfinite": f"(abs(CAST({{}} AS DOUBLE)) < {_INFINITY})",
    "strlen": "octet_length({})",
}


def write_spark_sql(tree: exp.Expression) -> str:
    """The tree as Spark SQL. The tree may be changed, and what has no translation is refused."""
    writer = _SparkWriter(
        dialect="spark", identify=True, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE
    )
    try:
        return writer.generate(tree, copy=False)
    except sqlglot.errors.SqlglotError as error:
        raise DataError(
            f"Spark cannot compute this as DuckDB does: {first_line(error).rstrip('.')}. "
            "Add it as a column of the Spark table first."
        ) from error


def _template(spark_sql: str) -> _Rule:
    """A rule that fills in a node's first two arguments as {a} and {b}."""

    def rule(writer: Generator, node: exp.Expression) -> str:
        return spark_sql.format(a=writer.sql(node, "this"), b=writer.sql(node, "expression"))

    return rule


def _as_sqlglot_would(writer: Generator, node: exp.Expression) -> str:
    """The node's SQL without our rule for its class."""
    rule = Spark.Generator.TRANSFORMS.get(type(node))
    if rule is not None:
        return rule(writer, node)
    method: Any = getattr(writer, f"{node.key}_sql", writer.function_fallback_sql)
    return method(node)


def _unknown_function(writer: Generator, node: exp.Anonymous) -> str:
    template = _UNKNOWN_FUNCTIONS.get(node.name.lower())
    if template is not None and len(node.expressions) == 1:
        return template.format(writer.sql(node.expressions[0]))
    return _as_sqlglot_would(writer, node)


# Numbers and casts


def _divide(writer: Generator, node: exp.Div) -> str:
    """DuckDB divides doubles, and gives an infinity or NaN where Spark would fail or give NULL."""
    numerator = f"CAST({writer.sql(node.left)} AS DOUBLE)"
    denominator = f"CAST({writer.sql(node.right)} AS DOUBLE)"
    if _is_never_zero(node.right.unnest()):
        return f"({numerator} / {denominator})"
    return f"IF({denominator} = 0, {numerator} * {_INFINITY}, {numerator} / {denominator})"


def _is_never_zero(node: Any) -> bool:
    """Whether it is nullif(..., 0), or a number other than 0."""
    if isinstance(node, exp.Nullif):
        return node.expression.is_number and node.expression.to_py() == 0
    return node.is_number and node.to_py() != 0


def _log(writer: Generator, node: exp.Log) -> str:
    """DuckDB's log(x) has base 10, and Spark's has base e."""
    if node.expression is None:
        return f"log10({writer.sql(node, 'this')})"
    base = node.this
    if base.is_int and base.name in ("2", "10"):
        return f"log{base.name}({writer.sql(node, 'expression')})"
    return _as_sqlglot_would(writer, node)


def _cast(writer: Generator, node: exp.Cast) -> str:
    """Casts from fractions to integers or to text differ between the two systems.

    We do not know the operand's type, so the SQL asks `typeof`. Spark's optimiser folds that, and
    only one branch is left to run.
    """
    operand = node.this.unnest()
    if isinstance(operand, exp.DPipe) and operand.left == exp.Literal.string("0x"):
        # DuckDB reads '0x' || digits as a hexadecimal number.
        return f"CAST(conv({writer.sql(operand.right)}, 16, 10) AS {writer.sql(node.to)})"
    cast = "TRY_CAST" if isinstance(node, exp.TryCast) else "CAST"
    value = writer.sql(node, "this")
    target = _WIDER_TYPES.get(node.to.this) or writer.sql(node.to)
    plain_cast = f"{cast}({value} AS {target})"
    is_float = f"typeof({value}) IN ('double', 'float')"
    if node.to.is_type(*exp.DataType.INTEGER_TYPES) and not _is_never_fractional(operand):
        # DuckDB rounds where Spark truncates.
        return (
            f"(CASE WHEN {is_float} THEN {cast}(rint(CAST({value} AS DOUBLE)) AS {target}) "
            f"WHEN typeof({value}) LIKE 'decimal%' "
            f"THEN {cast}(round(CAST({value} AS DECIMAL(38, 9))) AS {target}) "
            f"ELSE {plain_cast} END)"
        )
    if node.to.is_type(*exp.DataType.TEXT_TYPES) and not _is_never_fractional(operand):
        return f"(CASE WHEN {is_float} THEN {_duckdb_float_text(plain_cast)} ELSE {plain_cast} END)"
    return plain_cast


def _is_never_fractional(node: Any) -> bool:
    """Whether the syntax alone shows that this is a whole number, a boolean or NULL."""
    node = node.unnest()
    if isinstance(node, exp.Case):
        outcomes = [branch.args["true"] for branch in node.args["ifs"]]
        if node.args.get("default") is not None:
            outcomes.append(node.args["default"])
        return all(map(_is_never_fractional, outcomes))
    if isinstance(node, exp.Add | exp.Sub):
        return _is_never_fractional(node.left) and _is_never_fractional(node.right)
    if isinstance(node, exp.Window | exp.Neg):
        return _is_never_fractional(node.this)
    if isinstance(node, exp.Cast):
        return node.to.is_type(*exp.DataType.INTEGER_TYPES)
    return node.is_int or isinstance(node, _NEVER_FRACTIONAL)


def _duckdb_float_text(java_text: str) -> str:
    """SQL that rewrites Java's 1.0E7 and 1.0E-5 as DuckDB's 10000000.0 and 1e-05.

    The text must be the same, because keys are hashed from it.
    """
    exponent = f"CAST(substring_index({java_text}, 'E', -1) AS INT)"
    fixed_point = f"CAST(CAST({java_text} AS DECIMAL(38, 21)) AS STRING)"
    without_trailing_zeros = f"regexp_replace({fixed_point}, '(?<=[0-9])0+$', '')"
    mantissa = f"substring_index(replace({java_text}, '.0E', 'E'), 'E', 1)"
    return (
        f"CASE WHEN NOT contains({java_text}, 'E') "
        f"THEN replace(lower({java_text}), 'infinity', 'inf') "
        f"WHEN {exponent} BETWEEN -4 AND 15 THEN {without_trailing_zeros} "
        f"ELSE {mantissa} || format_string('e%+03d', {exponent}) END"
    )


# Text


def _literal(writer: Generator, node: exp.Literal) -> str:
    """Text that Spark might misread between quotes is written as its bytes."""
    value = node.name
    if not node.is_string:
        return value
    if value.isprintable() and _UNSAFE_IN_QUOTES.isdisjoint(value):
        return f"'{value}'"
    return f"CAST(X'{value.encode().hex()}' AS STRING)"


def _collate(writer: Generator, node: exp.Collate) -> str:
    collation = _SPARK_COLLATIONS.get(node.expression.name.lower())
    if collation is None:
        writer.unsupported(f"the collation {node.expression.name}")
    return f"collate({writer.sql(node, 'this')}, '{collation}')"


def _like(writer: Generator, node: exp.Like | exp.ILike) -> str:
    pattern = writer.sql(node, "expression")
    if not isinstance(node.parent, exp.Escape):
        # In Spark alone a backslash, chr(92), escapes by default. Doubled, it stands for itself.
        pattern = f"replace({pattern}, chr(92), repeat(chr(92), 2))"
    operator = node.key.upper()
    if node.args.get("negate"):
        operator = f"NOT {operator}"
    return f"{writer.sql(node, 'this')} {operator} {pattern}"


def _regexp_replace(writer: Generator, node: exp.RegexpReplace) -> str:
    """Spark replaces every match, and refers to groups in another way than DuckDB."""
    replaces_all = node.text("modifiers") == "g"
    is_plain_replacement = _UNSAFE_IN_QUOTES.isdisjoint(node.text("replacement"))
    if not (replaces_all and is_plain_replacement):
        writer.unsupported("regexp_replace needs the option 'g' and a replacement without groups")
    return writer.func("regexp_replace", node.this, node.expression, node.args["replacement"])


# The pattern becomes ^(?:pattern)\z, since RLIKE would accept a match of any part of the text.
_matches_whole_text = _template("({a} RLIKE '^(?:' || {b} || ')' || chr(92) || 'z')")


# Dates and times


def _epoch_conversion(writer: Generator, node: exp.UnixToTime) -> str:
    """Times from and to their distance from 1970. Spark's functions would apply its time zone."""
    argument = node.this
    if isinstance(argument, exp.Anonymous) and argument.name.lower() == "epoch_us":
        # make_timestamp(epoch_us(instant)) is the time in UTC.
        seconds = f"CAST({writer.sql(node, 'this')} AS DECIMAL(20, 0)) * 0.000001"
        return f"({_START_OF_1970} + make_dt_interval(0, 0, 0, {seconds}))"
    if isinstance(argument, exp.Cast) and argument.to.is_type(*exp.DataType.TEMPORAL_TYPES):
        # DuckDB's epoch_ms goes both ways, and sqlglot takes it for the way from numbers to times.
        wall_clock = f"CAST({writer.sql(node, 'this')} AS TIMESTAMP_NTZ)"
        seconds = f"CAST({wall_clock} - {_START_OF_1970} AS DECIMAL(24, 6))"
        return f"CAST({seconds} * 1000 AS BIGINT)"
    return _as_sqlglot_would(writer, node)


def _extract(writer: Generator, node: exp.Extract) -> str:
    """Spark numbers the days of the week differently, and gives seconds with their fraction."""
    field = node.name.lower()
    moment = writer.sql(node, "expression")
    if field in ("dow", "dayofweek", "weekday"):
        return f"(dayofweek({moment}) - 1)"
    if field == "isodow":
        return f"(weekday({moment}) + 1)"
    if field in ("second", "seconds"):
        return f"second({moment})"
    return _as_sqlglot_would(writer, node)


def _date_diff(writer: Generator, node: exp.DateDiff) -> str:
    """DuckDB counts the boundaries crossed; Spark would count whole periods."""
    unit = node.text("unit").upper().removesuffix("S")
    end = f"date_trunc('{unit}', {writer.sql(node.this)})"
    start = f"date_trunc('{unit}', {writer.sql(node.expression)})"
    if unit not in _DATE_DIFF_UNITS:
        writer.unsupported(f"date_diff in units of {unit.lower()}")
    return f"timestampdiff({unit}, {start}, {end})"


class _SparkWriter(Spark.Generator):  # type: ignore[misc, valid-type]
    TRANSFORMS = Spark.Generator.TRANSFORMS | {
        exp.Anonymous: _unknown_function,
        exp.Cast: _cast,
        exp.Collate: _collate,
        exp.DateDiff: _date_diff,
        exp.DayOfWeek: _template("(dayofweek({a}) - 1)"),
        exp.DayOfWeekIso: _template("(weekday({a}) + 1)"),
        exp.Div: _divide,
        exp.Extract: _extract,
        exp.ILike: _like,
        exp.IntDiv: _template("({a} DIV nullif({b}, 0))"),
        exp.IsInf: _template(f"(abs(CAST({{a}} AS DOUBLE)) = {_INFINITY})"),
        # Spark's isnan is false for NULL.
        exp.IsNan: _template("(CAST({a} AS DOUBLE) = CAST('NaN' AS DOUBLE))"),
        exp.Like: _like,
        exp.Literal: _literal,
        exp.Log: _log,
        exp.Mod: _template("try_mod({a}, {b})"),
        exp.PercentileCont: _template("percentile({a}, {b})"),
        exp.RegexpFullMatch: _matches_whole_text,
        exp.RegexpReplace: _regexp_replace,
        exp.SimilarTo: _matches_whole_text,
        exp.TryCast: _cast,
        exp.UnixToTime: _epoch_conversion,
    }
