"""A DuckDB database that holds runs: opening it, its transaction, and what in it is ours."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import duckdb
import pyarrow as pa

from sfx_duck.engine.duck import arrow_reader, failing_as
from sfx_duck.errors import StoreError, first_line, suggestion
from sfx_duck.sqltext import quote, scratch_name, script, text
from sfx_duck.store.format import MARK, RUN_TABLES, SCHEMA, check_version, conformed

ELSEWHERE = "write to another database with the option into"
# DuckDB would fail the second of two writers; within a process they can take turns.
_TURN = threading.RLock()


class Database:
    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.catalog, self.path, self.kind, self.is_read_only = self.rows(
            "SELECT database_name, path, type, readonly FROM duckdb_databases() "
            "WHERE database_name = current_database()"
        )[0]
        self.label = repr(self.path) if self.path else "the in-memory database"
        # With its catalog, since `sfx.runs` is ambiguous in a file named sfx.duckdb.
        self.schema = f"{quote(self.catalog)}.{SCHEMA}"
        self.columns: dict[str, list[str]] = {}  # of the schema's tables and views, ours or not
        self.ours: dict[str, str] = {}  # TABLE or VIEW
        self.temporary: set[str] = set()
        self.survey()

    def survey(self) -> None:
        found = self.rows(script("store_objects").format(catalog=text(self.catalog)))
        self.temporary = {name for name, kind, _, _ in found if kind is None}
        self.columns = {name: columns for name, kind, _, columns in found if kind}
        self.ours = {name: kind for name, kind, note, _ in found if kind and is_marked(note)}
        if self.has_runs:
            version = self.rows(f"SELECT max(format_version) FROM {self.named('meta')}")
            check_version(version[0][0], self.label)

    @property
    def has_runs(self) -> bool:
        # Not by the mark, which EXPORT DATABASE loses: reading can harm nothing.
        return "format_version" in self.columns.get("meta", ())

    def named(self, name: str) -> str:
        return f"{self.schema}.{quote(name)}"

    def reference(self, name: str) -> str:
        """A table's name within a view. Bare, it survives a renamed or attached file."""
        if name not in self.temporary:
            return quote(name)
        # The view must be created now, when a temporary table hides the bare name.
        return self.named(name) if self.catalog.lower() == SCHEMA else f"{SCHEMA}.{quote(name)}"

    def execute(self, sql: str) -> Any:
        return self.connection.execute(sql)

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        return self.execute(sql).fetchall()

    def arrow(self, sql: str) -> pa.Table:
        return arrow_reader(self.execute(sql)).read_all()

    def stored(self, name: str, run: str | None) -> pa.Table:
        """One run's rows of a table, or all, in the order written and with today's columns."""
        if not self.has_runs or "run" not in self.columns.get(name, ()):
            return RUN_TABLES[name].of([])
        where = "" if run is None else f"WHERE run = {text(run)}"
        found = self.arrow(f"SELECT * FROM {self.named(name)} {where} ORDER BY rowid")
        return conformed(found, RUN_TABLES[name])

    def run_names(self) -> list[str]:
        """Oldest first."""
        if not self.has_runs or "runs" not in self.columns:
            return []
        sql = f"SELECT run FROM {self.named('runs')} GROUP BY run ORDER BY max(written_at)"
        return [run for (run,) in self.rows(sql)]

    def require_run(self, run: str) -> None:
        if run not in (known := self.run_names()):
            advice = suggestion(run, known) if known else "It holds no runs at all."
            raise StoreError(f"There is no run {run!r} in {self.label}. {advice}")

    @contextmanager
    def viewing(self, data: Any) -> Iterator[str]:
        name = scratch_name("arrow")
        try:
            self.connection.register(name, data)
            yield name
        finally:
            # After a failed statement this fails too, and the rollback removes the view.
            with suppress(duckdb.Error):
                self.connection.unregister(name)

    @contextmanager
    def turn(self) -> Iterator[None]:
        with _TURN:
            self.survey()
            yield

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Our own, or the one that the user has open, which is then theirs to commit."""
        # Trying BEGIN would abort an open transaction.
        is_open = self.rows("SELECT txid_current()") == self.rows("SELECT txid_current()")
        try:
            if not is_open:
                self.execute("BEGIN")
            yield
            if not is_open:
                self.execute("COMMIT")
        except BaseException:
            # There are no savepoints. A failed statement keeps half a run from being committed.
            with suppress(duckdb.Error):
                self.execute("SELECT error('A write failed.')" if is_open else "ROLLBACK")
            raise


def is_marked(comment: str | None) -> bool:
    return (comment or "").endswith(MARK)


@contextmanager
def reading(source: Any) -> Iterator[Database]:
    """A file is opened read-only, and closed afterwards."""
    with translated("read the runs"), connected(source, for_writing=False) as connection:
        yield Database(connection)


@contextmanager
def writing(destination: Any) -> Iterator[Database]:
    with translated("write the run"), connected(destination, True, create=True) as connection:
        database = Database(connection)
        if database.kind != "duckdb":
            raise StoreError(f"{database.label} is no DuckDB database: {ELSEWHERE}.")
        if database.is_read_only:
            raise StoreError(
                f"{database.label} is open read-only. Open it for writing, or {ELSEWHERE}."
            )
        yield database


def translated(action: str) -> AbstractContextManager[None]:
    return failing_as(StoreError, f"Cannot {action}")


def connection_in(given: Any) -> Any:
    """The DuckDB connection that this is, or that an Ibis backend holds; else None."""
    is_ibis = type(given).__module__.startswith("ibis.backends.duckdb")
    found = getattr(given, "con", None) if is_ibis else given
    return found if isinstance(found, duckdb.DuckDBPyConnection) else None


@contextmanager
def connected(
    given: Any, for_writing: bool, create: bool = False, offer_into: bool = True
) -> Iterator[Any]:
    if (connection := connection_in(given)) is not None:
        yield connection
        return
    path = _path(given)
    is_new = not os.path.lexists(path)
    if is_new and not create:
        raise StoreError(f"There is no database {path!r}. Check the path.")
    if not os.path.isdir(os.path.dirname(path)):
        raise StoreError(f"The folder of {path!r} does not exist. Create it first.")
    connection = _connect(path, for_writing, offer_into and for_writing)
    try:
        yield connection
    except BaseException:
        if is_new and _is_empty(connection):
            connection.close()
            os.remove(path)
        raise
    finally:
        connection.close()


def _path(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        raise StoreError(
            "A database is a path, a DuckDB connection or an Ibis DuckDB backend, "
            f"not {type(given).__name__}."
        )
    path = os.fsdecode(given)
    if not path.strip() or path.startswith(":memory:"):
        raise StoreError(f"{path!r} names no file. Give a path, or an open connection.")
    # Absolute, so that DuckDB cannot take a prefix such as 'md:' for a remote service.
    return os.path.abspath(os.path.expanduser(path))


def _connect(path: str, for_writing: bool, offer_into: bool) -> Any:
    try:
        try:
            connection = duckdb.connect(path, read_only=not for_writing)
        except duckdb.ConnectionException:
            # This process has the file open in the other mode, which only that mode can share.
            connection = duckdb.connect(path, read_only=for_writing)
    except duckdb.Error as error:
        raise StoreError(_why_not(path, first_line(error), offer_into)) from error
    # Given a CSV or Parquet file, DuckDB opens an in-memory database with a view of it.
    stored = "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    if connection.execute(stored).fetchall()[0][0] is None:
        connection.close()
        raise StoreError(_why_not(path, "not a valid DuckDB database", offer_into))
    return connection


def _why_not(path: str, cause: str, offer_into: bool) -> str:
    otherwise = f", or {ELSEWHERE}." if offer_into else "."
    if "lock" in cause.replace(path, "").lower() or "another process" in cause:
        return f"{path!r} is locked: another program has it open. Close it there{otherwise}"
    if "different configuration" in cause or "file handle conflict" in cause:
        return f"{path!r} is already open in this program. Pass that connection instead of a path."
    if "not a valid DuckDB database" in cause or "in-memory database" in cause:
        return f"{path!r} is no DuckDB database. Name a file such as 'results.duckdb'."
    return f"Cannot open {path!r}: {cause.rstrip('.')}. Check the path and its rights{otherwise}"


def _is_empty(connection: Any) -> bool:
    try:
        found = connection.execute(
            "SELECT 1 FROM information_schema.tables WHERE table_catalog = current_database()"
        )
        return not found.fetchall()
    except duckdb.Error:
        return False
