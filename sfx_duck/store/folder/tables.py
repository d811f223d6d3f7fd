"""Runs in a folder of Parquet files, which has a subfolder for each table.

    results/spe/0-table.parquet           no rows; gives readers the columns while there is no run
    results/spe/run_first.parquet         the rows of the run 'first'
    results/units_first/0-table.parquet   a table that belongs to one run is this file alone

Comments are kept in the files' metadata, and a file is ours if its comment says that sfx-duck made
it. There are no views, so `run_info` is stored as a table. All reads and changes go through a
journal (`journal.py`), which makes a write whole or absent.
"""

from __future__ import annotations

import datetime
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from sfx_duck.engine.duck import translating_errors
from sfx_duck.engine.queries import Query
from sfx_duck.errors import StoreError
from sfx_duck.sqltext import scratch_name
from sfx_duck.store import DEFAULT_SCHEMA
from sfx_duck.store.column_types import convert_table
from sfx_duck.store.destination import (
    WRITE_ELSEWHERE,
    Destination,
    Purpose,
    RowStream,
    batches_of,
    later_than_all,
)
from sfx_duck.store.folder.journal import JOURNAL_FOLDER, FolderJournal
from sfx_duck.store.format import (
    FORMAT_VERSION,
    LONG_TABLES,
    META,
    RUN_TABLES,
    check_version,
    column_comments_of,
    is_tagged,
    no_rows,
    row_level_comments,
    tagged,
    with_columns_of,
)
from sfx_duck.store.names import slug
from sfx_duck.store.run_info import RUN_INFO, run_info_rows, run_info_view

# The file that every table has. No run's file can get this name.
_BASE_FILE = "0-table.parquet"
# In the journal's folder: when the last write was, so that the next need not read every run.
_LAST_WRITE_FILE = "last-write"
# Some readers open a file twice. With these options, rows of the same shape have the same layout,
# so that a replacement between the two openings does not trip them.
_FIXED_LAYOUT = {"compression": "none", "use_dictionary": False, "write_statistics": False}


@contextmanager
def open_folder(into: Any, purpose: Purpose, schema: str) -> Iterator[Folder]:
    """Open a path as a destination. A write creates the folder, but not its parents.

    Any schema but the usual one is a subfolder.
    """
    root = Path(os.path.abspath(os.path.expanduser(os.fsdecode(into))))
    if schema.lower() in (*LONG_TABLES, RUN_INFO) or schema.lower().startswith(
        ("units_", "weights_")
    ):
        raise StoreError(f"In a folder, {schema!r} is the name of a table. Choose another schema.")
    is_write = purpose in ("check", "write")
    is_new = not root.exists()
    if is_new and not is_write:
        raise StoreError(f"There is no folder {str(root)!r}. Check the path.")
    if not root.parent.is_dir():
        raise StoreError(f"The folder of {str(root)!r} does not exist. Create it first.")
    if is_write and not os.access(root.parent if is_new else root, os.W_OK):
        raise StoreError(
            f"{str(root)!r} cannot be written to. Check its rights, or {WRITE_ELSEWHERE}."
        )
    action = "write" if is_write else purpose
    with translating_errors(StoreError, f"Cannot {action} the run in {str(root)!r}"):
        tables_root = root if schema == DEFAULT_SCHEMA else root / schema
        if purpose == "write":
            tables_root.mkdir(parents=True, exist_ok=True)
        yield Folder(root, tables_root)


