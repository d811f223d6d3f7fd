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
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

from sfx_duck.store.urls import is_url

if TYPE_CHECKING:
    from sfx_duck.engine.base import Engine
    from sfx_duck.store.destination import Destination, Purpose

# Ibis backends whose tables end with the program, so that a run written there would be lost.
_IN_MEMORY_BACKENDS = ("polars", "datafusion")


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
    DestinationKind("backend.postgres:Postgres.open", _is_postgres),
    DestinationKind("backend.sqlite:SQLite.open", _is_sqlite),
    DestinationKind("backend.generic:AnyBackend.open", _is_other_backend),
    DestinationKind("duck.database:open_database", lambda into: True),
]


def open_destination(into: Any, purpose: Purpose) -> AbstractContextManager[Destination]:
    """Open a path, URL, connection, Ibis backend or Spark session as a destination.

    Within the `with` block, the destination's own failures are raised as StoreError.
    """
    kind = next(kind for kind in DESTINATIONS if kind.accepts(into))
    opener = pkgutil.resolve_name(f"{__name__}.{kind.opener}")
    return opener(into, purpose)


def home_of(engine: Engine) -> Any:
    """Where a run goes by default: the database that its data is in, or None."""
    origin = engine.source.copied_from
    if origin is None or _ibis_backend_name(origin) in _IN_MEMORY_BACKENDS:
        return engine.home
    return origin
