"""Connect to a DuckDB file, or say why that cannot be done.

Three facts about DuckDB shape this module:

- Any process that has a file open, even to read, keeps every writer out. So a file is open only
  for as long as it is needed, and a lock is waited for.
- Closing any descriptor of a file releases this process's lock on it. So a file that the user's
  program has open is reached through that connection, and is never opened a second time.
- A failed first write can leave a file that DuckDB refuses to open. Such a file is removed.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from sfx_duck.engine.duck import IS_DUCKDB_1, translating_errors
from sfx_duck.engine.relations import connections
from sfx_duck.errors import StoreError, first_line
from sfx_duck.open_files import held_databases, identity
from sfx_duck.sqltext import quote, scratch_name
from sfx_duck.store.destination import WRITE_ELSEWHERE, LockedError, say_waiting

LOCK_WAIT_SECONDS = 5.0
_RETRY_SECONDS = 0.1
# A file that another writer is just creating is empty for less time than this.
_CREATION_SECONDS = 0.5
# DuckDB writes its headers first. A shorter file is what a full disk left of a new database.
_HEADER_BYTES = 3 * 4096


def as_store_error(action: str) -> AbstractContextManager[None]:
    """Within it, DuckDB's errors are raised as a StoreError that begins "Cannot <action>"."""
    return translating_errors(StoreError, f"Cannot {action}")


def connection_in(given: Any) -> Any:
    """The DuckDB connection that this is, or that this Ibis backend holds. Otherwise None."""
    if type(given).__module__.startswith("ibis.backends.duckdb"):
        given = getattr(given, "con", None)
    return given if isinstance(given, DuckDBPyConnection) else None


@contextmanager
def connected(
    given: Any,
    for_writing: bool,
    create: bool = False,
    offer_into: bool = True,
    wait: bool = False,
) -> Iterator[Any]:
    """A connection to `given`. A path is opened and closed again; a user's connection stays open.

    create: whether a missing file is created. It is removed again if a failure leaves it empty.
    offer_into: whether a message about writing suggests the option `into`.
    wait: whether another program's lock is given some seconds to go.
    """
    users_connection = connection_in(given)
    if users_connection is not None:
        yield users_connection
        return

    path = _absolute_path(given)
    is_new = _prepare_file(path, create)
    patience = LOCK_WAIT_SECONDS if wait else 0.0
    try:
        connection = _connect_within(patience, path, for_writing, offer_into and for_writing)
    except StoreError as error:
        # If a new file is locked, another program has created it in the meantime.
        if is_new and not isinstance(error, LockedError) and _is_shorter_than(path, _HEADER_BYTES):
            _remove_database(path)
        raise
    try:
        yield connection
    except BaseException:
        if is_new and _has_no_tables(connection):
            connection.close()
            _remove_database(path)
        raise
    finally:
        connection.close()


def is_new_file(given: Any) -> bool:
    """Whether this names a file that is not there. Raises if it could not be created either."""
    if connection_in(given) is not None:
        return False
    path = _absolute_path(given)
    if os.path.lexists(path):
        return False
    folder = os.path.dirname(path)
    if not os.path.isdir(folder):
        raise StoreError(f"The folder of {path!r} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise StoreError(
            f"{path!r} cannot be made. Check its folder's rights, or {WRITE_ELSEWHERE}."
        )
    return True


def _absolute_path(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        raise StoreError(
            "A database is a path, a URL, a DuckDB connection, an Ibis backend or a Spark session, "
            f"not {type(given).__name__}."
        )
    path = os.fsdecode(given)
    if not path.strip() or path.startswith(":memory:"):
        raise StoreError(f"{path!r} names no file. Give a path, or an open connection.")
    # Absolute, so that DuckDB cannot take a prefix such as 'md:' for a remote service.
    return os.path.abspath(os.path.expanduser(path))


# Creating and removing the file.


def _prepare_file(path: str, create: bool) -> bool:
    """Get the path ready to be opened. Returns whether the database there will be a new one."""
    if not create and not os.path.lexists(path):
        raise StoreError(f"There is no database {path!r}. Check the path.")
    is_new = is_new_file(path)
    if create and not os.path.islink(path) and _stays_empty(path):
        # A crash or a full disk left it. It holds nothing, and DuckDB would refuse it.
        os.remove(path)
        is_new = True
    if is_new and not IS_DUCKDB_1:
        _create_in_format_of_duckdb_1(path)
    return is_new


def _stays_empty(path: str) -> bool:
    """Whether this is an empty file, and not one that another writer is just creating."""
    if not _is_shorter_than(path, 1):
        return False
    time.sleep(_CREATION_SECONDS)
    return _is_shorter_than(path, 1)


def _is_shorter_than(path: str, size_in_bytes: int) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) < size_in_bytes


