"""What a place must provide in order to hold runs.

`write.py` and `read.py` decide the order of the steps, and a `Destination` carries each one out.
Two kinds of table occur. A *long table* (`spe`, `runs`, ...) holds all runs' rows. A *row-level
table* (`units_<run>`, ...) belongs to one run. It is first filled under a scratch name, as a
*draft*, and is published only when it is complete.

An object is *ours* if its comment says that sfx-duck made it. Nothing else is ever changed.
"""

from __future__ import annotations

import datetime
import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from sfx_duck.engine.duck import arrow_view, with_types
from sfx_duck.engine.queries import Query
from sfx_duck.errors import StoreError, listing, suggestion
from sfx_duck.passwords import without_passwords
from sfx_duck.store.format import is_tagged, no_rows
from sfx_duck.store.names import WeightTables
from sfx_duck.store.parts import PartSelection, is_in_parts
from sfx_duck.tables.run_record import RunRecord

# Why a destination is opened. "check" refuses what "write" would, but leaves nothing behind.
Purpose = Literal["read", "check", "write", "drop"]

# The advice that ends many of the destinations' messages.
WRITE_ELSEWHERE = "write to another database with the option into"


class LockedError(StoreError):
    """Another program holds the file `path`, and did not let go in time."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


class RowStream(NamedTuple):
    """The rows of a row-level table, batch by batch."""

    batches: pa.RecordBatchReader
    duckdb_types: Mapping[str, str] | None = None  # by column, where they are known


class ScoringInputs(NamedTuple):
    """What a run's scoring macro is built from."""

    record: RunRecord  # gives the effect as SQL
    populations: pa.Table  # the run's rows of `scoring`: each population's thresholds


def say_waiting(what: str) -> None:
    """Tell whoever watches the program, or reads its log, why nothing happens."""
    print(f"sfx-duck: waiting for {without_passwords(what)}", file=sys.stderr, flush=True)


def replaced_table_warning(table: str, outdated_columns: Collection[str]) -> str:
    """For a destination that can neither remove a column nor change its type."""
    return (
        f"{table} was made anew, since the new rows lack {listing(outdated_columns)} or have "
        "another type there. Restore any grants and indexes on it."
    )


def later_than_all(
    earlier_writes: Iterable[datetime.datetime], clock: datetime.datetime
) -> datetime.datetime:
    """`clock`, or a moment after the last write if the clock is coarse or was set back."""
    moment = datetime.timedelta(microseconds=1)
    return max([clock, *(written_at + moment for written_at in earlier_writes)])


def batches_of(rows: Query | pa.Table) -> pa.RecordBatchReader:
    """A reader of rows that may be in memory, or still in their database."""
    if isinstance(rows, pa.Table):
        return rows.to_reader()
    return rows.engine.stream(rows.sql)


