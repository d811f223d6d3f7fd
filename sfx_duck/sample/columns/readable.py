"""Names and values for SQL that a message advises, and that a user will copy."""

from __future__ import annotations

import functools
import re

import duckdb

from sfx_duck.columns import level_name
from sfx_duck.sqltext import quote, text


def readable_name(name: str) -> str:
    """In double quotes only if it needs them."""
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z_0-9]*", name) and name.lower() not in _keywords()
    return name if is_plain else quote(name)


def readable_value(value: object) -> str:
    """As both SQL and a formula read it."""
    if isinstance(value, bool):
        return str(value).upper()
    return level_name(value) if isinstance(value, int | float) else text(str(value))


@functools.cache
def _keywords() -> frozenset[str]:
    query = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    with duckdb.connect() as connection:
        return frozenset(word for (word,) in connection.sql(query).fetchall())
