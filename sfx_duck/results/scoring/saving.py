"""Keep scored rows as a table or a view, in the database that they come from.

One that exists is refreshed in place, with the columns that it has. So its grants, its indexes and
the views that read it survive.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import ibis
from ibis.common.exceptions import TableNotFound
from ibis.expr import operations
from sqlglot import exp

from sfx_duck.errors import StoreError, first_line, listing
from sfx_duck.results.scoring.dialects import compiled

_SCORES = ("sfx_population", "sfx_effect", "sfx_percentile", "sfx_group")
_REPEATING = ("sfx_tau", "sfx_comparison")  # without these, copies of a row cannot be told apart


def save_scored(
    backend: Any, scored: ibis.Table, target: str, is_view: bool, replace: bool
) -> list[str]:
    """Make or refresh `target`, which is NAME or SCHEMA.NAME. Returns the columns that it lacks."""
    schema, _, name = target.rpartition(".")
    quoted = exp.table_(name, db=schema or None, quoted=True).sql(backend.dialect)
    try:
        columns = backend.table(name, database=schema or None).columns
    except TableNotFound:
        columns, exists = scored.columns, False
    else:
        exists = True
        _check_replaceable(scored, target, columns, replace)
    query = compiled(scored.select(*columns), backend.name)
    try:
        if backend.name == "postgres":
            from sfx_duck.store.backend.postgres.scored_rows import save_in_postgres

            save_in_postgres(backend.con, quoted, query, is_view, exists)
        else:
            _execute(backend, _statements(backend.name, quoted, query, is_view, exists))
    except Exception as error:  # each backend's driver has errors of its own
        raise StoreError(f"Cannot write {target!r}: {first_line(error):.300}") from error
    return [column for column in scored.columns if column not in columns]


def _statements(dialect: str, quoted: str, query: str, is_view: bool, exists: bool) -> list[str]:
    if not exists:
        return [f"CREATE {'VIEW' if is_view else 'TABLE'} {quoted} AS {query}"]
    if is_view and dialect == "sqlite":
        return [f"DROP VIEW {quoted}", f"CREATE VIEW {quoted} AS {query}"]
    if is_view:
        return [f"CREATE OR REPLACE VIEW {quoted} AS {query}"]
    if dialect == "pyspark":
        return [f"INSERT OVERWRITE {quoted} {query}"]
    return [f"DELETE FROM {quoted} WHERE 1 = 1", f"INSERT INTO {quoted} {query}"]


def _check_replaceable(
    scored: ibis.Table, target: str, columns: Sequence[str], replace: bool
) -> None:
    """Only what holds nothing but scored rows may be overwritten."""
    if not set(_SCORES) <= set(columns):
        raise StoreError(f"{target!r} exists, and holds no scored rows. Choose another name.")
    schema, _, name = target.lower().rpartition(".")
    for source in scored.op().find(operations.DatabaseTable):
        # Where either has no schema, they may be the same.
        schemas = {schema, (source.namespace.database or "").lower()} - {""}
        if source.name.lower() == name and len(schemas) <= 1:
            raise StoreError(f"{target!r} is the table that is scored. Choose another name.")
    if not replace:
        raise StoreError(f"{target!r} exists. Choose another name, or refresh it with --replace.")
    misfits = [column for column in columns if column not in scored.columns]
    misfits += [key for key in _REPEATING if key in scored.columns and key not in columns]
    if misfits:
        raise StoreError(
            f"{target!r} and the scored rows differ in the columns {listing(misfits)}. "
            "Drop it, or choose another name."
        )


def _execute(backend: Any, statements: Sequence[str]) -> None:
    """All or none of them, where the backend has transactions."""
    if backend.name == "duckdb":
        _in_duckdb_transaction(backend.con, statements)
    elif hasattr(backend, "begin"):
        with backend.begin() as cursor:
            if backend.name == "sqlite":
                cursor.execute("BEGIN")  # Python's driver begins none for a DROP
            for statement in statements:
                cursor.execute(statement)
    else:
        for statement in statements:
            backend.raw_sql(statement)


def _in_duckdb_transaction(connection: Any, statements: Sequence[str]) -> None:
    connection.begin()
    try:
        for statement in statements:
            connection.execute(statement)
    except BaseException:
        connection.rollback()
        raise
    connection.commit()
