"""PostgreSQL as a destination. Its row-level tables follow the source's columns, in place."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import psycopg
import pyarrow as pa

from sfx_duck.errors import StoreError, listing
from sfx_duck.store.backend.postgres import column_names
from sfx_duck.store.backend.postgres.schema import PostgresSchema
from sfx_duck.store.column_types import without_loss
from sfx_duck.store.destination import WRITE_ELSEWHERE, RowStream
from sfx_duck.store.format import row_level_comments

# How many seconds we try to add a new column of the source, which a write can do without.
SOURCE_COLUMN_PATIENCE = 10.0

# A column is never dropped, since a view or an index may use it.
_UNUSED_COLUMN = "NULL: the latest write had no such column."


class Postgres(PostgresSchema):
    """A schema of a PostgreSQL database, with the tables that have the user's own columns."""

    def make_room(self, row_level_columns: Mapping[str, pa.Schema]) -> None:
        super().make_room(row_level_columns)
        for name, schema in row_level_columns.items():
            missing = self._missing_columns(name, schema)
            if not missing:
                continue
            add_columns = functools.partial(self._add_row_level_columns, name, schema)
            if any(column.startswith("sfx_") for column in missing):
                self.locks.alter(add_columns, self.qualified(name))
            else:
                self.locks.try_to_alter(add_columns, self.qualified(name), SOURCE_COLUMN_PATIENCE)

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        rows = self.drafts.pop(draft)
        with self._explaining_width(name, rows.num_columns):
            stored_rows = rows.rename_columns(self._stored_names(name, rows.column_names))
            column_comments = _row_level_comments(rows.column_names, stored_rows.column_names)
            if name in self.names:
                self.empty(name)
                stored_rows = self._fitted_to_table(name, stored_rows)
                self._mark_unused_columns(name, column_comments)
            else:
                self._warn_of_renaming(name, column_comments)
                self.create_as_ours(name, stored_rows.schema, comment, column_comments)
            self.insert_in_chunks(name, stored_rows)

    def drop(self, name: str) -> None:
        super().drop(name)
        del self._column_comments[name]

    def stream(self, name: str) -> RowStream:
        """With the columns that were written, under their own names."""
        table = self.ibis_table(name)
        columns = {}
        for column, comment in self._column_comments[name].items():
            if comment != _UNUSED_COLUMN:
                columns[column] = column_names.own_name(column, comment)
        batches = self.read(table.select(*columns))
        own_names = list(columns.values())
        schema = batches.schema.empty_table().rename_columns(own_names).schema
        renamed = (batch.rename_columns(own_names) for batch in batches)
        return RowStream(pa.RecordBatchReader.from_batches(schema, renamed))

    def _stored_names(self, name: str, columns: list[str]) -> list[str]:
        """What these columns are called in a table, which need not exist yet."""
        present = self._column_comments.get(name, {})
        names = column_names.stored_names(columns)
        for index, column in enumerate(columns):
            cut_name = column_names.name_when_cut(column)
            if cut_name in present and cut_name not in names:
                names[index] = cut_name
        return names

    def _missing_columns(self, name: str, schema: pa.Schema) -> list[str]:
        present = self._column_comments[name]
        return [each for each in self._stored_names(name, schema.names) if each not in present]

    def _add_row_level_columns(self, name: str, schema: pa.Schema) -> None:
        names = self._stored_names(name, schema.names)
        missing = self._missing_columns(name, schema)
        comments = _row_level_comments(schema.names, names)
        with self._explaining_width(name, len(schema)):
            for column, field in zip(names, schema, strict=True):
                if column in missing:
                    # Unused until a write has filled it, and this one may yet fail.
                    stored_field = pa.field(column, self.stored_type(field.type))
                    self.add_column(name, stored_field, _UNUSED_COLUMN)
        self._warn_of_renaming(name, {column: comments[column] for column in missing})

    def _fitted_to_table(self, name: str, rows: pa.Table) -> pa.Table:
        """The rows, in the columns and types of an existing table. A type changes if it must."""
        stored_schema = self.stored_schema(self.schema_of(name))
        columns = {}
        for field in self.stored_schema(rows.schema):
            if field.name not in stored_schema.names:
                continue
            column = rows[field.name]
            stored_type = stored_schema.field(field.name).type
            if field.type != stored_type:
                converted = without_loss(column, stored_type)
                if converted is None:
                    self._change_type(name, field)
                else:
                    column = converted
            columns[field.name] = column
        left_out = [column for column in rows.column_names if column not in columns]
        if left_out:
            self.warnings += (
                f"The source's new {listing(left_out)} could not be added to "
                f"{self.qualified(name)} while a reader kept a transaction open. The other columns "
                "are written, and the next write tries again.",
            )
        return pa.table(columns)

    def _change_type(self, name: str, field: pa.Field) -> None:
        """Of a column of the emptied table. Its readers wait from here until the write ends."""
        table, column = self.qualified(name), self.quoted(field.name)
        sql_type = self.column_definition(field).removeprefix(column)
        sql = f"ALTER TABLE {table} ALTER COLUMN {column} TYPE {sql_type} USING NULL"
        try:
            self.locks.alter(functools.partial(self.execute, sql), table)
        except psycopg.errors.FeatureNotSupported as error:
            raise StoreError(
                f"The source's {field.name!r} has changed its type to{sql_type}, and {table} "
                "cannot follow, since a view uses that column. Cast it back in the source, or drop "
                "the view. The stored run is as it was."
            ) from error

    def _mark_unused_columns(self, name: str, written: Mapping[str, str]) -> None:
        """`written` has the comment of each column that gets values."""
        changes = {}
        for column, comment in self._column_comments[name].items():
            if column in written and comment == _UNUSED_COLUMN:
                changes[column] = written[column]
            # A column without a comment is one that the user added.
            elif column not in written and comment not in ("", _UNUSED_COLUMN):
                changes[column] = _UNUSED_COLUMN
        self._comment_on_columns(name, changes)

    def _warn_of_renaming(self, name: str, column_comments: Mapping[str, str]) -> None:
        renamed = []
        for column, comment in column_comments.items():
            if column_names.own_name(column, comment) != column:
                renamed.append(column)
        if renamed:
            self.warnings += (
                f"PostgreSQL reserves some names, such as xmin, and allows "
                f"{column_names.MOST_NAME_BYTES} bytes. So {self.qualified(name)} has "
                f"{listing(renamed)}. Their comments, and sfx.load, give the source's names.",
            )

    @contextmanager
    def _explaining_width(self, name: str, column_count: int) -> Iterator[None]:
        try:
            yield
        except (psycopg.errors.TooManyColumns, psycopg.errors.ProgramLimitExceeded) as error:
            raise StoreError(
                f"{self.qualified(name)} would have {column_count:,} columns, which is too wide "
                "for PostgreSQL: it allows 1,600, and rows of 8 kB, or about 1,000 numbers "
                f"({error.diag.message_primary}). Give row_id, which leaves out the source's "
                f"other columns, store the weights of fewer draws, or {WRITE_ELSEWHERE}."
            ) from error


def _row_level_comments(own_names: list[str], stored_names: list[str]) -> dict[str, str]:
    """The comment on each column, by its stored name."""
    comments = row_level_comments(stored_names)
    for own_name, stored_name in zip(own_names, stored_names, strict=True):
        if stored_name != own_name:
            comments[stored_name] = column_names.renamed_comment(own_name)
    return comments
