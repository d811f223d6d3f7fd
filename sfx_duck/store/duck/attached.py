"""Choose among the databases that one DuckDB connection has attached.

A connection's runs are in its current database. The exception is an in-memory one without runs,
as after `duckdb.connect()` and ATTACH: a run would be lost there, so it goes to the file that holds
its data, and is looked for in the attached files.
"""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from sfx_duck.engine.plans import nodes
from sfx_duck.engine.turns import turn_of
from sfx_duck.errors import StoreError, listing
from sfx_duck.passwords import without_passwords
from sfx_duck.sqltext import quote, text


class DataHome(NamedTuple):
    """A connection, as the default destination of runs on data from these of its databases."""

    connection: Any
    catalogs: frozenset[str]  # empty if the data is in no table, as for a view of a file


class AttachedDatabase(NamedTuple):
    """One database of a connection."""

    name: str
    path: str | None  # None in memory
    kind: str  # not "duckdb" for, say, an attached SQLite file
    is_read_only: bool
    is_current: bool


class Choice(NamedTuple):
    """The database to use, and a warning if the user might look for a new run elsewhere."""

    catalog: AttachedDatabase
    warning: str | None = None


def home_of_query(connection: Any, sql: str) -> Any:
    """Where runs on this query's rows go by default."""
    catalogs = _catalogs(connection)
    if not _other_stored(catalogs):
        return connection
    # The physical plan is the last, and has the tables behind views.
    plan = _fetch(connection, f"EXPLAIN (FORMAT json) {sql}")[-1][1]
    tables = [str(node["Table"]) for node in nodes(json.loads(plan)) if "Table" in node]
    scanned = set()
    for catalog in catalogs:
        prefixes = (f"{catalog.name}.", f"{quote(catalog.name)}.")
        if any(table.startswith(prefixes) for table in tables):
            scanned.add(catalog.name)
    return DataHome(connection, frozenset(scanned))


def current_catalog(connection: Any) -> AttachedDatabase:
    """The database that the connection uses for names without one."""
    return next(catalog for catalog in _catalogs(connection) if catalog.is_current)


def catalog_for_data(home: DataHome, schema: str) -> Choice:
    """Where to write a run for which the user named no destination."""
    current = current_catalog(home.connection)
    others = _other_stored(_catalogs(home.connection))
    sources = [catalog for catalog in others if catalog.name in home.catalogs]
    if not sources and (current.path is not None or current.name in home.catalogs):
        return Choice(current)
    if current.path is not None:
        place = repr(current.path)
    else:
        place = "the in-memory database, and will be gone when the connection closes"
        writable = [each for each in sources if each.kind == "duckdb" and not each.is_read_only]
        if len(writable) == 1 and not _holds_runs(home.connection, current, schema):
            return Choice(writable[0])
    attached = listing(catalog.name for catalog in sources or others)
    warning = (
        f"The run is stored in {place}. It is not in the attached {attached}. "
        "Choose its place with the option into."
    )
    return Choice(current, without_passwords(warning))


def catalog_with_runs(connection: Any, schema: str) -> AttachedDatabase:
    """Where to look for a connection's runs."""
    catalogs = _catalogs(connection)
    current = next(catalog for catalog in catalogs if catalog.is_current)
    others = _other_stored(catalogs)
    if current.path is not None or not others or _holds_runs(connection, current, schema):
        return current
    stores = [catalog for catalog in others if _holds_runs(connection, catalog, schema)]
    if len(stores) > 1:
        raise StoreError(
            f"The attached {listing(catalog.name for catalog in stores)} all hold runs. "
            "Give the path of one, or choose it with USE."
        )
    return stores[0] if stores else current


def _catalogs(connection: Any) -> list[AttachedDatabase]:
    rows = _fetch(
        connection,
        "SELECT database_name, path, type, readonly, database_name = current_database() "
        "FROM duckdb_databases() WHERE NOT internal OR database_name = current_database()",
    )
    return [AttachedDatabase(*row) for row in rows]


def _other_stored(catalogs: list[AttachedDatabase]) -> list[AttachedDatabase]:
    """Those that are attached beside the current one, and outlast the connection."""
    return [catalog for catalog in catalogs if catalog.path is not None and not catalog.is_current]


def _holds_runs(connection: Any, catalog: AttachedDatabase, schema: str) -> bool:
    if catalog.kind != "duckdb":
        return False
    columns = _fetch(
        connection,
        f"SELECT 1 FROM duckdb_columns() WHERE database_name = {text(catalog.name)} "
        f"AND lower(schema_name) = lower({text(schema)}) AND table_name = 'meta' "
        "AND column_name = 'format_version'",
    )
    return bool(columns)


def _fetch(connection: Any, sql: str) -> list[tuple[Any, ...]]:
    with turn_of(connection):
        # A relation keeps its result to itself, whatever the user's other threads run.
        return connection.sql(sql).fetchall()
