"""What every engine must do, and what it knows of the user's table.

An engine runs SQL where the data lives. All SQL given to one is in DuckDB's dialect. To *stage* a
query is to run it once and keep its rows as batches, which can then be scanned many times.
"""

from __future__ import annotations

import functools
import weakref
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from sfx_duck.engine.batch import Batch, BatchFromArrow
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.workers import Workers
from sfx_duck.formula.layout import Layout
from sfx_duck.notes import Notes

TABLE_CHANGED = (
    "The table has changed since the fit, in its rows, their order or the columns that the fit "
    "read, so a row could get the effect or the weights of another. Call fit again."
)
NO_COLUMNS = "The table has no columns."


@dataclass(frozen=True)
class Staging:
    """A query whose rows are to be scanned many times, and how to cut them into batches."""

    sql: str
    layout: Layout  # of the batches
    rows: int  # how many the query gives: an upper bound if they fit one batch, else an estimate
    batch_rows: int  # the most rows in a batch

    @property
    def to_batch(self) -> BatchFromArrow:
        """Turns a piece of the query's result into a `Batch`, on any machine."""
        return functools.partial(Batch.from_arrow, self.layout)

    @property
    def fits_one_batch(self) -> bool:
        return self.rows <= self.batch_rows


@dataclass
class Source:
    """The user's table."""

    sql: str  # a query that gives all of its rows and columns
    description: str  # what a run records of it
    types: dict[str, str] = field(default_factory=dict)  # by column, as DuckDB names them
    notes: list[str] = field(default_factory=list)  # for the user, on how it was read
    ambiguous: frozenset[str] = frozenset()  # lower-cased names that two columns share
    numbered: str | None = None  # `sql` with a column of row positions, if there is a quick way
    copied_from: Any = None  # the Ibis backend or Spark session, where DuckDB holds a copy
    ibis_table: Any = None  # what the user's Ibis expressions refer to
    arrow_table: pa.Table | None = None  # its rows, if they are in memory that is not to change
    collated: frozenset[str] = frozenset()  # text columns that have a collation of their own
    # From a column's name to its levels, for an ordered factor that reaches us as plain text.
    level_order: Callable[[str], list[str]] = field(default=lambda name: [])
    # Makes `types` final for one column. Until then it is a guess where the values decide it.
    settle_type: Callable[[str], None] = field(default=lambda name: None)
    given_sql: str = ""  # `sql` as it was opened, before any filter or temporary copy

    def __post_init__(self) -> None:
        self.given_sql = self.given_sql or self.sql


class Engine(ABC):
    """Runs queries on one source, and owns the temporary tables that they need."""

    name: str
    is_local = False  # whether staged rows are kept on this machine
    source: Source
    workers: Workers
    # Where `write` goes by default: the user's DuckDB connection or Spark session, if any.
    home: Any = None
    # For the user, on columns that were read after the source was opened.
    later_notes: Notes = ()

    @property
    def turn(self) -> AbstractContextManager[Any]:
        """The lock that a thread holds while it uses the engine. Its holder may take it again."""
        return self.workers.turn

    @abstractmethod
    def types(self, sql: str) -> dict[str, str]:
        """A query's columns, with their types as DuckDB names them."""

    @abstractmethod
    def fetch(self, sql: str) -> pa.Table:
        """The whole result of a query that gives few rows."""

    @abstractmethod
    def stream(self, sql: str) -> pa.RecordBatchReader:
        """A result of any size. Hold `turn`, and read it to its end before the next query."""

    @abstractmethod
    def table(self, sql: str) -> Any:
        """A query as a lazy Ibis table on this engine."""

    @abstractmethod
    def make_repeatable(self, keyed: bool) -> None:
        """Make the source give the same rows in every query, by copying it if need be.

        `keyed` says that the rows have a `row_id`. Without one, a row is known only by its
        position, so the order must stay the same too.
        """

    @abstractmethod
    def positioned(self) -> str:
        """The source's query with each row's position added, as the column `sqltext.POSITION`."""

    @abstractmethod
    def stage(self, staging: Staging) -> Rows:
        """Run a query once, and keep its rows for scanning."""

    def stage_and_sum(self, staging: Staging, task: Callable[[Batch], Any]) -> tuple[Rows, Any]:
        """Stage a query, and sum `task` over its batches: as they arrive, if the engine can.

        Only this task is sure to find the column ROW_HASH.
        """
        rows = self.stage(staging)
        return rows, rows.sum(task)

    def stage_beside(
        self, rows: Rows, staging: Staging, task: Callable[[Batch], Any]
    ) -> tuple[Rows, Any] | None:
        """As `stage_and_sum`, for a query of the keys of `rows` and of more columns for them.

        None if the engine cannot put the two side by side. All columns must then be staged again.
        """
        return None

    @abstractmethod
    def store_mapped_rows(
        self, rows: Rows, to_table: Callable[[Batch], pa.Table], schema: pa.Schema
    ) -> str:
        """Store what `to_table` gives for each batch in a temporary table, and return its name."""

    @abstractmethod
    def upload(self, table: pa.Table) -> str:
        """Store these rows in a temporary table, and return its name."""

    @abstractmethod
    def drop(self, name: str) -> None:
        """Free one of `temporaries`."""

    @property
    @abstractmethod
    def temporaries(self) -> list[str]:
        """The names of the temporary tables and views made so far, oldest first."""

    def require(self, columns: Iterable[str]) -> None:  # noqa: B027
        """Make these columns of the source readable. Most engines have them all already."""

    def readable(self, columns: Sequence[str]) -> list[str]:
        """Like `require`, for columns that are only passed on. Returns those that could be read."""
        return list(columns)

    def is_at_hand(self, name: str) -> bool:
        """Whether a column of the source is readable without being fetched from elsewhere."""
        return True

    def identify_rows_by(self, row_id: str) -> None:  # noqa: B027
        """Name the column by which `require` can find the fitted rows again."""

    def with_settings_written_out(self, expression: str) -> str:
        """A user's expression, with what it leaves to the connection's settings written out."""
        return expression

    def time_zone(self) -> str | None:
        """The zone in which a user's expression reads a timestamp, if DuckDB knows its name."""
        return None

    def random_functions(self, sql: str) -> set[str]:
        """The functions in a query that give another value each time, if the engine can tell."""
        return set()

    def hidden_from_ibis(self, sql: str) -> str:
        """The query in a form that Ibis cannot alter when `table` parses and rewrites it."""
        return sql

    @contextmanager
    def tidy_on_failure(self, keep_earlier: bool = True) -> Iterator[None]:
        """Hold the engine's lock for a block, and drop temporary tables if the block fails.

        With `keep_earlier`, the tables that were there before the block stay.
        """
        with self.turn:
            spared = set(self.temporaries) if keep_earlier else set()
            try:
                yield
            except BaseException:
                newest_first = self.temporaries[::-1]
                for name in newest_first:
                    if name not in spared:
                        self.drop(name)
                raise


def ambiguous_names(column_names: Iterable[str]) -> frozenset[str]:
    """The names, in lower case, that two columns share when case is ignored."""
    counts = Counter(name.lower() for name in column_names)
    return frozenset(name for name, count in counts.items() if count > 1)


def keep_alive(needed: object, as_long_as: object) -> None:
    """Keep one object from being collected before another, which takes no new attributes."""
    # A finalizer holds its arguments until the object that it watches is collected.
    finalizer = weakref.finalize(as_long_as, lambda _: None, needed)
    finalizer.atexit = False
