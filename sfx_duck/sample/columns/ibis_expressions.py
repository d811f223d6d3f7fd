"""An Ibis expression as SQL text over the source's columns.

Ibis and sqlglot are imported only when an expression is given, because importing them is slow.
"""

from __future__ import annotations

from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Source
from sfx_duck.errors import FormulaError, first_line


def ibis_to_sql(expression: Any, role: str, source: Source, defined_var: Column | None) -> str:
    """The expression in DuckDB's dialect, with bare column names.

    It may be deferred (`_.age > 40`), a function of a table, or bound to the user's Ibis table.
    It may also name `defined_var`, which is no column of the source. `role` is the option that it
    was given for.
    """
    import ibis

    sql_types = {defined_var.name: defined_var.type} if defined_var else {}
    sql_types |= source.types
    schema = {name: _ibis_type(sql_type) for name, sql_type in sql_types.items()}
    # A table of the same columns with no query behind it, so that Ibis compiles nothing else.
    stand_in = ibis.table(schema, name="source")
    try:
        # Wrap the user's table, since a bare join would resolve `_.name` to the joined tables.
        table = stand_in if source.ibis_table is None else ibis.Table(source.ibis_table.op())
        if defined_var and defined_var.name not in source.types:
            # An empty column lets `_.name` stand for the defined var.
            table = table.mutate({defined_var.name: ibis.null(schema[defined_var.name])})
        on_table = table.select(__sfx_value=expression).op().values["__sfx_value"]
        on_stand_in = on_table.replace({table.op(): stand_in.op()}).to_expr()
        return _selected_expression(ibis.to_sql(stand_in.select(value=on_stand_in), "duckdb"))
    except Exception as error:  # a deferred expression can fail in any way that Python can
        raise FormulaError(
            f"{role} is not an Ibis expression of this table: {first_line(error):.200} "
            "Write it with ibis._, as in _.age > 40, or as SQL text."
        ) from error


def _ibis_type(sql_type: str) -> Any:
    from ibis.backends.sql.datatypes import DuckDBType
    from ibis.expr import datatypes
    from sqlglot.errors import SqlglotError

    try:
        return DuckDBType.from_string(sql_type)
    except (KeyError, ValueError, SqlglotError):
        return datatypes.unknown


def _selected_expression(query: str) -> str:
    """The one expression that a query selects, without the table's alias before its columns."""
    import sqlglot
    from sqlglot import exp

    expression = sqlglot.parse_one(query, read="duckdb").expressions[0].unalias()
    for column in expression.find_all(exp.Column):
        # The alias is the first part of a name, also before a struct and its field.
        alias_key = column.parts[0].arg_key if len(column.parts) > 1 else "table"
        column.set(alias_key, None)
    return expression.sql(dialect="duckdb")