class Destination(ABC):
    """A place that holds runs. Table names are given without a schema or a prefix."""

    label: str  # how a message names it
    address: Any  # what `store.open_destination` takes to open it again
    # Whether it is the user's own connection, so that a query on it outlives our use of it.
    stays_open = False
    # Whether it can keep the weight columns as a view. If so, it has `create_weights_view`.
    has_views = False
    # Whether a draft can be filled by a query in place. If not, its rows are read beforehand.
    runs_queries = False
    # What to tell the user once a run is written.
    warnings: tuple[str, ...] = ()
    # A schema that the URL or the connection names. It does not decide where runs go.
    connections_schema: str | None = None

    # What every destination implements.

    @property
    @abstractmethod
    def names(self) -> Collection[str]:
        """The names of all tables and views in the place where ours go, the user's included."""

    @abstractmethod
    def refresh_catalog(self) -> None:
        """Look up again which tables exist. Raise StoreError if their format is too new."""

    @abstractmethod
    def comment_on(self, name: str) -> str:
        """The comment on a table or view, or "" if it has none."""

    @abstractmethod
    def create_tables(self) -> None:
        """Create the long tables that are missing, and the columns that an older release lacked."""

    @abstractmethod
    def read_rows(self, name: str, run: str | None) -> pa.Table:
        """One run's rows of a long table or, with None, all runs'.

        They come in the order written, and with the columns of this release.
        """

    @abstractmethod
    def overwrite_rows(self, name: str, run: str, rows: pa.Table) -> None:
        """Make these the run's only rows in a long table."""

    @abstractmethod
    def create_draft(self, rows: Query | pa.Table, comment: str) -> str:
        """Fill a row-level table under a scratch name, and return that name.

        The real name cannot be used yet, since the query may read the table that it replaces.
        """

    @abstractmethod
    def publish_draft(self, draft: str, name: str, comment: str) -> None:
        """Make the draft's rows those of the table `name`, which is free or is ours.

        An existing table keeps the grants, indexes and views that users have put on it.
        """

    @abstractmethod
    def empty(self, name: str) -> None:
        """Remove all rows of a row-level table of ours. A view is left as it is."""

    @abstractmethod
    def drop(self, name: str) -> None:
        """Remove a row-level table or view of ours."""

    # Defaults, which a destination overrides where it can do more or do it faster.

    def write_lock(self) -> AbstractContextManager[None]:
        """Keeps other writers out while it is held."""
        return nullcontext()

    def make_room(self, row_level_columns: Mapping[str, pa.Schema]) -> None:  # noqa: B027
        """Before a write, make the changes of definition that would block readers during it.

        `row_level_columns` has the columns that existing row-level tables are about to get.
        """

    def transaction(self) -> AbstractContextManager[None]:
        """Makes the changes within it take effect together or not at all, where that can be."""
        return nullcontext()

    def real_name(self, name: str) -> str:
        """What a table is called in the destination, which may add a prefix."""
        return name

    def query_in_place(self, name: str) -> Query | None:
        """A query of a row-level table, or None if none of our engines runs in the destination."""
        return None

    def stream(self, name: str) -> RowStream:
        """A row-level table's rows. Read them to the end before using the destination again.

        A destination without `query_in_place` must override this.
        """
        query = self.query_in_place(name)
        assert query is not None
        duckdb_types = query.engine.types(query.sql)
        return RowStream(query.engine.stream(query.sql), duckdb_types)

    def has_rows(self, name: str, run: str) -> bool:
        """Whether a long table has any row of the run."""
        return len(self.read_rows(name, run)) > 0

    def replace_rows(
        self, name: str, run: str, parts: PartSelection, rows: pa.Table | None
    ) -> None:
        """In a long table, remove the run's rows that belong to `parts`, and add `rows`."""
        import pyarrow.compute as pc  # slow to import, and not every command needs it

        added = no_rows(name) if rows is None else rows
        if parts is None:
            if len(added) > 0 or self.has_rows(name, run):
                self.overwrite_rows(name, run, added)
            return
        stored = self.read_rows(name, run)
        kept = stored.filter(pc.invert(is_in_parts(stored, parts)))
        if len(added) > 0 or len(kept) < len(stored):
            self.overwrite_rows(name, run, pa.concat_tables([kept, added]))

    def update_rows(
        self, name: str, run: str, parts: PartSelection, values: Mapping[str, str | None]
    ) -> None:
        """In a long table, set columns of text in the run's rows that belong to `parts`."""
        import pyarrow.compute as pc

        stored = self.read_rows(name, run)
        is_selected = pa.repeat(True, len(stored)) if parts is None else is_in_parts(stored, parts)
        updated = stored
        for column, value in values.items():
            new_column = pc.if_else(is_selected, pa.scalar(value, pa.string()), stored[column])
            updated = updated.set_column(stored.column_names.index(column), column, new_column)
        columns = list(values)
        if not updated.select(columns).equals(stored.select(columns)):
            self.overwrite_rows(name, run, updated)

    def last_writes(self) -> dict[str, datetime.datetime]:
        """When each run was last written to, oldest first."""
        records = self.read_rows("runs", None).sort_by("written_at").to_pydict()
        # A run has a row for each analysis, and the dictionary keeps its last.
        written_at = dict(zip(records["run"], records["written_at"], strict=True))
        oldest_first = sorted(written_at, key=written_at.__getitem__)
        return {run: written_at[run] for run in oldest_first}

    def claim_write_time(self, clock: datetime.datetime) -> datetime.datetime:
        """The time to record for the write in progress, given what the clock says."""
        return later_than_all(self.last_writes().values(), clock)

    def remove_leftovers(self, run: str) -> None:  # noqa: B027
        """Remove what remains of a run after all its rows have gone, such as empty files."""

    def create_weights_view(self, tables: WeightTables, draws: int, comment: str) -> None:
        """Create or replace the view that multiplies the rows' weights by each draw's."""
        raise NotImplementedError

    def replace_macro(
        self, run: str, old_name: str | None, scoring: ScoringInputs | None
    ) -> str | None:
        """Drop the run's scoring macro, and create a new one if there is `scoring`.

        Returns the new macro's name, or None if there is none. Only DuckDB has macros.
        """
        return None

    def refresh_views(self, changed_tables: Collection[str]) -> None:  # noqa: B027
        """Bring our views up to date after the rows of these long tables have changed."""

    # Helpers that are built on the methods above.

    def is_ours(self, name: str | None) -> bool:
        """Whether a table or view of this name exists, and sfx-duck made it."""
        return name is not None and name in self.names and is_tagged(self.comment_on(name))

    def read_records(self, run: str | None) -> list[RunRecord]:
        """One run's rows of `runs` or, with None, all runs'."""
        return [RunRecord.from_row(row) for row in self.read_rows("runs", run).to_pylist()]

    def require_run(self, run: str) -> None:
        """Raise StoreError, with the nearest name, if there is no such run."""
        known_runs = self.last_writes()
        if run not in known_runs:
            advice = suggestion(run, known_runs) if known_runs else "It holds no runs at all."
            raise StoreError(f"There is no run {run!r} in {self.label}. {advice}")

    def copy_to_duckdb(self, name: str, connection: Any, target: str) -> None:
        """Copy a row-level table to the table `target` of a DuckDB connection, replacing that."""
        batches, duckdb_types = self.stream(name)
        # The first, empty batch creates the table even if there are no rows.
        statement = f"CREATE OR REPLACE TABLE {target} AS"
        # Batch by batch: DuckDB would pull from another thread, which some drivers forbid.
        for batch in itertools.chain([batches.schema.empty_table()], batches):
            with arrow_view(connection, pa.table(batch)) as view:
                select = with_types(view, duckdb_types) if duckdb_types else f"SELECT * FROM {view}"
                connection.execute(f"{statement} {select}")
            statement = f"INSERT INTO {target}"
