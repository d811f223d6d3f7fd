"""A plugin for dbt-duckdb that adds the macros to every model.

A profile loads it with `plugins: [{module: sfx_duck.plugin.dbt}]`.
"""

from __future__ import annotations

from dbt.adapters.duckdb.plugins import BasePlugin
from dbt.adapters.events.logging import AdapterLogger
from duckdb import DuckDBPyConnection

from sfx_duck.plugin.macros import add_functions


class Plugin(BasePlugin):
    """dbt finds this class by its name."""

    def configure_connection(self, conn: DuckDBPyConnection) -> None:
        """Add the Python functions once for the database, so that its models share their fits."""
        self._macros_sql = add_functions(conn, warn=_log_warning)

    def configure_cursor(self, cursor: DuckDBPyConnection) -> None:
        """Add the macros to each model's cursor, which sees no other cursor's temporary macros."""
        cursor.execute(self._macros_sql)


def _log_warning(warning: str) -> None:
    # As an argument, since dbt would take braces in the message for places to fill.
    AdapterLogger("sfx_duck").warning("{}", warning)
