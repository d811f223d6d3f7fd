"""Connect to the database that a URL names. Its password goes to the driver and nowhere else."""

from __future__ import annotations

import os
import re
import urllib.parse
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import metadata
from typing import Any

from sfx_duck.errors import SfxError, StoreError, first_line, suggestion
from sfx_duck.passwords import (
    has_ambiguous_password,
    is_url,
    without_login_secrets,
    without_passwords,
)
from sfx_duck.store import check_not_connection_text, open_schema
from sfx_duck.store.backend.postgres.statements import without_preparing
from sfx_duck.store.destination import Destination, Purpose
from sfx_duck.store.duck.connecting import is_new_file

# Ibis's own extra for PostgreSQL has the slow, pure Python driver.
_OUR_EXTRAS = {"postgres": "sfx-duck[postgres]", "pyspark": "sfx-duck[spark]"}


def _ibis_backends() -> list[str]:
    """The names of the backends that Ibis knows, found without importing it."""
    return sorted(metadata.entry_points(group="ibis.backends").names)


def _scheme(url: str) -> str:
    """The URL's scheme, spelt as Ibis names the backend."""
    return url.partition("://")[0].lower().replace("postgresql", "postgres")


def _names_a_file(given: str) -> bool:
    return is_url(given) and _scheme(given) in ("duckdb", "sqlite")


def is_database_url(given: str) -> bool:
    """Whether this is a URL that Ibis can connect to, unlike that of a remote file."""
    return is_url(given) and _scheme(given) in _ibis_backends()


def path_in(given: str) -> str:
    """The file that a URL of DuckDB or SQLite names. Anything else is left as it is."""
    if not _names_a_file(given):
        return given
    after_scheme = given.partition("://")[2]
    return after_scheme.partition("?")[0]


def without_duckdb_scheme(given: str) -> str:
    """The file that a URL of DuckDB names. Anything else is left as it is."""
    if is_url(given) and _scheme(given) == "duckdb":
        return path_in(given)
    return given


def _schema_in(url: str) -> str | None:
    """The schema of .../database/schema, of ?schema=..., or of PostgreSQL's search_path."""
    if _names_a_file(url):
        return None
    parts = urllib.parse.urlsplit(url)
    options = urllib.parse.unquote_plus(parts.query)
    if named := re.search(r"(?:schema|search_path)=([^&\s]+)", options):
        return named[1]
    _database, _, schema = parts.path.strip("/").partition("/")
    return urllib.parse.unquote(schema) or None


@contextmanager
def open_url(url: str, purpose: Purpose, schema: str) -> Iterator[Destination]:
    """Open the destination at a URL, and disconnect from it afterwards."""
    is_write = purpose in ("check", "write")
    if _names_a_file(url):
        check_not_connection_text(path_in(url))
    would_create_file = _names_a_file(url) and is_write and is_new_file(path_in(url))
    # A check must not create a SQLite file. Opened as a path, a new file gets a stand-in.
    if _scheme(url) == "duckdb" or (would_create_file and purpose == "check"):
        with open_schema(path_in(url), purpose, schema) as destination:
            yield destination
        return
    with (
        backend_at(url, create=is_write) as backend,
        open_schema(backend, purpose, schema) as destination,
    ):
        # The connection is ours and ends here, so later reads must go by the URL again.
        destination.label = without_login_secrets(url)
        destination.address = url
        destination.stays_open = False
        destination.connections_schema = _schema_in(url)
        yield destination


@contextmanager
def backend_at(url: str, create: bool = False) -> Iterator[Any]:
    """An Ibis backend for the URL. Our errors within the block lose the URL's password.

    create: whether the URL may name a file that does not exist yet.
    """
    _check_url(url, create)
    backend = _connect(url)
    is_postgres = backend.name == "postgres"
    try:
        with without_preparing(backend.con) if is_postgres else nullcontext():
            yield backend
    except SfxError as error:
        safe_message = without_passwords(str(error), url)
        if safe_message != str(error):
            raise type(error)(safe_message) from None
        raise
    finally:
        # A program has one Spark session, which may well be in other use.
        if _scheme(url) != "pyspark":
            with suppress(Exception):
                backend.disconnect()


def _check_url(url: str, create: bool) -> None:
    if not is_database_url(url):
        scheme = _scheme(url)
        raise StoreError(
            f"Ibis has no backend {scheme!r}. {suggestion(scheme, _ibis_backends())} "
            "A folder or a DuckDB file must be a local path."
        )
    if has_ambiguous_password(url):
        raise StoreError(
            "It is unclear where the password in this URL ends. In a password or an option, "
            "write / as %2F, ? as %3F, # as %23, @ as %40, and brackets as %5B and %5D."
        )
    if _names_a_file(url):
        check_not_connection_text(path_in(url))
        path = path_in(url)
        if path in ("", ":memory:"):
            raise StoreError(f"{url!r} names no file. Name one, as in sqlite://results.sqlite.")
        if not create and not os.path.lexists(path):
            raise StoreError(f"There is no database {path!r}. Check the path.")


def _connect(url: str) -> Any:
    import ibis

    try:
        return ibis.connect(url)
    except ImportError:
        package = _OUR_EXTRAS.get(_scheme(url), f"ibis-framework[{_scheme(url)}]")
        cause = f"its driver is missing. Run: pip install '{package}'"
    except Exception as error:  # each backend's driver has errors of its own
        cause = without_passwords(first_line(error), url)
    # Raised outside the handler, so that no traceback shows the driver's message and its password.
    raise StoreError(f"Cannot connect to {without_login_secrets(url)}: {cause}")
