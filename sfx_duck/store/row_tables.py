"""Write and remove a run's row-level tables: its units, and its weight columns.

Each table is first filled under a scratch name, as a *draft*, because its query may read the very
table that it replaces. *Publishing* then drops the old table, and names the draft
`<prefix>_<run>`.
"""

from __future__ import annotations

import dataclasses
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
_WEIGHT_PREFIXES = ("weights", "weightrows", "multipliers")


class RowTables:
    """The row-level tables of one write. As a context manager, it drops unpublished drafts."""

    def __init__(self, destination: Destination, run: str) -> None:
        self._destination = destination
        self._run = run
        self._drafts: dict[str, str] = {}  # scratch names, by prefix
        self._draws_in_view = 0  # stays 0 unless the weight columns are to be a view

    def __enter__(self) -> RowTables:
        return self

    def __exit__(self, *_: object) -> None:
        for draft in self._drafts.values():
            # The failure that left the draft here is the one to report.
            with suppress(Exception):
                self._drop_if_ours(draft)

    def draft_units(self, analyses: Sequence[Findings]) -> None:
        """Draft the table of each row's effect and groups, if an analysis has one."""
        for findings in analyses:
            if findings.units is not None:
                self._draft("units", findings.units)

    def draft_weights(self, findings: Findings) -> None:
        """Draft the weight columns: in two small tables if a view can multiply them out."""
        if findings.weights is None:
            return
        weights = findings.weights()
        if weights.multipliers is None or not self._destination.has_views:
            self._draft("weights", weights.multiplied_out())
        else:
            self._draws_in_view = len(weights.multipliers)
            self._draft("weightrows", weights.rows)
            self._draft("multipliers", weights.multipliers_by_psu())

    def publish(self, plan: WritePlan, old: RunObjects) -> RunObjects:
        """Put the drafts in place of the tables that they outdate. Returns the run's new names."""
        objects = old
        writes_units = any(ANALYSES[record.analysis].has_units for record in plan.written)
        if plan.is_new_fit or writes_units:
            self._drop_if_ours(old.units_table)
            objects = dataclasses.replace(objects, units_table=self._publish_drafts(["units"]))
        if plan.is_new_fit or self._has_draft(_WEIGHT_PREFIXES):
            self._drop_weights(old.weights_table)
            objects = dataclasses.replace(objects, weights_table=self._publish_weights())
        return objects

    def drop_all(self, objects: RunObjects) -> None:
        """Drop the run's row-level tables."""
        self._drop_if_ours(objects.units_table)
        self._drop_weights(objects.weights_table)

    def _comment(self, prefix: str) -> str:
        return _COMMENTS[prefix].format(self._run)

    def _draft(self, prefix: str, rows: Query | pa.Table) -> None:
        # Another thread's statement on the query's connection would end its stream of rows.
        source_lock = rows.engine.turn if isinstance(rows, Query) else nullcontext()
        with source_lock:
            self._drafts[prefix] = self._destination.create_draft(rows, self._comment(prefix))

    def _has_draft(self, prefixes: Sequence[str]) -> bool:
        return any(prefix in self._drafts for prefix in prefixes)

    def _publish_weights(self) -> str | None:
        name = self._publish_drafts(_WEIGHT_PREFIXES)
        if name is not None and self._draws_in_view > 0:
            self._destination.create_weights_view(
                WeightTables.named_after(name), self._draws_in_view, self._comment("weights")
            )
        return name

    def _publish_drafts(self, prefixes: Sequence[str]) -> str | None:
        """Name the drafts with these prefixes, all with the same ending.

        Returns the name with the first prefix, or None if there is no such draft.
        """
        if not self._has_draft(prefixes):
            return None
        for prefix in prefixes:
            self._drop_orphan(prefix)
        stem = free_stem(self._run, prefixes, taken=self._destination.names)
        for prefix in prefixes:
            if prefix in self._drafts:
                self._destination.publish_draft(
                    self._drafts[prefix], f"{prefix}_{stem}", self._comment(prefix)
                )
        return f"{prefixes[0]}_{stem}"

    def _drop_orphan(self, prefix: str) -> None:
        """Drop a table that a write of this very run published, before it failed to record it."""
        name = f"{prefix}_{slug(self._run)}"
        if name not in self._destination.names:
            return
        if self._destination.comment_on(name) == tagged(self._comment(prefix)):
            self._destination.drop(name)

    def _drop_weights(self, weights_table: str | None) -> None:
        if weights_table is not None:
            for name in WeightTables.named_after(weights_table):
                self._drop_if_ours(name)

    def _drop_if_ours(self, name: str | None) -> None:
        if name is not None and self._destination.is_ours(name):
            self._destination.drop(name)
