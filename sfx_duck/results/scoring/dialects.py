"""What a backend's SQL has and lacks. A dialect goes by the name of its backend in Ibis."""

from __future__ import annotations

import functools
from importlib import metadata

import ibis
from ibis.common.exceptions import IbisError

from sfx_duck.errors import DataError, OptionError, first_line, suggestion

_SYNONYMS = {"postgresql": "postgres", "spark": "pyspark", "tsql": "mssql"}
_WITHOUT_SQL = ("polars",)
_WRITTEN_AS_SPARK = ("pyspark", "databricks")


class UntranslatableError(Exception):
    """An operation has no counterpart that gives DuckDB's values. The message names it."""


def checked_dialect(given: str) -> str:
    """The name that Ibis has for a dialect."""
    name = _SYNONYMS.get(given.lower(), given.lower())
    known = sorted(metadata.entry_points(group="ibis.backends").names - set(_WITHOUT_SQL))
    if name not in known:
        raise OptionError(f"There is no dialect {given!r}. {suggestion(given, known)}")
    if name in _WRITTEN_AS_SPARK:
        try:
            ibis.pyspark  # noqa: B018  # Ibis writes Spark's SQL only once that backend is loaded
        except ImportError:
            raise OptionError(
                f"To write SQL for {given}, run: pip install 'sfx-duck[spark]'"
            ) from None
    return name


def dialect_of(table: ibis.Table) -> str:
    """That of the table's backend. A table that has none yet counts as DuckDB's."""
    try:
        name = ibis.get_backend(table).name
    except IbisError:
        return "duckdb"
    if name in _WITHOUT_SQL:
        raise DataError(f"Cannot score on {name}, which has no SQL. Pass ibis.memtable(rows).")
    return name


def compiled(table: ibis.Table, dialect: str) -> str:
    """The table's query."""
    try:
        return str(ibis.to_sql(table, dialect=dialect))
    except (IbisError, NotImplementedError) as error:
        raise cannot_express(dialect, first_line(error)) from error


def cannot_express(dialect: str, cause: str) -> DataError:
    return DataError(
        f"Cannot score this run on {dialect}: {cause.rstrip('.')}. Compute that as a column of "
        "both tables and fit again, or score in DuckDB with the run's macro."
    )


@functools.cache
def has_nan(dialect: str) -> bool:
    """Whether its doubles can be NaN. SQLite, for one, makes that NULL."""
    table = ibis.table({"x": "float64"}, name="probe")
    try:
        compiled(table.select(table.x.isnan()), dialect)
    except DataError:
        return False
    return True
