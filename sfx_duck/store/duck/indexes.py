"""The indexes that users have put on a table, so that it can be made anew with them."""

from __future__ import annotations

import re

from sfx_duck.sqltext import quote, text
from sfx_duck.store.duck.schema import DuckSchema


def index_definitions(schema: DuckSchema, name: str) -> list[str]:
    """The statements that create a table's indexes, whichever database is the current one."""
    indexes = schema.fetch(
        "SELECT index_name, is_unique, sql FROM duckdb_indexes() "
        f"WHERE database_name = {text(schema.catalog)} AND table_name = {text(name)} "
        f"AND lower(schema_name) = lower({text(schema.schema)})"
    )
    definitions = []
    for index, is_unique, sql in indexes:
        _, keys = re.split(rf'{name}"?\s*(?=\()', sql, maxsplit=1)
        kind = "UNIQUE INDEX" if is_unique else "INDEX"
        definitions.append(f"CREATE {kind} {quote(index)} ON {schema.qualified(name)} {keys}")
    return definitions
