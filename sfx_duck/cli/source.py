"""The data that a command line names: a data file, or a database's table or query."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection, DuckDBPyRelation, StatementType

from sfx_duck.cli.files import is_same_file
from sfx_duck.errors import DataError, OptionError, first_line, listing, suggestion
from sfx_duck.open_files import held_databases, identity
from sfx_duck.passwords import is_url, without_login_secrets
from sfx_duck.readers.formats import is_duckdb_database
from sfx_duck.sqltext import quote
from sfx_duck.store import check_not_connection_text
from sfx_duck.store.backend.connecting import backend_at, is_database_url, without_duckdb_scheme
from sfx_duck.store.duck.connecting import as_store_error, connected

_HEADER_BYTES = 16  # enough to tell a database from a data file
_ONE_SELECT = "--query takes one SELECT, and no other statement."


@dataclass(frozen=True)
class CommandSource:
    """Data that is not opened until the analysis starts."""

    open: Callable[[], AbstractContextManager[Any]]  # gives the data, in a form that `fit` takes
    database: str | None = None  # the path or URL of the database that holds it

    def is_in_file(self, path: str) -> bool:
        """Whether the data lies in the database file with this path or duckdb:// URL."""
        if self.database is None:
            return False
        path = without_duckdb_scheme(path)
        return is_same_file(os.path.expanduser(self.database), os.path.expanduser(path))


def find_source(given: str, table: str | None, query: str | None = None) -> CommandSource:
    """The data that the argument SOURCE names, with the flag --table or --query."""
    source = without_duckdb_scheme(given)
    if query is not None:
        return _query_source(source, query.strip().rstrip(";"))
    if is_database_url(source) or (is_url(source) and table is not None):
        return CommandSource(lambda: _open_table_at_url(source, table), database=source)
    if table is not None or not glob.glob(source):
        check_not_connection_text(source)
    if table is None and not _is_database_file(source):
        return CommandSource(lambda: nullcontext(source))  # `fit` reads a data file by its path
    if not Path(source).expanduser().exists():
        raise DataError(f"There is no database {source!r}. Check the path.")
    return CommandSource(lambda: _open_table_in_file(source, table), database=source)


def _query_source(source: str, query: str) -> CommandSource:
    check_not_connection_text(source)
    if is_url(source):
        return CommandSource(lambda: _open_query_at_url(source, query), database=source)
    if not _is_database_file(os.path.expanduser(source)):
        raise OptionError(f"--query needs a DuckDB file or a URL, which {source!r} is not.")
    return CommandSource(lambda: _open_query_in_file(source, query), database=source)


@contextmanager
def _open_query_in_file(path: str, query: str) -> Iterator[DuckDBPyRelation]:
    with connected(path, for_writing=False, wait=True) as connection:
        with as_store_error(f"run the query in {path!r}"):
            kinds = [statement.type for statement in connection.extract_statements(query)]
            if kinds != [StatementType.SELECT]:
                raise OptionError(_ONE_SELECT)
            relation = connection.sql(query)
        yield relation


@contextmanager
def _open_query_at_url(url: str, query: str) -> Iterator[Any]:
    import sqlglot
    from sqlglot import exp

    with backend_at(url) as backend:
        try:
            statements = sqlglot.parse(query, read=backend.dialect)
            is_one_select = len(statements) == 1 and isinstance(statements[0], exp.Query)
            ibis_table = backend.sql(query) if is_one_select else None
        except Exception as error:  # each backend's driver has errors of its own
            raise DataError(
                f"Cannot run the query in {without_login_secrets(url)}: {first_line(error)}"
            ) from None
        if ibis_table is None:
            raise OptionError(_ONE_SELECT)
        yield ibis_table


def _is_database_file(path: str) -> bool:
    if not Path(path).is_file():
        return False
    # Opening and closing a database that this process holds would release its lock.
    if identity(path) in held_databases():
        return True
    with open(path, "rb") as file:
        return is_duckdb_database(file.read(_HEADER_BYTES))


@contextmanager
def _open_table_in_file(path: str, table: str | None) -> Iterator[DuckDBPyRelation]:
    # Read-only even if the run goes there too, so that others can read the file meanwhile.
    with connected(path, for_writing=False, wait=True) as connection:
        with as_store_error(f"read {path!r}"):
            relation = connection.sql(f"SELECT * FROM {_find_table(connection, path, table)}")
        yield relation


def _find_table(connection: DuckDBPyConnection, path: str, table: str | None) -> str:
    """The table's full name as SQL. Letter case is ignored, and `main.` may be left out."""
    full_names = _full_table_names(connection)
    if table is None or not full_names:
        raise _needs_table(path, full_names)
    for wanted in (table.lower(), table.lower().removeprefix("main.")):
        for name, full_name in full_names.items():
            if name.lower() == wanted:
                return full_name
    raise DataError(f"There is no table {table!r} in {path!r}. {suggestion(table, full_names)}")


def _full_table_names(connection: DuckDBPyConnection) -> dict[str, str]:
    """Each table's full name as SQL, by the name that a user types. Those of `main` are first."""
    tables = connection.execute(
        "SELECT table_catalog, table_schema, table_name FROM information_schema.tables "
        "WHERE table_catalog = current_database() ORDER BY ALL"
    ).fetchall()
    in_main, in_other_schemas = {}, {}
    for catalog, schema, name in tables:
        full_name = f"{quote(catalog)}.{quote(schema)}.{quote(name)}"
        if schema == "main":
            in_main[name] = full_name
        else:
            in_other_schemas[f"{schema}.{name}"] = full_name
    return in_main | in_other_schemas


@contextmanager
def _open_table_at_url(url: str, table: str | None) -> Iterator[Any]:
    """An Ibis table, for `table` given as NAME or SCHEMA.NAME."""
    from ibis.common.exceptions import TableNotFound

    with backend_at(url) as backend:
        if table is None:
            raise _needs_table(without_login_secrets(url), backend.list_tables())
        schema, _, name = table.rpartition(".")
        try:
            ibis_table = backend.table(name, database=schema or None)
        except TableNotFound:
            known = backend.list_tables(database=schema or None)
            advice = suggestion(name, known) if known else "Name it as SCHEMA.TABLE."
            raise DataError(
                f"There is no table {table!r} in {without_login_secrets(url)}. {advice}"
            ) from None
        except Exception as error:  # each backend's driver has errors of its own
            raise DataError(
                f"Cannot read {table!r} in {without_login_secrets(url)}: {first_line(error)}"
            ) from None
        yield ibis_table


def _needs_table(database: str, tables: Iterable[str]) -> OptionError:
    return OptionError(
        f"{database!r} is a database. Choose its table with --table: "
        f"it has {listing(tables) or 'none'}."
    )
