"""Runs in any Ibis backend that keeps tables and has no module of its own here.

Ibis offers neither transactions nor comments. So only the order of a write's steps makes a run
whole or absent. And the comments, which also say that a table is ours, are rows of an extra table
`comments`, where a NULL column name stands for the table itself.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import ibis
import pandas as pd
import pyarrow as pa
from sqlglot import exp

from sfx_duck.errors import StoreError
from sfx_duck.store.backend.tables import BackendTables
from sfx_duck.store.destination import WRITE_ELSEWHERE
from sfx_duck.store.format import SCHEMA
from sfx_duck.store.run_info import RUN_INFO

_COMMENTS_TABLE = "comments"
_COMMENTS_SCHEMA = pa.schema(
    [("table_name", pa.string()), ("column_name", pa.string()), ("comment", pa.string())]
)


class AnyBackend(BackendTables):
    """A destination that relies on nothing but what Ibis offers for every backend."""

    def __init__(self, backend: Any) -> None:
        if not hasattr(backend, "insert"):
            raise StoreError(
                f"Ibis cannot add rows to a table of {backend.name}: {WRITE_ELSEWHERE}."
            )
        # What SQL calls a schema, Ibis calls a database.
        self.schema = SCHEMA if hasattr(backend, "create_database") else None
        super().__init__(backend)

    def execute(self, sql: str) -> None:
        self.backend.raw_sql(sql)
        # Some drivers have begun a transaction, which Ibis leaves open.
        driver_connection = getattr(self.backend, "con", None)
        commit = getattr(driver_connection, "commit", None)
        if commit is not None:
            commit()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            with super().transaction():
                yield
        except BaseException:
            # Nothing rolls back unfinished tables. The failure that left them is the one to report.
            with suppress(Exception):
                self.carry_out_drops()
            raise

    def stored_type(self, arrow_type: pa.DataType) -> pa.DataType:
        stored_type = super().stored_type(arrow_type)
        # Many backends have no type for a time of day.
        return pa.string() if pa.types.is_time(stored_type) else stored_type

    def _has_schema(self) -> bool:
        return self.schema is None or self.schema in self.backend.list_databases()

    def find_tables(self) -> dict[str, str]:
        names = self._list_tables()
        table_comments = dict.fromkeys(names, "")
        if _COMMENTS_TABLE not in names:
            return table_comments
        for name, comments in self._read_comments().items():
            if name not in names or name == RUN_INFO:
                continue
            # With a column that we never recorded, it is a user's table under a name we once used.
            if all(column in comments for column in self.schema_of(name).names):
                table_comments[name] = comments.get(None, "")
        return table_comments

    def _list_tables(self) -> list[str]:
        """The names of the tables where ours go, without a prefix."""
        if not self._has_schema():
            return []
        prefix = self.real_name("")
        real_names = self.backend.list_tables(database=self.schema)
        return [name.removeprefix(prefix) for name in real_names if name.startswith(prefix)]

    def create_tables(self) -> None:
        if not self._has_schema():
            self.backend.create_database(self.schema)
        if _COMMENTS_TABLE not in self.names:
            self._create_empty(_COMMENTS_TABLE, _COMMENTS_SCHEMA)
        super().create_tables()

    def _create_empty(self, name: str, schema: pa.Schema) -> None:
        self.backend.create_table(
            self.real_name(name), schema=ibis.schema(schema), database=self.schema
        )

    # An object's comments are recorded before it is created. In the other order, a failure between
    # the two would leave an object that does not count as ours.

    def create_table(
        self, name: str, schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        self._delete_comments(name)
        self._add_comments(name, {None: comment, **column_comments})
        self._create_empty(name, schema)
        if name == "charts" and self.backend.name in ("mysql", "singlestoredb"):
            # Their TEXT ends at 64 kB, which a chart with its data can exceed.
            self.execute(f"ALTER TABLE {self.qualified(name)} MODIFY spec LONGTEXT")

    def add_column(self, name: str, field: pa.Field, comment: str) -> None:
        self._add_comments(name, {field.name: comment})
        self.execute(f"ALTER TABLE {self.qualified(name)} ADD {self.column_definition(field)}")

    def create_view(
        self, name: str, sql: str, comment: str, column_comments: Mapping[str, str]
    ) -> None:
        self._delete_comments(name)
        self._add_comments(name, {None: comment, **column_comments})
        self.execute(f"CREATE VIEW {self.qualified(name)} AS {sql}")

    def insert(self, name: str, rows: pa.Table) -> None:
        # Uploaded under plain names, since some drivers read a % in a name as a parameter.
        plain_names = {column: f"c{index}" for index, column in enumerate(rows.column_names)}
        rows = rows.rename_columns(list(plain_names.values()))
        # Many backends go through pandas, whose own types would turn a NULL into NaN.
        frame = pd.DataFrame(rows.to_pydict(), dtype=object)
        uploaded = ibis.memtable(frame, schema=ibis.schema(rows.schema))
        # Ibis takes {new name: old name}, so this restores the real names.
        uploaded = uploaded.rename(plain_names)
        self.backend.insert(self.real_name(name), uploaded, database=self.schema)

    def drop_now(self, name: str) -> None:
        super().drop_now(name)
        self._delete_comments(name)

    # The table `comments`.

    def _read_comments(self) -> dict[str, dict[str | None, str]]:
        """All recorded comments, by table and then by column."""
        if self.schema_of(_COMMENTS_TABLE).names != _COMMENTS_SCHEMA.names:
            raise StoreError(
                f"{self.label} has {self.qualified(_COMMENTS_TABLE)}, which sfx-duck did not make "
                f"and will not touch. Rename that, or {WRITE_ELSEWHERE}."
            )
        comments: dict[str, dict[str | None, str]] = defaultdict(dict)
        for row in self.select(_COMMENTS_TABLE).read_all().to_pylist():
            comments[row["table_name"]][row["column_name"]] = row["comment"]
        return comments

    def _add_comments(self, name: str, comments: Mapping[Any, str]) -> None:
        """Record comments by column. The key None is the table's own."""
        rows = [
            {"table_name": name, "column_name": column, "comment": comment}
            for column, comment in comments.items()
        ]
        self.insert(_COMMENTS_TABLE, pa.Table.from_pylist(rows, _COMMENTS_SCHEMA))

    def _delete_comments(self, name: str) -> None:
        name_literal = exp.convert(name).sql(self.backend.dialect)
        self.execute(
            f"DELETE FROM {self.qualified(_COMMENTS_TABLE)} "
            f"WHERE {self.quoted('table_name')} = {name_literal}"
        )
