"""The option `where` as an Ibis condition, which a remote table's own backend evaluates.

An Ibis expression is passed on as it is. SQL text is in DuckDB's dialect, like every expression
here, and is translated as for scoring: into operations that keep its meaning, or not at all.
"""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any

import ibis
from ibis.common.exceptions import IbisError
from ibis.expr import datatypes
from ibis.expr.types import Value
from sqlglot import exp

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.engine.sql_parser import parse_duckdb_sql
from sfx_duck.errors import DataError, FormulaError, first_line
from sfx_duck.results.scoring.numbers import as_boolean, cast
from sfx_duck.results.scoring.steps import arguments, function_name
from sfx_duck.results.scoring.translation import Translator
from sfx_duck.sqltext import WINDOW_PREFIX

_MOST_QUOTED_CHARACTERS = 120


def backend_condition(engine: Engine, given: Any, condition: Column) -> Value:
    """A condition on the engine's Ibis table. `condition` is `given`, read and checked."""
    table = ibis.Table(engine.source.ibis_table.op())
    backend = ibis.get_backend(table)
    if not isinstance(given, str):
        (translated,) = table.bind(given)
    elif WINDOW_PREFIX in condition.sql:
        raise _cannot_choose(backend.name, "a window function has no translation")
    else:
        dialect = "duckdb" if backend.name == "polars" else backend.name  # Polars has no SQL
        try:
            tree = parse_duckdb_sql(condition.sql)
            translated = as_boolean(_ConditionTranslator(table, dialect, engine)(tree))
        except _NoTranslationError as error:
            raise _cannot_choose(backend.name, f"{error} has no translation") from None
    try:
        backend.compile(table.filter(translated))
    except (IbisError, NotImplementedError) as error:
        raise _cannot_choose(backend.name, first_line(error).rstrip(".")) from error
    return translated


def _cannot_choose(backend_name: str, cause: str) -> DataError:
    return DataError(
        f"where must run on {backend_name}, so that no other rows are copied, but {cause}. "
        "Choose the rows in the database's own SQL: with --query, con.sql(...) or a view."
    )


def _invalid(cause: BaseException) -> FormulaError:
    return FormulaError(
        f"where compares a column with a value of another type: {first_line(cause)}"
    )


class _NoTranslationError(Exception):
    """The message is the innermost part of the condition that cannot be translated."""


class _ConditionTranslator(Translator):
    """Compares a column with constants as it is, in its own type.

    Then the backend can use an index or skip partitions, and long ids and times stay exact.
    DuckDB computes the constants, such as the date 30 days ago.
    """

    def __init__(self, table: ibis.Table, dialect: str, engine: Engine) -> None:
        super().__init__(table, dialect)
        self._engine = engine

    def __call__(self, node: exp.Expression) -> Value:
        try:
            return super().__call__(node)
        except DataError:
            raise _NoTranslationError(node.sql("duckdb")[:_MOST_QUOTED_CHARACTERS]) from None
        except ValueError as error:  # text that stands for a number, and is none
            raise _invalid(error) from None

    def _without_nan(self, value: Value) -> Value:
        if not value.type().is_decimal() or self._dialect != "postgres":
            return super()._without_nan(value)
        # Its decimals can be NaN too, which it ranks above every number.
        decimal = datatypes.Decimal()
        return cast(value, decimal).nullif(cast(ibis.literal("NaN"), decimal))

    def _comparable(self, nodes: Sequence[exp.Expression]) -> list[Value]:
        variables = [node for node in nodes if node.find(exp.Column)]
        if len(variables) != 1:
            return super()._comparable(nodes)
        (variable,) = variables
        value = self(self._without_own_zone(variable))
        if value.type().is_date() or value.type().is_timestamp():
            return self._as_times(nodes, variable, value)
        are_whole = all(node is variable or _is_whole_number(node) for node in nodes)
        if are_whole and (value.type().is_integer() or value.type().is_decimal()):
            return [value if node is variable else _whole_number(node) for node in nodes]
        return super()._comparable(nodes)

    def _without_own_zone(self, node: exp.Expression) -> exp.Expression:
        """The instant within timezone(zone, instant), if constants are read in that zone too."""
        call: Any = node.unnest()
        if function_name(call) != "timezone" or len(arguments(call)) != 2:
            return node
        zone, instant = arguments(call)
        is_instant = getattr(self(instant).type(), "timezone", None) is not None
        return instant if is_instant and zone.name == self._engine.time_zone() else node

    def _as_times(
        self, nodes: Sequence[exp.Expression], variable: exp.Expression, value: Value
    ) -> list[Value]:
        """`value` in the place of `variable`, and each of the other nodes as a constant time."""
        times = [None if node is variable else self._time(node, value.type()) for node in nodes]
        is_midnight = [time is None or time.time() == datetime.time() for time in times]
        as_dates = value.type().is_date() and all(is_midnight)
        if value.type().is_date() and not as_dates:
            value = value.cast("timestamp")
        constants = [time.date() if time and as_dates else time for time in times]
        operands = [value if time is None else ibis.literal(time) for time in constants]
        if self._dialect == "sqlite":  # which keeps times as text, in the form they were written
            return list(map(_julian_day, operands))
        return operands

    def _time(self, constant: exp.Expression, column_type: Any) -> datetime.datetime:
        """What a constant is to DuckDB beside a column of this type."""
        sql = constant.sql("duckdb")
        if constant.is_string and column_type.is_date():
            sql = f"CAST({sql} AS DATE)"
        has_zone = getattr(column_type, "timezone", None) is not None
        sql = f"CAST({sql} AS {'TIMESTAMPTZ' if has_zone else 'TIMESTAMP'})"
        try:
            (microseconds,) = self._engine.fetch(f"SELECT epoch_us({sql}) AS us")["us"].to_pylist()
        except DataError as error:
            raise _invalid(error.__cause__ or error) from None
        if microseconds is None:
            raise _NoTranslationError(f"a comparison of times with {constant.sql('duckdb')}")
        epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if has_zone else None)
        return epoch + datetime.timedelta(microseconds=microseconds)


def _julian_day(time: Value) -> Value:
    @ibis.udf.scalar.builtin(signature=((time.type(),), ibis.dtype("float64")))
    def julianday(time: Value) -> Value: ...

    return julianday(time)


def _is_whole_number(node: exp.Expression) -> bool:
    """In quotes or not."""
    return isinstance(node, exp.Literal) and node.name.isascii() and node.name.isdigit()


def _whole_number(node: exp.Expression) -> Value:
    number = int(node.name)
    if number.bit_length() < 64:
        return ibis.literal(number)
    return ibis.literal(node.name).cast(datatypes.Decimal(len(node.name), 0))