class Folder(Destination):
    """A folder of Parquet files as a destination."""

    def __init__(self, root: Path, tables_root: Path) -> None:
        self.address = f"{root}{os.sep}"
        self.label = repr(self.address)
        self._journal = FolderJournal(tables_root)
        self.refresh_catalog()

    def write_lock(self) -> AbstractContextManager[None]:
        return self._journal.write_lock()

    def transaction(self) -> AbstractContextManager[None]:
        return self._journal.transaction()

    # What the folder holds.

    def refresh_catalog(self) -> None:
        self._names = self._journal.tables()
        if self.is_ours("meta"):
            meta = self._read_file("meta", _BASE_FILE)
            if meta is not None:
                check_version(meta["format_version"][0].as_py(), self.label)

    @property
    def names(self) -> Collection[str]:
        return self._names

    def comment_on(self, name: str) -> str:
        return _comment_in(self._read_schema(name, _BASE_FILE))

    # The long tables, which hold the rows of all runs.

    def create_tables(self) -> None:
        for name, table in RUN_TABLES.items():
            stored_schema = self._read_schema(name, _BASE_FILE)
            if stored_schema is None:
                self._write_file(name, _BASE_FILE, no_rows(name))
            elif not set(table.columns).issubset(stored_schema.names):
                self._add_missing_columns(name)
        if RUN_INFO not in self.names:
            self._write_file(RUN_INFO, _BASE_FILE, run_info_rows(no_rows("runs"), no_rows("notes")))
        if "meta" not in self.names:
            self._write_file("meta", _BASE_FILE, META.of([{"format_version": FORMAT_VERSION}]))
        self._names.update([*LONG_TABLES, RUN_INFO])

    def _add_missing_columns(self, name: str) -> None:
        """In every file of the table, since many readers need all to have the same columns."""
        for file in self._parquet_files(name):
            rows = self._read_file(name, file)
            if rows is not None:
                self._write_file(name, file, with_columns_of(RUN_TABLES[name], rows))

    def read_rows(self, name: str, run: str | None) -> pa.Table:
        files = self._parquet_files(name) if run is None else [_run_file(run)]
        pieces = [no_rows(name)]
        for file in files:
            rows = self._read_file(name, file)
            if rows is not None and len(rows) > 0:
                pieces.append(with_columns_of(RUN_TABLES[name], rows))
        return pa.concat_tables(pieces)

    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        """A file that is left with no rows stays, since a reader may have listed it."""
        file = _run_file(run)
        rows_by_table = {name: rows}
        if name == "runs" and self.is_ours(RUN_INFO):
            rows_by_table[RUN_INFO] = run_info_rows(rows, self.read_rows("notes", run))
        # A run leaves `runs` before its other files change, and returns after them. The step by
        # which it leaves must therefore not be cancelled by the later one.
        supersede = name != "runs"
        for table, table_rows in rows_by_table.items():
            self._refuse_users_file(table, file)
            self._write_file(table, file, table_rows, supersede)

    def _refuse_users_file(self, name: str, file: str) -> None:
        schema = self._read_schema(name, file)
        if schema is not None and not is_tagged(_comment_in(schema)):
            raise StoreError(
                f"{self.label} has {name}/{file}, which sfx-duck did not make and will not "
                "touch. Move that away, or choose another run name."
            )

    def remove_leftovers(self, run: str) -> None:
        file = _run_file(run)
        for name in (*RUN_TABLES, RUN_INFO):
            if is_tagged(_comment_in(self._read_schema(name, file))):
                # The earlier step that takes the run out of the lists of runs must stay first.
                self._journal.remove(name, file, supersede=name not in ("runs", RUN_INFO))

    def require_run(self, run: str) -> None:
        if not self.has_rows("runs", run):  # only the advice needs every run's file
            super().require_run(run)

    def claim_write_time(self, clock: datetime.datetime) -> datetime.datetime:
        noted = self._noted_write_time()
        if noted is None:
            write_time = super().claim_write_time(clock)
        else:
            # An earlier release, which notes no time, may have written since.
            newest_file = self._journal.last_modified("runs", ".parquet")
            rows = None if newest_file is None else self._read_file("runs", newest_file)
            in_newest_file = [] if rows is None else rows["written_at"].to_pylist()
            write_time = later_than_all([noted, *in_newest_file], clock)
        self._journal.put(JOURNAL_FOLDER, _LAST_WRITE_FILE).write_text(write_time.isoformat())
        return write_time

    def _noted_write_time(self) -> datetime.datetime | None:
        """None if there is no note, or none that can be read."""
        source = self._journal.open(JOURNAL_FOLDER, _LAST_WRITE_FILE)
        if source is None:
            return None
        with source:
            try:
                return datetime.datetime.fromisoformat(source.read().decode())
            except ValueError:
                return None

    # The row-level tables, which belong to one run.

    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        name = scratch_name("new")
        batches = batches_of(rows)
        column_comments = row_level_comments(batches.schema.names)
        schema = _with_comments(_for_any_reader(batches.schema), comment, column_comments)
        with parquet.ParquetWriter(self._journal.draft_folder / name, schema) as writer:
            for batch in batches:
                writer.write_table(convert_table(pa.Table.from_batches([batch]), schema))
        return name

    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        draft_path = self._journal.draft_folder / draft
        draft_path.rename(self._journal.put(name, _BASE_FILE))
        self._names.add(name)

    def empty(self, name: str) -> None:
        """Its file stays, since readers fail on a pattern that matches none."""
        schema = self._read_schema(name, _BASE_FILE)
        if schema is not None:
            parquet.write_table(schema.empty_table(), self._journal.put(name, _BASE_FILE))

    def drop(self, name: str) -> None:
        self._journal.remove(name, _BASE_FILE)
        self._names.remove(name)

    def stream(self, name: str) -> RowStream:
        source = self._journal.open(name, _BASE_FILE)
        if source is None:
            raise StoreError(f"{self.label} no longer has {name}. Load the run again.")
        parquet_file = parquet.ParquetFile(source)

        def batches() -> Iterator[pa.RecordBatch]:
            with source:
                yield from parquet_file.iter_batches(use_threads=False)

        return RowStream(pa.RecordBatchReader.from_batches(parquet_file.schema_arrow, batches()))

    # Single files of the table `name`.

    def _parquet_files(self, name: str) -> list[str]:
        return [file for file in self._journal.files(name) if file.endswith(".parquet")]

    def _read_schema(self, name: str, file: str) -> pa.Schema | None:
        """None if there is no such file, and a schema without columns if it is not Parquet."""
        source = self._journal.open(name, file)
        if source is None:
            return None
        with source:
            try:
                return parquet.read_schema(source)
            except pa.ArrowInvalid:
                return pa.schema([])

    def _read_file(self, name: str, file: str) -> pa.Table | None:
        """None if there is no such file, or if it is not ours."""
        source = self._journal.open(name, file)
        if source is None:
            return None
        with source:
            try:
                parquet_file = parquet.ParquetFile(source)
            except pa.ArrowInvalid as error:
                raise StoreError(
                    f"{name}/{file} in {self.label} is not a whole Parquet file. Move it away."
                ) from error
            if not is_tagged(_comment_in(parquet_file.schema_arrow)):
                return None
            return parquet_file.read(use_threads=False)

    def _write_file(self, name: str, file: str, rows: pa.Table, supersede: bool = True) -> None:
        """Write a file of a long table or of `run_info`, with that table's comments."""
        if name == RUN_INFO:
            view = run_info_view()
            comment, column_comments = view.comment, view.column_comments
        else:
            comment = LONG_TABLES[name].comment
            column_comments = column_comments_of(LONG_TABLES[name])
        rows = pa.table(rows.columns, schema=_with_comments(rows.schema, comment, column_comments))
        parquet.write_table(rows, self._journal.put(name, file, supersede), **_FIXED_LAYOUT)


