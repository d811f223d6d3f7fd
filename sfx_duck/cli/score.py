"""The command `score`: a table or view of scored rows beside their source, or its SQL."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ibis
from ibis.common.exceptions import TableNotFound

from sfx_duck.cli.source import find_source
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, OptionError, first_line, listing
from sfx_duck.results.scoring import scored_table, scoring_sql
from sfx_duck.results.scoring.saving import save_scored
from sfx_duck.store import in_schema
from sfx_duck.store.backend.connecting import backend_at, is_database_url, without_duckdb_scheme
from sfx_duck.store.duck.connecting import connected
from sfx_duck.store.read import load_analyses


def score(arguments: argparse.Namespace) -> None:
    """The rows are in --source or, without that, in the database that holds the run."""
    analyses = load_analyses(in_schema(arguments.database, arguments.schema), arguments.run)
    source = without_duckdb_scheme(arguments.source or arguments.database)
    if arguments.dialect is not None:
        print(scoring_sql(analyses, _stand_in(source, arguments.table), arguments.dialect))
        return

    is_view = arguments.create_view is not None
    target = arguments.create_view if is_view else arguments.create_table
    with _backend_of(source) as backend:
        scored = scored_table(analyses, _table_in(backend, arguments.table))
        left_out = save_scored(backend, scored, target, is_view, arguments.replace)
    print(f"Scored {arguments.table} into the {'view' if is_view else 'table'} {target}")
    if left_out:
        print(
            f"It keeps its columns, and so lacks {listing(left_out)}. To add them, drop it first."
        )


def _stand_in(source: str, table: str) -> ibis.Table:
    """A table of this name without rows. Its columns are those of a data file, or of that table."""
    if _is_data_file(source):
        engine = open_source(source, Workers(1, progress=False), None)
        no_rows = engine.fetch(f"SELECT * FROM ({engine.source.sql}) LIMIT 0")
        columns = ibis.Schema.from_pyarrow(no_rows.schema)
    else:
        with _backend_of(source, for_writing=False) as backend:
            columns = _table_in(backend, table).schema()
    schema, _, name = table.rpartition(".")
    return ibis.table(columns, name=name, database=schema or None)


def _is_data_file(source: str) -> bool:
    return find_source(source, table=None).database is None


@contextmanager
def _backend_of(source: str, for_writing: bool = True) -> Iterator[Any]:
    if is_database_url(source):
        with backend_at(source) as backend:
            yield backend
        return
    if _is_data_file(source) or Path(source).is_dir():
        raise OptionError(
            f"{source!r} is no database, so it cannot hold scored rows. With --source, name the "
            "DuckDB file or the URL that has the table."
        )
    with connected(source, for_writing=for_writing, offer_into=False, wait=True) as connection:
        yield ibis.duckdb.from_connection(connection)


def _table_in(backend: Any, table: str) -> ibis.Table:
    schema, _, name = table.rpartition(".")
    try:
        return backend.table(name, database=schema or None)
    except TableNotFound:
        raise DataError(
            f"There is no table {table!r}. Name it as NAME or SCHEMA.NAME, and its database "
            "with --source."
        ) from None
    except Exception as error:  # each backend's driver has errors of its own
        raise DataError(f"Cannot read the table {table!r}: {first_line(error)}") from None
