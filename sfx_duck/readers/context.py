"""The state of one call of `open_file`, which every step of reading receives."""

from __future__ import annotations

import contextlib
import importlib
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from sfx_duck.errors import DataError
from sfx_duck.readers.options import ReadOptions
from sfx_duck.sqltext import scratch_name

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa


@dataclass
class ReadContext:
    """What to read and how, the notes for the user so far, and temporary tables and files.

    Make temporary tables and files through its methods, so that `clean_up` can remove them.
    """

    connection: duckdb.DuckDBPyConnection
    path: Path  # As the user gave it, made absolute: a file, a glob or a folder.
    options: ReadOptions
    files: list[Path] = field(default_factory=list)  # The files that hold the rows, in order.
    format: str = ""  # A key of FORMATS, once it is known.
    is_archive: bool = False  # If so, `files` are scratch copies of a zip archive's members.
    notes: list[str] = field(default_factory=list)
    # The final query with a POSITION column, set by a reader that gets row numbers for free.
    numbered_query: str | None = None
    _tables: list[str] = field(default_factory=list)
    _scratch_folder: tempfile.TemporaryDirectory[str] | None = None

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        """Run a query and return all its rows."""
        return self.connection.execute(query).fetchall()

    def create_table(self, query: str) -> str:
        """Store the rows of a query in a temporary table, and return its name."""
        table = scratch_name("file")
        self.connection.execute(f"CREATE TEMP TABLE {table} AS {query}")
        self._tables.append(table)
        return table

    def append_rows(self, table: str, rows: pa.Table) -> str:
        """Add Arrow rows to `table`, or to a new table if `table` is "". Return its name."""
        view = scratch_name("rows")
        self.connection.register(view, rows)
        try:
            if not table:
                return self.create_table(f"FROM {view}")
            self.connection.execute(f"INSERT INTO {table} BY NAME FROM {view}")
            return table
        finally:
            self.connection.unregister(view)

    def count_rows(self, table: str, condition: str = "true") -> int:
        """The number of rows that meet an SQL condition."""
        return self.aggregate(table, [f"count(*) FILTER ({condition})"])[0]

    def aggregate(self, table: str, aggregates: list[str]) -> tuple[Any, ...]:
        """The value of each SQL aggregate over the table.

        They share one query, because on a wide table one costs as much as all of them.
        """
        if not aggregates:
            return ()
        return self.fetch(f"SELECT {', '.join(aggregates)} FROM {table}")[0]

    def drop_table(self, table: str) -> None:
        """Drop a table that `create_table` made."""
        self._tables.remove(table)
        self.connection.execute(f"DROP TABLE {table}")

    def scratch_path(self) -> Path:
        """An unused path for a file or a folder, which lasts until `clean_up`."""
        if self._scratch_folder is None:
            self._scratch_folder = tempfile.TemporaryDirectory(prefix="sfx_")
        return Path(self._scratch_folder.name, scratch_name("copy"))

    def clean_up(self, final_query: str) -> None:
        """Remove the scratch files, and every table that the final query does not read."""
        import duckdb

        unused_tables = [table for table in self._tables if table not in final_query]
        for table in unused_tables:
            # An aborted transaction refuses the statement, and drops the table by itself.
            with contextlib.suppress(duckdb.Error):
                self.drop_table(table)
        if self._scratch_folder is not None:
            self._scratch_folder.cleanup()


def import_extra(module: str, extra: str, file: Path) -> ModuleType:
    """Import an optional dependency that `file` needs, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"Reading {file.name!r} needs the {extra} extra: pip install 'sfx-duck[{extra}]'."
        ) from error