def _run_file(run: str) -> str:
    # With a prefix, since readers skip a file whose name begins with an underscore.
    return f"run_{slug(run)}.parquet"


def _comment_in(schema: pa.Schema | None) -> str:
    """The comment on a file with this schema, or "" if it has none or there is no file."""
    if schema is None or schema.metadata is None:
        return ""
    return schema.metadata.get(b"comment", b"").decode()


def _with_comments(
    schema: pa.Schema, comment: str, column_comments: Mapping[str, str]
) -> pa.Schema:
    fields = [field.with_metadata({"comment": column_comments[field.name]}) for field in schema]
    return pa.schema(fields, {"comment": tagged(comment)})


def _for_any_reader(schema: pa.Schema) -> pa.Schema:
    fields = []
    for field in schema:
        # Parquet has no intervals of months and days. The databases keep those as text too.
        if pa.types.is_interval(field.type):
            fields.append(field.with_type(pa.string()))
        else:
            fields.append(_in_microseconds(field))
    return pa.schema(fields)


def _in_microseconds(field: pa.Field) -> pa.Field:
    """Spark refuses a file that has nanoseconds anywhere in it. The databases keep none either."""
    kind = field.type
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return field.with_type(pa.timestamp("us", kind.tz))
    if pa.types.is_time64(kind):
        return field.with_type(pa.time64("us"))
    if pa.types.is_list(kind):
        return field.with_type(pa.list_(_in_microseconds(kind.value_field)))
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_in_microseconds, kind)))
    return field
