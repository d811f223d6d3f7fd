"""Run queries and add rows on a psycopg connection, and leave nothing behind in its session."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from sfx_duck.store.column_types import is_list


@contextmanager
def without_preparing(connection: Any) -> Iterator[None]:
    """Prepare no statement, even where Ibis asks for it: behind a pooler, their names collide.

    It holds for all uses of a connection that we open, and for our own uses of a user's.
    """
    threshold = connection.prepare_threshold
    connection.prepare_threshold = None
    try:
        yield
    finally:
        connection.prepare_threshold = threshold


def fetch(connection: Any, sql: str, *parameters: str) -> list[tuple[Any, ...]]:
    """All rows of a query. It leaves no transaction open."""
    with connection.transaction():
        return connection.execute(sql, parameters or None).fetchall()


def copy_rows(connection: Any, target: str, rows: pa.Table) -> None:
    """Add rows to `target`: a table's name, and its columns in brackets."""
    statement = f"COPY {target} FROM STDIN"
    # CSV is several times quicker, but Arrow cannot write lists or bytes in it.
    if any(is_list(field.type) or pa.types.is_binary(field.type) for field in rows.schema):
        _copy_row_by_row(connection, statement, rows)
    else:
        _copy_as_csv(connection, statement, rows)


def _copy_row_by_row(connection: Any, statement: str, rows: pa.Table) -> None:
    with connection.cursor() as cursor, cursor.copy(statement) as copy:
        columns = [column.to_pylist() for column in rows.columns]
        for row in zip(*columns, strict=True):
            copy.write_row(row)


def _copy_as_csv(connection: Any, statement: str, rows: pa.Table) -> None:
    import pyarrow.csv  # not at the top, since every command with a URL imports this module

    # Arrow quotes all text, so that PostgreSQL does not take an empty one for NULL.
    lines = io.BytesIO()
    pyarrow.csv.write_csv(rows, lines, pyarrow.csv.WriteOptions(include_header=False))
    with (
        connection.cursor() as cursor,
        cursor.copy(f"{statement} (FORMAT csv, ENCODING 'UTF8')") as copy,
    ):
        copy.write(lines.getvalue())
