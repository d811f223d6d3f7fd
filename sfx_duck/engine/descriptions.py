"""What a run records of a source that is a query: the tables that it reads, and its filters.

For example: "Ibis table on postgres: shop.customers where region = 'EU'". A description is stored
and published, so any text that could hold a password is hidden.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB

from sfx_duck.private_names import CountedSteps

_MOST_CHARACTERS = 200
# A query beyond either limit is not worth parsing for a description.
_MOST_QUERY_CHARACTERS = 20_000
_MOST_PARSER_STEPS = 50_000

# What DuckDB and Ibis call a data frame or a file. It tells nothing, and differs from run to run.
_GENERATED_NAME = re.compile(
    r"__duckdb_\w+|ibis_\w+_[a-z0-9]{26}|(df|arrow_object|unnamed_relation)_[0-9a-f]{16}"
    r"|(pandas|arrow)_scan\(\.\.\.\)"
)

_HIDDEN = "***"
_SECRET_WORD = re.compile(r"pass(word|wd|phrase)|pwd|secret|token|credential|api_?key", re.I)
# A login, as in me:secret@host, or settings, as in a URL's query or a connection string.
# A folder such as /year=2024 is neither.
_LOGIN_OR_SETTINGS = re.compile(r":.*@|(^|[?;&\s])[\w-]+\s*=", re.DOTALL)


class _Parser(CountedSteps, DuckDB.Parser):  # type: ignore[misc, valid-type]
    steps_left = _MOST_PARSER_STEPS


def describe_query(kind: str, write_sql: Callable[[], str]) -> str:
    """`kind`, and what the query reads if that can be told. `write_sql` gives DuckDB's dialect."""
    try:
        sql = write_sql()
        if len(sql) > _MOST_QUERY_CHARACTERS:
            return kind
        dialect = DuckDB()
        (query,) = _Parser(dialect=dialect).parse(dialect.tokenize(sql), sql)
        tables, filters = _tables(query), _filters(query)
    except Exception:  # a source need not have SQL, nor SQL that sqlglot knows
        return kind
    details = ", ".join(name for name in tables if not _GENERATED_NAME.fullmatch(name))
    if filters:
        details = f"{details or 'rows'} where {filters}"
    if not details:
        return kind
    if len(details) > _MOST_CHARACTERS:
        details = f"{details[:_MOST_CHARACTERS]}..."
    return f"{kind}: {details}"


def _tables(query: exp.Expression) -> list[str]:
    subqueries = {subquery.alias for subquery in query.find_all(exp.CTE)}
    names = []
    for table in query.find_all(exp.Table, bfs=False):
        if isinstance(table.this, exp.Func):
            names.append(_file_or_function(table.this))
        elif table.db or table.name not in subqueries:
            names.append(_shown(".".join(part.name for part in table.parts)))
    return list(dict.fromkeys(names))


def _file_or_function(call: exp.Func) -> str:
    """The first path that a reader is given. Other functions' arguments are often logins."""
    function = call.sql(dialect="duckdb").partition("(")[0].strip('"').lower()
    path = call.find(exp.Literal)
    if path is not None and (function.startswith("read_") or function == "parquet_scan"):
        return _shown(path.name)
    return f"{function}(...)"


def _filters(query: exp.Expression) -> str:
    """The conditions on the source's rows, with bare column names."""
    conditions = []
    for where in query.find_all(exp.Where, bfs=False):
        # Others belong to an aggregate, or to a subquery within a value or a condition.
        if isinstance(where.parent, exp.Select) and not _is_within_value(where.parent):
            conditions.append(where.this.copy())
    if not conditions:
        return ""
    combined = exp.and_(*conditions)
    parts = combined.flatten() if isinstance(combined, exp.And) else [combined.unnest()]
    plain_parts = [_plain(part.copy()) for part in parts]
    return exp.and_(*plain_parts).sql(dialect="duckdb", comments=False)


def _is_within_value(select: exp.Expression) -> bool:
    return select.find_ancestor(exp.Where, exp.Alias, exp.Condition) is not None


def _plain(condition: Any) -> exp.Expression:
    """The condition without tables' aliases, needless quotes and possible passwords."""
    is_about_secret = _SECRET_WORD.search(condition.sql(dialect="duckdb"))
    for node in list(condition.walk()):
        if isinstance(node, exp.Column):
            node.set("table", None)
        elif isinstance(node, exp.Identifier):
            node.set("quoted", not node.name.isidentifier())
            node.set("this", _shown(node.name))
        elif isinstance(node, exp.Literal | exp.RawString | exp.ByteString):
            is_hidden = is_about_secret or node.find_ancestor(exp.Table)
            node.set("this", _HIDDEN if is_hidden else _shown(node.name))
    return condition


def _shown(text: str) -> str:
    return _HIDDEN if _LOGIN_OR_SETTINGS.search(text) else text
