"""A plugin for dbt-duckdb that adds the macros to every model.

A profile loads it with `plugins: [{module: sfx_duck.plugin.dbt}]`. With
`config: {schema: "{target_schema}_sfx"}`, each target's runs go to a schema of its own.
"""

from __future__ import annotations

from typing import Any

from dbt.adapters.duckdb.plugins import BasePlugin
from dbt.adapters.events.logging import AdapterLogger
from duckdb import DuckDBPyConnection

from sfx_duck.plugin.macros import add_functions


class Plugin(BasePlugin):
    """dbt finds this class by its name."""

    def initialize(self, plugin_config: dict[str, Any]) -> None:
        """Take the plugin's settings from the profile."""
        self._schema = plugin_config.get("schema")

    def update_connection_config(self, creds: Any, config: dict[str, Any]) -> None:
        """dbt calls this before it connects, and only here tells a plugin about the target."""
        if self._schema is not None:
            self._schema = str(self._schema).replace("{target_schema}", creds.schema)

    def configure_connection(self, conn: DuckDBPyConnection) -> None:
        """Add the Python functions once for the database, so that its models share their fits."""
        self._macros_sql = add_functions(conn, warn=_log_warning, schema=self._schema)

    def configure_cursor(self, cursor: DuckDBPyConnection) -> None:
        """Add the macros to each model's cursor, which sees no other cursor's temporary macros."""
        cursor.execute(self._macros_sql)


def _log_warning(warning: str) -> None:
    # As an argument, since dbt would take braces in the message for places to fill.
    AdapterLogger("sfx_duck").warning("{}", warning)
