"""Stored runs: one protocol for writing and reading them, and a module for each destination.

A *run* is one or more analyses of the same fit, stored under a name. A *destination* is a place
that holds runs: a DuckDB file, a folder of Parquet files, Spark's catalog or another database.

Start with `format.py` for what is stored, `write.py` and `read.py` for the steps, and
`destination.py` for what each place must provide. This module picks the destination that fits a
user's `into`. The command imports it at start-up, so it imports no numerical library itself.
"""

from __future__ import annotations

import os
import pkgutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from sfx_duck.errors import StoreError
from sfx_duck.options.storage import SCHEMA_OPTION
from sfx_duck.passwords import is_connection_text, is_url

if TYPE_CHECKING:
    from sfx_duck.engine.base import Engine
    from sfx_duck.store.destination import Destination, Purpose

DEFAULT_SCHEMA = "sfx"
# Ibis backends whose tables end with the program, so that a run written there would be lost.
_IN_MEMORY_BACKENDS = ("polars", "datafusion")


class InSchema(NamedTuple):
    """A destination, and the schema of it that holds the runs."""

    database: Any
    schema: str


class DestinationKind(NamedTuple):
    """How to recognise one kind of destination, and what opens it."""

    opener: str  # "module:function" within this package; imported only when it is needed
    accepts: Callable[[Any], bool]


def _ibis_backend_name(into: Any) -> str | None:
    """Such as "postgres", or None if `into` is no Ibis backend. This does not import Ibis."""
    if any(base.__module__ == "ibis.backends" for base in type(into).__mro__):
        return getattr(into, "name", None)
    return None


def _is_folder(into: Any) -> bool:
    if not isinstance(into, str | os.PathLike):
        return False
    path = os.path.expanduser(os.fsdecode(into))
    if os.path.isdir(path):
        return True
    # The first release took 'results/' for the DuckDB file 'results'. Such a file stays one.
    return path.endswith(("/", os.sep)) and not os.path.isfile(os.path.abspath(path))


def _is_spark(into: Any) -> bool:
    return type(into).__name__ == "SparkSession" or _ibis_backend_name(into) == "pyspark"


def _is_postgres(into: Any) -> bool:
    return _ibis_backend_name(into) == "postgres"


def _is_sqlite(into: Any) -> bool:
    return _ibis_backend_name(into) == "sqlite"


def _is_other_backend(into: Any) -> bool:
    return _ibis_backend_name(into) not in (None, "duckdb")


# The first kind that accepts `into` is used. DuckDB takes the rest, and explains what it refuses.
DESTINATIONS = [
    DestinationKind("backend.connecting:open_url", is_url),
    DestinationKind("folder.tables:open_folder", _is_folder),
    DestinationKind("spark:open_catalog", _is_spark),
    DestinationKind("backend.postgres.database:Postgres.open", _is_postgres),
    DestinationKind("backend.sqlite:SQLite.open", _is_sqlite),
    DestinationKind("backend.generic:AnyBackend.open", _is_other_backend),
    DestinationKind("duck.database:open_database", lambda into: True),
]


def check_not_connection_text(into: Any) -> None:
    """Raise StoreError, without repeating it, for text that must not become a file's name."""
    if is_url(into) or not isinstance(into, str | os.PathLike):
        return
    if is_connection_text(os.fsdecode(into)):
        raise StoreError(
            "That looks like a connection string or a mistyped URL, so it is not shown here. "
            "Write a database's URL as text, like postgres://user:password@host:5432/shop, or pass "
            "an Ibis backend. If it is a file's name, begin it with ./ and leave any password out."
        )


def in_schema(into: Any, schema: str | None) -> Any:
    """What opens this schema of a destination. With None, the destination as it is."""
    if schema is None:
        return into
    database = into.database if isinstance(into, InSchema) else into
    return InSchema(database, SCHEMA_OPTION.checked(schema))


@contextmanager
def open_destination(into: Any, purpose: Purpose) -> Iterator[Destination]:
    """Open a path, URL, connection, Ibis backend or Spark session, or a schema of one.

    Within the `with` block, the destination's own failures are raised as StoreError.
    """
    database, schema = into if isinstance(into, InSchema) else (into, DEFAULT_SCHEMA)
    with open_schema(database, purpose, schema) as destination:
        destination.address = InSchema(destination.address, schema)
        if schema != DEFAULT_SCHEMA:
            destination.label += f" (schema {schema!r})"
        yield destination
    other_schema = destination.connections_schema
    is_chosen = isinstance(into, InSchema)
    if not is_chosen and purpose != "check" and other_schema not in (None, DEFAULT_SCHEMA):
        warnings.warn(
            f"The connection names the schema {other_schema!r}, which serves only to find your "
            f"tables. Runs are in the schema {DEFAULT_SCHEMA!r}. Give the option schema to choose "
            "another, or to confirm that one.",
            stacklevel=1,
        )


def open_schema(
    database: Any, purpose: Purpose, schema: str
) -> AbstractContextManager[Destination]:
    """Call the opener of the first kind of destination that accepts `database`."""
    check_not_connection_text(database)
    kind = next(kind for kind in DESTINATIONS if kind.accepts(database))
    opener = pkgutil.resolve_name(f"{__name__}.{kind.opener}")
    return opener(database, purpose, schema)


def home_of(engine: Engine) -> Any:
    """Where a run goes by default: the database that its data is in, or None."""
    origin = engine.source.copied_from
    if origin is not None and _ibis_backend_name(origin) not in _IN_MEMORY_BACKENDS:
        return origin
    if engine.name != "duckdb" or engine.home is None:
        return engine.home
    from sfx_duck.store.duck.attached import home_of_query

    return home_of_query(engine.home, engine.source.given_sql)