def _create_in_format_of_duckdb_1(path: str) -> None:
    """Dashboards' drivers lag behind, and DuckDB 1 cannot open what DuckDB 2 makes by default."""
    # Under another name, as DuckDB refuses to open one file with two configurations.
    draft = os.path.join(os.path.dirname(path), scratch_name("draft"))
    # If another writer was first or the disk has no links, opening the path still works.
    with suppress(duckdb.Error, OSError):
        try:
            duckdb.connect(draft, config={"storage_compatibility_version": "v1.5.0"}).close()
            os.link(draft, path)
        finally:
            _remove_database(draft)


def _has_no_tables(connection: DuckDBPyConnection) -> bool:
    """False also if the connection is too broken to tell."""
    try:
        tables = connection.execute(
            "SELECT 1 FROM information_schema.tables WHERE table_catalog = current_database()"
        ).fetchall()
    except duckdb.Error:
        return False
    return not tables


def _remove_database(path: str) -> None:
    for file in (path, f"{path}.wal"):
        with suppress(FileNotFoundError):
            os.remove(file)


# Opening it.


def _connect_within(
    seconds: float, path: str, for_writing: bool, offer_into: bool
) -> DuckDBPyConnection:
    """Connect, and try again for so many seconds while another program has the file locked."""
    deadline = time.monotonic() + seconds
    has_said = False
    while True:
        try:
            connection = _connect_to_open_database(path)
            if connection is None:
                connection = _open_file(path, for_writing, offer_into)
            return connection
        except LockedError:
            if time.monotonic() >= deadline:
                raise
        if not has_said:
            say_waiting(f"another program to close {path!r}")
            has_said = True
        time.sleep(_RETRY_SECONDS)


def _connect_to_open_database(path: str) -> DuckDBPyConnection | None:
    """If this program has the database open, a connection that does not open its file again."""
    wanted_file = identity(path)
    if wanted_file not in held_databases():
        return None
    for connection in connections():
        with suppress(duckdb.Error), connection.cursor() as cursor:
            databases = cursor.execute(
                "SELECT database_name, path, readonly, database_name = current_database() "
                "FROM duckdb_databases() WHERE path IS NOT NULL"
            ).fetchall()
            for name, known_path, is_read_only, is_main in databases:
                if identity(known_path) != wanted_file:
                    continue
                if is_main:
                    # DuckDB shares a database that is opened under the path it knows.
                    # A cursor would end when the user closes their connection.
                    return _open_file(known_path, for_writing=not is_read_only, offer_into=False)
                return connection.cursor().execute(f"USE {quote(name)}")
    return None


def _open_file(path: str, for_writing: bool, offer_into: bool) -> DuckDBPyConnection:
    try:
        try:
            connection = duckdb.connect(path, read_only=not for_writing)
        except duckdb.ConnectionException:
            # This process has the file open in the other mode, which only that mode can share.
            connection = duckdb.connect(path, read_only=for_writing)
    except duckdb.Error as error:
        raise _explain_failure(path, first_line(error), offer_into) from error
    # Given a CSV or Parquet file, DuckDB opens an in-memory database with a view of it.
    [(database_path,)] = connection.execute(
        "SELECT path FROM duckdb_databases() WHERE database_name = current_database()"
    ).fetchall()
    if database_path is None:
        connection.close()
        raise _explain_failure(path, "not a valid DuckDB database", offer_into)
    return connection


def _explain_failure(path: str, cause: str, offer_into: bool) -> StoreError:
    """Our error for `cause`, which is DuckDB's message on why it could not open the file."""
    ending = f", or {WRITE_ELSEWHERE}." if offer_into else "."
    # The path itself might have the word "lock" in it.
    mentions_lock = re.search(r"\block", cause.replace(path, ""), re.IGNORECASE)
    if mentions_lock or "another process" in cause:
        return LockedError(
            f"{path!r} is locked: another program has it open. Close it there{ending}", path
        )
    if _reports_newer_file(cause):
        return StoreError(
            f"{path!r} was made by a newer DuckDB, and DuckDB {duckdb.__version__} here is too old "
            f"to open it. Run pip install --upgrade duckdb{ending}"
        )
    if "different configuration" in cause or "file handle conflict" in cause:
        return StoreError(
            f"{path!r} is already open in this program. Pass that connection instead of a path."
        )
    if "not a valid DuckDB database" in cause or "in-memory database" in cause:
        return StoreError(
            f"{path!r} is no DuckDB database. Name a file such as 'results.duckdb', or another "
            "database by its URL, such as sqlite://results.sqlite."
        )
    return StoreError(
        f"Cannot open {path!r}: {cause.rstrip('.')}. Check the path and its rights{ending}"
    )


def _reports_newer_file(cause: str) -> bool:
    versions = re.search(r"version number (\d+).* versions between \d+ and (\d+)", cause)
    if versions is None:
        return False
    file_version, newest_readable = versions.groups()
    return int(file_version) > int(newest_readable)
