"""Write and remove a run's row-level tables: its units, and its weight columns.

Each table is first filled under a scratch name, as a *draft*, because its query may read the very
table that it replaces. *Publishing* then makes the draft's rows those of `<prefix>_<run>`.

Users build views, grants and indexes on these tables, so one goes only when its run is dropped.
If another fit replaces the run and has no such rows yet, the table is emptied. `runs` then no
longer names it, and it is recognised by its comment, which names the run.
"""

from __future__ import annotations

import dataclasses
import mmap
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext, suppress

import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.engine.queries import Query
from sfx_duck.store.destination import Destination
from sfx_duck.store.format import tagged
from sfx_duck.store.names import RunObjects, WeightTables, free_stem, slug
from sfx_duck.store.plan import WritePlan
from sfx_duck.tables.findings import Findings

# By the prefix of the table's name.
_COMMENTS = {
    "units": "Each row's effect and groups in run {!r}.",
    "weights": "Each row's weight in every draw of run {!r}.",
    "weightrows": "Each row's resampling unit in run {!r}.",
    "multipliers": "Each resampling unit's multipliers in run {!r}.",
}
_UNIT_PREFIXES = ("units",)
_WEIGHT_PREFIXES = ("weights", "weightrows", "multipliers")


class RowTables:
    """The row-level tables of one write. `old` has the names that the stored run records.

    As a context manager, it drops unpublished drafts.
    """

    def __init__(self, destination: Destination, run: str, old: RunObjects) -> None:
        self._destination = destination
        self._run = run
        self._old = old
        # Both are by prefix.
        self._rows: dict[str, Query | pa.Table] = {}
        self._drafts: dict[str, str] = {}
        self._draws_in_view = 0  # stays 0 unless the weight columns are to be a view

    def __enter__(self) -> RowTables:
        return self

    def __exit__(self, *_: object) -> None:
        for draft in self._drafts.values():
            # The failure that left the draft here is the one to report.
            with suppress(Exception):
                if self._destination.is_ours(draft):
                    self._destination.drop(draft)

    # Before the write lock is taken.

    def add_units(self, analyses: Sequence[Findings]) -> None:
        """Take the table of each row's effect and groups, if an analysis has one."""
        for findings in analyses:
            if findings.units is not None:
                self._add("units", findings.units)

    def add_weights(self, findings: Findings) -> None:
        """Take the weight columns: as two small tables if a view can multiply them out."""
        if findings.weights is None:
            return
        weights = findings.weights()
        if weights.multipliers is None or not self._destination.has_views:
            self._add("weights", weights.multiplied_out())
        else:
            self._draws_in_view = len(weights.multipliers)
            self._add("weightrows", weights.rows)
            self._add("multipliers", weights.multipliers_by_psu())

    def _add(self, prefix: str, rows: Query | pa.Table) -> None:
        if isinstance(rows, Query) and not self._destination.runs_queries:
            rows = _read_to_disk(rows)
        self._rows[prefix] = rows

    def refilled_columns(self) -> dict[str, pa.Schema]:
        """By name, the columns that each existing table will have to take, where they are known."""
        columns = {}
        for prefix, rows in self._rows.items():
            if isinstance(rows, pa.Table):
                for name in self._existing([prefix]):
                    columns[name] = rows.schema
        return columns

    # Under the lock.

    def draft(self) -> None:
        """Fill a draft for each table that was added."""
        for prefix, rows in self._rows.items():
            # Another thread's statement on the query's connection would end its stream of rows.
            source_lock = rows.engine.turn if isinstance(rows, Query) else nullcontext()
            with source_lock:
                self._drafts[prefix] = self._destination.create_draft(rows, self._comment(prefix))

    def publish(self, plan: WritePlan) -> RunObjects:
        """Put the drafts in place of the rows that they outdate. Returns the run's new names."""
        objects = self._old
        writes_units = any(ANALYSES[record.analysis].has_units for record in plan.written)
        if plan.is_new_fit or writes_units:
            objects = dataclasses.replace(objects, units_table=self._publish(_UNIT_PREFIXES))
        if plan.is_new_fit or self._has_draft(_WEIGHT_PREFIXES):
            objects = dataclasses.replace(objects, weights_table=self._publish(_WEIGHT_PREFIXES))
        return objects

    def drop_all(self) -> None:
        """Drop the run's row-level tables."""
        for name in self._existing(tuple(_COMMENTS)):
            self._destination.drop(name)

    def _comment(self, prefix: str) -> str:
        return _COMMENTS[prefix].format(self._run)

    def _has_draft(self, prefixes: Sequence[str]) -> bool:
        return any(prefix in self._drafts for prefix in prefixes)

    def _publish(self, prefixes: Sequence[str]) -> str | None:
        """Publish the drafts with these prefixes, under names that all end alike.

        Returns the name with the first prefix. Without a draft, the tables are emptied instead.
        """
        existing = self._existing(prefixes)
        if not self._has_draft(prefixes):
            for name in existing:
                self._destination.empty(name)
            return None

        stem = self._stem(prefixes, existing)
        main_name = f"{prefixes[0]}_{stem}"
        drafted = {f"{prefix}_{stem}": prefix for prefix in prefixes if prefix in self._drafts}
        for name in existing:
            # Such as the tables behind a view of weights, which plain columns now replace.
            if name != main_name and name not in drafted:
                self._destination.drop(name)
        for name, prefix in drafted.items():
            self._destination.publish_draft(self._drafts[prefix], name, self._comment(prefix))
        if main_name not in drafted:
            self._destination.create_weights_view(
                WeightTables.named_after(main_name), self._draws_in_view, self._comment("weights")
            )
        return main_name

    def _stem(self, prefixes: Sequence[str], existing: Sequence[str]) -> str:
        """That of the run's existing tables, unless one of the names is another's by now."""
        taken = set(self._destination.names).difference(existing)
        if existing:
            _, _, stem = existing[0].partition("_")
            if not any(f"{prefix}_{stem}" in taken for prefix in prefixes):
                return stem
        return free_stem(self._run, prefixes, taken)

    def _existing(self, prefixes: Sequence[str]) -> list[str]:
        """The run's tables and views with these prefixes, recorded or not, in that order."""
        recorded = [self._old.units_table]
        if self._old.weights_table is not None:
            recorded += WeightTables.named_after(self._old.weights_table)
        names = []
        for prefix in prefixes:
            for name in sorted(self._destination.names):
                if name in recorded and name.startswith(f"{prefix}_"):
                    is_of_run = self._destination.is_ours(name)
                elif name.startswith(f"{prefix}_{slug(self._run)}"):
                    is_of_run = self._destination.comment_on(name) == tagged(self._comment(prefix))
                else:
                    is_of_run = False
                if is_of_run:
                    names.append(name)
        return names


def _read_to_disk(rows: Query) -> pa.Table:
    """The query's rows, mapped from a temporary file so that they need not fit in memory."""
    with tempfile.TemporaryFile() as file, rows.engine.turn:
        batches = rows.engine.stream(rows.sql)
        with pa.ipc.new_stream(file, batches.schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return pa.ipc.open_stream(pa.py_buffer(mapped)).read_all()
