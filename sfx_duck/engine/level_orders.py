"""The order of a factor's levels in an Ibis table.

Ibis has no type for a factor, and hands such a column over as plain text. So we trace the column
back to the data frame or PostgreSQL table that it comes from, and read the order there.
"""

from __future__ import annotations

from typing import Any

from sfx_duck.columns import level_name
from sfx_duck.sqltext import quote


def ibis_level_order(table: Any, name: str) -> list[str]:
    """The levels of a column in their order. Empty if it has none, or they cannot be traced."""
    from ibis.expr import operations

    field = table.op().fields.get(name)
    if field is None:
        return []
    # Follow the column back for as long as it was only selected or renamed.
    while isinstance(field.rel.values.get(field.name), operations.Field):
        field = field.rel.values[field.name]
    origin = field.rel
    while isinstance(origin, operations.Reference):  # as in a join
        origin = origin.parent
    if isinstance(origin, operations.InMemoryTable):
        return _levels_in_frame(origin.data.obj, field.name)
    if isinstance(origin, operations.DatabaseTable) and origin.source.name == "postgres":
        return _levels_in_postgres(origin, field.name)
    return []


def _levels_in_frame(frame: Any, name: str) -> list[str]:
    library = type(frame).__module__.split(".")[0]
    if library == "pandas" and hasattr(frame[name], "cat"):
        return list(map(level_name, frame[name].cat.categories))
    if library == "polars":
        polars_type = frame.collect_schema()[name]
        if type(polars_type).__name__ == "Enum":
            return list(polars_type.categories)
    if library == "pyarrow" and getattr(frame.schema.field(name).type, "ordered", False):
        is_dataset = hasattr(frame, "to_table")
        table = frame.to_table([name]) if is_dataset else frame
        return list(map(level_name, table[name].combine_chunks().dictionary.to_pylist()))
    return []


def _levels_in_postgres(table: Any, name: str) -> list[str]:
    """The labels of the column's enum type. `table` is the Ibis operation of a database table."""
    table_sql = quote(table.name)
    if table.namespace.database:
        table_sql = f"{quote(table.namespace.database)}.{table_sql}"
    with table.source.begin() as cursor:
        cursor.execute(
            "SELECT enumlabel FROM pg_attribute JOIN pg_enum ON enumtypid = atttypid "
            "WHERE attrelid = to_regclass(%s) AND attname = %s ORDER BY enumsortorder",
            [table_sql, name],
            prepare=False,  # a prepared statement would collide with another's behind a pooler
        )
        return [label for (label,) in cursor.fetchall()]
