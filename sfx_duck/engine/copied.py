"""The engine for data where we cannot compute, such as a table in PostgreSQL or a warehouse.

It streams the columns that are needed, and only those, into a private DuckDB database. The copy
that a fit is made from fixes the rows. Columns that are needed later are matched to those rows
(matching.py), so the other system's table may go on changing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from sfx_duck.engine.base import Source
from sfx_duck.engine.duck import embedded
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.matching import Matched, match_rows
from sfx_duck.engine.remote import RemoteTable
from sfx_duck.engine.workers import Workers
from sfx_duck.errors import DataError, SfxError, counted, first_line, listing
from sfx_duck.notes import Note, warning
from sfx_duck.sqltext import quote, scratch_name

_USE_ROW_ID = "With row_id=, each row is found by its key."


class CopiedEngine(DuckEngine):
    """DuckDB on a copy of a `remote` table. `kind` is what messages call that.

    The source has all of the remote table's columns, but each is NULL until it has been copied.
    """

    def __init__(self, remote: RemoteTable, kind: str, workers: Workers) -> None:
        super().__init__(embedded(workers.threads), workers)
        self.remote = remote
        self._kind = kind
        self._copy_table: str | None = None
        self._copied_columns: list[str] = []
        self._has_fixed_rows = False
        self._row_id: str | None = None
        self._left_out: set[str] = set()  # columns that could not be read
        self._incomplete: set[str] = set()  # columns that were copied when some rows were lost

        # Queries name a view, so that those made earlier outlast the table behind it.
        self._view = scratch_name("view")
        note = f"The columns needed were copied from the {kind} into embedded DuckDB."
        self.source = Source(f"SELECT * FROM {self._view}", kind, notes=[note])
        self.source.settle_type = self._settle_type
        self._adopt_remote_types()
        # DuckDB renames one of two columns whose names differ only in letter case.
        self._remote_names = dict(zip(self.source.types, remote.schema.names, strict=True))

    def keep_rows(self, condition: Any) -> bool:
        """Narrow the remote table before anything is copied, and say whether a row is left."""
        assert self._copy_table is None
        with self._remote_errors():
            self.remote.keep_rows(condition)
            return not self.remote.is_empty()

    def make_repeatable(self, keyed: bool) -> None:
        """The next copy fixes the rows. Any so far answered questions on a few columns only."""
        self._copied_columns = []
        self._has_fixed_rows = True

    def identify_rows_by(self, row_id: str) -> None:
        self._row_id = row_id

    def is_at_hand(self, name: str) -> bool:
        return name in self._copied_columns

    def require(self, columns: Iterable[str]) -> None:
        names = list(dict.fromkeys(columns))
        with self.turn:
            incomplete = [name for name in names if name in self._incomplete]
            if incomplete:
                raise _rows_not_found(incomplete)
            self._copy(names, is_required=True)

    def readable(self, columns: Sequence[str]) -> list[str]:
        with self.turn:
            wanted = [name for name in columns if name not in self._left_out]
            try:
                self._copy(wanted)
            except DataError:
                # If the table itself is out of reach, this raises, and no column is to blame.
                self._try_reading(self._key())
                new_columns = [name for name in wanted if not self.is_at_hand(name)]
                self._copy([name for name in new_columns if self._make_readable(name)])
            return [name for name in columns if self.is_at_hand(name)]

    # The copy.

    def _copy(self, columns: Sequence[str], is_required: bool = False) -> None:
        added = [name for name in columns if not self.is_at_hand(name)]
        if not added:
            return
        for name in added:
            self._settle_type(name)
        if self._has_fixed_rows and self._copied_columns:
            new_table = self._matched_copy(added, is_required)
        else:
            new_table = self._download(self._copied_columns + added)
        # The copy must outlive an analysis that fails after asking for it.
        self.temporaries.remove(new_table)
        earlier_table, self._copy_table = self._copy_table, new_table
        self._copied_columns += added
        self._define_view()
        if earlier_table is not None:
            self.execute(f"DROP TABLE {earlier_table}")

    def _matched_copy(self, added: list[str], is_required: bool) -> str:
        """Make a table of the copy's rows with more columns, and return its name."""
        assert self._copy_table is not None
        key = self._key()
        later = self._download(key + added)
        try:
            matched = match_rows(self, self._copy_table, later, key, self._copied_columns, added)
        finally:
            self.drop(later)
        is_keyed = key == [self._row_id]
        # Rows that were updated are no random few, so no statistic may leave them out.
        if matched.lost_rows and not is_keyed:
            if is_required:
                self.drop(matched.table)
                raise _rows_not_found(added)
            self._incomplete.update(added)
        self.later_notes += _matching_warnings(matched, added, is_keyed)
        return matched.table

    def _key(self) -> list[str]:
        """The columns by which a row of the copy is found in the remote table."""
        if self._row_id is not None and self.is_at_hand(self._row_id):
            # A row_id repeats in a table of stacked imputations.
            ((is_unique,),) = self._fetch_tuples(
                f"SELECT count(DISTINCT {quote(self._row_id)}) = count(*) FROM {self._copy_table}"
            )
            if is_unique:
                return [self._row_id]
        return list(self._copied_columns)

    def _define_view(self) -> None:
        items = []
        for name, column_type in self.source.types.items():
            if self.is_at_hand(name):
                items.append(quote(name))
            else:
                items.append(f"CAST(NULL AS {column_type}) AS {quote(name)}")
        rows = f"FROM {self._copy_table}" if self._copy_table else "LIMIT 0"
        self.execute(
            f"CREATE OR REPLACE TEMP VIEW {self._view} AS SELECT {', '.join(items)} {rows}"
        )

    # Types.

    def _settle_type(self, name: str) -> None:
        if name not in self._remote_names:
            return  # it stands for the columns of several imputations
        with self.turn, self._remote_errors():
            if not self.remote.settle_type(self._remote_names[name]):
                return
            self._adopt_remote_types()
        if self.source.types[name] == "VARCHAR":
            self.later_notes += (Note(f"{name!r} is read as text: no number holds its digits."),)

    def _adopt_remote_types(self) -> None:
        empty_table = self.upload(self.remote.schema.empty_table())
        self.source.types.update(self.types(f"SELECT * FROM {empty_table}"))
        self.drop(empty_table)
        self._define_view()

    def _make_readable(self, name: str) -> bool:
        """Whether a column can be read, if only as text. A note says what became of it."""
        try:
            self._settle_type(name)
            self._try_reading([name])
        except DataError as error:
            cause = first_line(error.__cause__ or error)
        else:
            return True
        is_readable = self._make_text(name)
        if is_readable:
            self.later_notes += (Note(f"{name!r} is text in tables of rows: {cause}"),)
        else:
            self._left_out.add(name)
            self.later_notes += (Note(f"{name!r} is left out of tables of rows: {cause}"),)
        return is_readable

    def _make_text(self, name: str) -> bool:
        """Turn a column to text, and say whether that can be read."""
        if not self.remote.turn_to_text(self._remote_names[name]):
            return False
        self._adopt_remote_types()
        try:
            self._try_reading([name])
        except DataError:
            return False
        return True

    # Reading.

    def _try_reading(self, columns: Sequence[str]) -> None:
        """Read all rows of these columns, only to raise if that fails."""
        with self._remote_errors():
            for _ in self.remote.read([self._remote_names[name] for name in columns]):
                pass

    def _download(self, columns: Sequence[str]) -> str:
        """Copy these columns into a new table, and return its name."""
        # DuckDB reports a failure in the middle of the stream as its own, so note the real one.
        stream_errors: list[BaseException] = []

        def renamed_batches(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
            try:
                for batch in reader:
                    yield batch.rename_columns(columns)
            except (Exception, KeyboardInterrupt) as error:
                stream_errors.append(error)
                raise

        with self._remote_errors():
            reader = self.remote.read([self._remote_names[name] for name in columns])
            schema = pa.schema(zip(columns, reader.schema.types, strict=True))
            try:
                return self.upload(
                    pa.RecordBatchReader.from_batches(schema, renamed_batches(reader))
                )
            except DataError:
                if stream_errors:
                    raise stream_errors[0] from None
                raise

    @contextmanager
    def _remote_errors(self) -> Iterator[None]:
        try:
            yield
        except SfxError:
            raise
        except Exception as error:  # each backend's driver has its own classes of error
            raise DataError(f"Cannot read the {self._kind}: {first_line(error)}") from error


def _rows_not_found(columns: list[str]) -> DataError:
    return DataError(
        "The table has changed since the fit: some fitted rows were updated or deleted, "
        f"so {listing(columns)} cannot be read for them. Call fit again. {_USE_ROW_ID}"
    )


def _matching_warnings(matched: Matched, added: list[str], is_keyed: bool) -> tuple[Note, ...]:
    opening = f"The table changed between the fit and the reading of {listing(added, 4)}."
    advice = "" if is_keyed else f" {_USE_ROW_ID}"
    warnings = []
    if matched.lost_rows:
        fate = "deleted" if is_keyed else "updated or deleted"
        warnings.append(
            warning(
                f"{opening} Those values are missing in {counted(matched.lost_rows, 'fitted row')} "
                f"that had been {fate}.{advice}"
            )
        )
    if matched.doubtful_rows:
        warnings.append(
            warning(
                f"{opening} In {counted(matched.doubtful_rows, 'fitted row')}, those values may "
                f"belong to a new row that looks the same.{advice}"
            )
        )
    return tuple(warnings)
