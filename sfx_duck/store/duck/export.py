"""Export stored tables as Parquet or CSV files, for tools that cannot open DuckDB.

DuckDB writes the files. Runs in any other destination are first copied into a private database.
"""

from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sfx_duck.engine.duck import embedded
from sfx_duck.errors import StoreError, listing
from sfx_duck.sqltext import text
from sfx_duck.store.destination import Destination
from sfx_duck.store.duck.conditions import where_run
from sfx_duck.store.duck.connecting import as_store_error
from sfx_duck.store.duck.database import Database
from sfx_duck.store.duck.individual_rows import individual_row_conditions, stand_in_rows
from sfx_duck.store.duck.safe_csv import write_csv
from sfx_duck.store.format import RUN_TABLES
from sfx_duck.store.names import slug
from sfx_duck.store.read import read_consistently


@dataclass(frozen=True)
class Exported:
    """What an export did, for the command to report."""

    paths: list[Path]  # the files that were written
    escaped_cells: int  # CSV cells and headers that got an apostrophe, so as not to be formulas
    individual: list[str]  # files that hold single people's values, or would have


@contextmanager
def in_duckdb(source: Destination, run: str | None, row_level: bool) -> Iterator[Database]:
    """A DuckDB database that holds one run of `source` or, with None, all of them.

    That is the source itself, or else a private copy, which spills to disk if it grows large.
    Without `row_level`, the copy has only placeholders for the units and the weights.
    """
    if run is not None:
        source.require_run(run)
    elif not source.last_writes():
        raise StoreError(f"There are no runs in {source.label}, so there is nothing to export.")
    if isinstance(source, Database):
        yield source
        return
    with embedded(threads=2) as connection:
        copy = Database(connection, stays_open=True)
        copy.create_tables()
        runs = list(source.last_writes()) if run is None else [run]
        for run_name in runs:
            copy_run = functools.partial(_copy_run, source, copy, run_name, row_level)
            read_consistently(source, run_name, copy_run)
        copy.refresh_catalog()
        yield copy


def _copy_run(source: Destination, copy: Database, run: str, row_level: bool) -> None:
    for name in RUN_TABLES:
        copy.overwrite_rows(name, run, source.read_rows(name, run))
    for name in _row_level_tables(copy, run):
        if name not in source.names:
            continue
        if row_level:
            source.copy_to_duckdb(name, copy.connection, copy.qualified(name))
        else:
            # A placeholder, so that the export can name the table as left out.
            copy.execute(f"CREATE OR REPLACE TABLE {copy.qualified(name)} AS SELECT 1")


def export(
    database: Database,
    run: str | None,
    folder: Path,
    kind: str,
    replace: bool,
    aggregates_only: bool = False,
) -> Exported:
    """Write a file into `folder` for each table that has rows of this run or, with None, of any.

    kind: "parquet" or "csv".
    replace: whether files in the folder may be overwritten.
    aggregates_only: whether to leave out the rows that show single people's values.
    """
    queries = _table_queries(database, run)
    individual_rows = individual_row_conditions(database, run, queries)
    if aggregates_only:
        queries = _without_rows(database, queries, individual_rows, stand_in_rows(database, run))
    file_queries = {f"{name}.{kind}": sql for name, sql in queries.items()}

    existing = [file for file in file_queries if os.path.lexists(folder / file)]
    if existing and not replace:
        raise StoreError(
            f"{str(folder)!r} already has {listing(existing)}. "
            "Choose another folder, or overwrite them with the option replace."
        )
    with as_store_error(f"export to {str(folder)!r}"):
        escaped_cells = _write_files(database, file_queries, folder, kind)
    return Exported(
        paths=[folder / file for file in file_queries],
        escaped_cells=escaped_cells,
        individual=[f"{name}.{kind}" for name in individual_rows],
    )


def _table_queries(database: Database, run: str | None) -> dict[str, str]:
    """A query for each table to export, by the name of its file without the suffix."""
    queries = {}
    for name in RUN_TABLES:
        sql = f"SELECT * FROM {database.qualified(name)} {where_run(run)}"
        if name in database.names and _has_rows(database, sql):
            queries[name] = sql
    queries["meta"] = f"SELECT * FROM {database.qualified('meta')}"
    for name in _row_level_tables(database, run):
        if name in database.names:
            # Any program may have written `runs`, so a name from there is no safe file name.
            is_safe = name.isascii() and name.isidentifier()
            file_stem = name if is_safe else slug(name)
            queries[file_stem] = f"SELECT * FROM {database.qualified(name)}"
    return queries


def _row_level_tables(database: Database, run: str | None) -> list[str]:
    """The names of the units and the weights, as the table `runs` records them."""
    names = []
    for record in database.read_records(run):
        for name in (record.units_table, record.weights_table):
            if name is not None and name not in names:
                names.append(name)
    return names


def _without_rows(
    database: Database,
    queries: Mapping[str, str],
    conditions: Mapping[str, str],
    stand_ins: Mapping[str, list[str]],
) -> dict[str, str]:
    """The queries with stand-ins for the rows that meet their condition, and none that is empty."""
    remaining = dict(queries)
    for name, condition in conditions.items():
        kept = f"SELECT * FROM ({queries[name]}) WHERE ({condition}) IS NOT TRUE"
        remaining[name] = " UNION ALL BY NAME ".join([kept, *stand_ins.get(name, ())])
        if not _has_rows(database, remaining[name]):
            del remaining[name]
    return remaining


def _has_rows(database: Database, sql: str) -> bool:
    return bool(database.fetch(f"{sql} LIMIT 1"))


def _write_files(
    database: Database, file_queries: Mapping[str, str], folder: Path, kind: str
) -> int:
    """Write each query's rows to its file. Returns how many CSV cells got an apostrophe."""
    escaped_cells = 0
    folder.mkdir(parents=True, exist_ok=True)
    # The files are moved into place when all are whole, so that a failure leaves no half of one.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".sfx_") as scratch_folder:
        for file, sql in file_queries.items():
            path = os.path.abspath(os.path.join(scratch_folder, file))
            if kind == "csv":
                escaped_cells += write_csv(database, sql, path)
            else:
                database.execute(f"COPY ({sql}) TO {text(path)} (FORMAT parquet)")
        for file in file_queries:
            os.replace(os.path.join(scratch_folder, file), folder / file)
    return escaped_cells
