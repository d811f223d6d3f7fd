"""A run's row-level tables: `units`, and the weight columns. They are drafted, then named."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.engine.queries import Query, WeightColumns
from sfx_duck.store.destination import Destination
from sfx_duck.store.format import MARK, free_stem, slug, weight_parts
from sfx_duck.tables.findings import Findings

_COMMENTS = {
    "units": "Each row's effect and groups in run {!r}.",
    "weights": "Each row's weight in every draw of run {!r}.",
    "weightrows": "Each row's resampling unit in run {!r}.",
    "multipliers": "Each resampling unit's multipliers in run {!r}.",
}


class RowTables:
    def __init__(self, destination: Destination, run: str) -> None:
        self._destination, self._run = destination, run
        self._drafts: dict[str, str] = {}  # by kind
        self._draws = 0  # where the weight columns are a view

    def __enter__(self) -> RowTables:
        return self

    def __exit__(self, *_: Any) -> None:
        for draft in self._drafts.values():
            # The failure that left it here is the one to report.
            with suppress(Exception):
                self._drop(draft)

    def draft(self, analyses: Sequence[Findings], weights: bool) -> None:
        for own in analyses:
            if own.units is not None:
                self._draft("units", own.units)
        if weights and (make := analyses[0].weights) is not None:
            self._draft_weights(make())

    def _draft_weights(self, weights: WeightColumns) -> None:
        if weights.multipliers is None or not self._destination.has_views:
            self._draft("weights", weights.multiplied_out())
            return
        self._draws = len(weights.multipliers)
        self._draft("weightrows", weights.rows)
        self._draft("multipliers", weights.listed())

    def _draft(self, kind: str, rows: Query | pa.Table) -> None:
        with rows.engine.turn if isinstance(rows, Query) else nullcontext():
            self._drafts[kind] = self._destination.draft(rows, self._comment(kind))

    def _comment(self, kind: str) -> str:
        return _COMMENTS[kind].format(self._run)

    def publish(
        self, analyses: Sequence[Findings], old: Mapping[str, str | None], is_new_fit: bool
    ) -> dict[str, str | None]:
        """Put the drafts in place of what they outdate. Gives the names that change in `runs`."""
        names: dict[str, str | None] = {}
        if is_new_fit or any(ANALYSES[own.name].has_units for own in analyses):
            self._drop(old["units_table"])
            names["units_table"] = self._named(["units"])
        if is_new_fit or self._draws or "weights" in self._drafts:
            for part in weight_parts(old["weights_table"]) if old["weights_table"] else ():
                self._drop(part)
            name = names["weights_table"] = self._named(["weights", "weightrows", "multipliers"])
            if name and self._draws:
                comment = self._comment("weights")
                self._destination.create_weights_view(weight_parts(name), self._draws, comment)
        return names

    def _named(self, kinds: list[str]) -> str | None:
        """Give the drafts of these kinds their names. Returns the first kind's."""
        if self._drafts.keys().isdisjoint(kinds):
            return None
        destination, wanted = self._destination, slug(self._run)
        for kind in kinds:
            # A write of this very run left it, and failed before it was recorded.
            left, comment = f"{kind}_{wanted}", f"{self._comment(kind)} {MARK}"
            if left in destination.names and destination.comment(left) == comment:
                destination.drop(left)
        stem = free_stem(wanted, lambda own: [f"{k}_{own}" for k in kinds], destination.names)
        for kind in (kind for kind in kinds if kind in self._drafts):
            destination.publish(self._drafts[kind], f"{kind}_{stem}", self._comment(kind))
        return f"{kinds[0]}_{stem}"

    def _drop(self, name: str | None) -> None:
        if name is not None and self._destination.is_ours(name):
            self._destination.drop(name)
