"""An Ibis expression as SQL text over the source's columns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sqlglot
from sqlglot import exp

from sfx_duck.columns import Column
from sfx_duck.engine.base import Source
from sfx_duck.errors import FormulaError, first_line


def ibis_to_sql(expression: Any, role: str, source: Source, defined: Iterable[Column]) -> str:
    import ibis
    from ibis.backends.sql.datatypes import DuckDBType
    from ibis.expr import datatypes

    types = {column.name: column.type for column in defined} | source.types
    unknown = datatypes.unknown
    schema = {name: _ibis_type(DuckDBType, kind, unknown) for name, kind in types.items()}
    blank = ibis.table(schema, name="source")
    try:
        # A bare join would resolve `_.name` to the joined tables, and not to itself.
        table = blank if source.ibis_table is None else ibis.Table(source.ibis_table.op())
        if added := {n: ibis.null(kind) for n, kind in schema.items() if n not in source.types}:
            # An empty column lets `_.name` stand for a defined var.
            table = table.mutate(added)
        value = table.select(__sfx_value=expression).op().values["__sfx_value"]
        unbound = value.replace({table.op(): blank.op()}).to_expr()
        query = sqlglot.parse_one(ibis.to_sql(blank.select(value=unbound), "duckdb"), read="duckdb")
        tree = query.expressions[0].unalias()
        for node in tree.find_all(exp.Column):
            # The table's alias comes first, also before a struct and its field.
            node.set(node.parts[0].arg_key if len(node.parts) > 1 else "table", None)
        return tree.sql(dialect="duckdb")
    except Exception as error:  # a deferred expression can fail in any way that Python can
        raise FormulaError(
            f"{role} is not an Ibis expression of this table: {first_line(error):.200} "
            "Write it with ibis._, as in _.age > 40, or as SQL text."
        ) from error


def _ibis_type(mapper: Any, kind: str, unknown: Any) -> Any:
    try:
        return mapper.from_string(kind)
    except (KeyError, ValueError, sqlglot.errors.SqlglotError):
        return unknown
