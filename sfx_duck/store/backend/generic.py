"""Runs in any Ibis backend that keeps tables and has no module of its own here.

Ibis offers neither transactions nor comments. So only the order of a write's steps makes a run
whole or absent. And the comments, which also say that a table is ours, are rows of an extra table
`comments`, where a NULL column name stands for the table itself.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import ibis
import pandas as pd
import pyarrow as pa
from sqlglot import exp

from sfx_duck.engine.queries import Query
from sfx_duck.errors import StoreError
from sfx_duck.sqltext import scratch_name
from sfx_duck.store.backend.tables import BackendTables
from sfx_duck.store.destination import WRITE_ELSEWHERE, replaced_table_warning
from sfx_duck.store.format import RUN_KEY, row_level_comments, tagged
from sfx_duck.store.names import slug
from sfx_duck.store.run_info import RUN_INFO
from sfx_duck.store.views import View

_CANNOT_REPLACE_VIEWS = ("mssql", "sqlite")
_COMMENTS_TABLE = "comments"
_COMMENTS_SCHEMA = pa.schema(
    [("table_name", pa.string()), ("column_name", pa.string()), ("comment", pa.string())]
)


class AnyBackend(BackendTables):
    """A destination that relies on nothing but what Ibis offers for every backend."""

    def __init__(self, backend: Any, schema: str) -> None:
        if not hasattr(backend, "insert"):
            raise StoreError(
                f"Ibis cannot add rows to a table of {backend.name}: {WRITE_ELSEWHERE}."
            )
        # What SQL calls a schema, Ibis calls a database.
        self.has_schemas = hasattr(backend, "create_database")
        super().__init__(backend, schema)

    def execute(self, sql: str) -> None:
        self.backend.raw_sql(sql)
        # Some drivers have begun a transaction, which Ibis leaves open.
        driver_connection = getattr(self.backend, "con", None)
        commit = getattr(driver_connection, "commit", None)
        if commit is not None:
            commit()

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
            if name not in names:
                continue
            # With a column that we never recorded, it is a user's table under a name we once used.
            if name == RUN_INFO or all(column in comments for column in self.schema_of(name).names):
                table_comments[name] = comments.get(None, "")
        return table_comments

    def _list_tables(self) -> list[str]:
        """The names of the tables where ours go, without a prefix."""
        if not self._has_schema():
            return []
        prefix = self.prefix
        real_names = self.backend.list_tables(database=self.schema)
        return [name.removeprefix(prefix) for name in real_names if name.startswith(prefix)]

    def create_tables(self) -> None:
        if not self._has_schema():
            self.backend.create_database(self.schema)
            if not self._has_schema():
                raise StoreError(
                    f"Ibis did not create the schema {self.schema!r} in {self.label} under that "
                    "very name. Create it yourself, or choose a name in lower case."
                )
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

    def write_view(self, name: str, view: View) -> None:
        self._delete_comments(name)
        self._add_comments(name, {None: tagged(view.comment), **view.column_comments})
        verb = "CREATE"
        if name in self.names and self.backend.name in _CANNOT_REPLACE_VIEWS:
            self.execute(f"DROP VIEW {self.qualified(name)}")
        elif name in self.names:
            verb = "CREATE OR REPLACE"
        self.execute(f"{verb} VIEW {self.qualified(name)} AS {view.sql_in(self.backend.dialect)}")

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

    # Some backends accept a statement and do nothing. So the rows are counted after each.

    def delete_rows(self, name: str, run_key: str | None) -> None:
        super().delete_rows(name, run_key)
        self._require_count(name, run_key, 0, "delete")

    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        super().overwrite_rows(name, run, rows)
        self._require_count(name, slug(run), len(rows), "add")

    def _count(self, name: str, run_key: str | None = None) -> int:
        table = self.ibis_table(name)
        if run_key is not None:
            table = table.filter(table[RUN_KEY] == run_key)
        return int(self.backend.execute(table.count()))

    def _require_count(self, name: str, run_key: str | None, expected: int, action: str) -> None:
        found = self._count(name, run_key)
        if found != expected:
            raise StoreError(
                f"{self.backend.name} did not {action} the run's rows in {self.qualified(name)}, "
                f"and gave no error: there are {found:,} in place of {expected:,}. "
                f"Choose a new run name, or {WRITE_ELSEWHERE}."
            )

    # The row-level tables. With no transaction to undo a failed upload, a draft is a real table.

    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        assert isinstance(rows, pa.Table)
        name = scratch_name("new")
        self.create_row_level(name, rows.schema, comment)
        try:
            self.insert_in_chunks(name, rows)
            self._require_count(name, None, len(rows), "add")
        except BaseException:
            # The failure that left the draft here is the one to report.
            with suppress(Exception):
                self.drop(name)
            raise
        return name

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        schema = self.schema_of(draft)
        if name in self.names:
            self._clear_for(name, schema)
        if name not in self.names:
            self.create_row_level(name, schema, comment)
        self.backend.insert(self.real_name(name), self.ibis_table(draft), database=self.schema)
        self._require_count(name, None, self._count(draft), "add")
        self.drop(draft)

    def _clear_for(self, name: str, schema: pa.Schema) -> None:
        """Empty a table, and add the columns that it lacks. Backends share no other change."""
        present = self.schema_of(name)
        outdated = [field.name for field in present if field not in list(schema)]
        if outdated:
            self.drop(name)
            self.warnings += (replaced_table_warning(self.qualified(name), outdated),)
            return
        self.empty(name)
        comments = row_level_comments(schema.names)
        for field in schema:
            if field.name not in present.names:
                self.add_column(name, field, comments[field.name])

    def drop(self, name: str) -> None:
        super().drop(name)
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
