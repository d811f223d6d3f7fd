"""Write a run to Spark's catalog.

Spark has no transaction over several tables. An analysis counts as written once its row is in
`runs`, so that row is removed before anything of it changes, and is written last.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.engine.spark.jobs import as_ours
from sfx_duck.errors import StoreError
from sfx_duck.output.contents import Contents, WeightColumns
from sfx_duck.sqltext import scratch_name
from sfx_duck.store.format import (
    MARK,
    RUN_TABLES,
    analysis_rows,
    now,
    record_rows,
    slug,
    stored_rows,
)
from sfx_duck.store.plan import Plan, Record, plan_write
from sfx_duck.store.row_tables import weight_parts
from sfx_duck.store.schema import free_stem
from sfx_duck.store.spark_catalog import Catalog, named

_TURN = threading.Lock()
_COMMENTS = {
    "units": "Each row's effect and groups in run {!r}.",
    "weights": "Each row's weight in every draw of run {!r}.",
    "weightrows": "Each row's resampling unit in run {!r}.",
    "multipliers": "Each resampling unit's multipliers in run {!r}.",
}


def write_run_to_spark(
    analyses: Sequence[Contents], run: str, session: Any, replace: bool, weights: bool, draws: bool
) -> None:
    with _TURN, as_ours("write the run", StoreError):
        catalog = Catalog(session)
        records = catalog.stored("runs", run).to_pylist()
        coefficients = catalog.stored("coefficients", run) if records else None
        plan = plan_write(analyses, run, replace, records, coefficients)
        for own in analyses:
            if own.check_source is not None and (weights or own.units is not None):
                own.check_source()
        rows = _new_rows(analyses, plan, draws)
        earlier = set(catalog.names)
        catalog.create_tables()
        row_tables = _RowTables(catalog, plan, records)
        try:
            # All that takes long, or is likely to fail, comes before anything is removed.
            row_tables.prepare(analyses, weights, replace)
            if len(plan.kept) < len(records):
                catalog.overwrite("runs", run, RUN_TABLES["runs"].of(plan.kept))
            names = row_tables.publish()
        finally:
            row_tables.discard_drafts()
        deletions = plan.deletions(draws)
        del deletions["runs"]
        for name, condition in deletions.items():
            _replace_rows(catalog, name, run, condition, rows.get(name), name in earlier)
        shared = {"weights_table": names["weights_table"]}
        kept = RUN_TABLES["runs"].of([{**record, **shared} for record in plan.kept])
        written = record_rows(analyses, run, written_at=now(), **names)
        catalog.overwrite("runs", run, pa.concat_tables([kept, written]))
    plan.warn_of_losses()


def _new_rows(analyses: Sequence[Contents], plan: Plan, draws: bool) -> dict[str, pa.Table]:
    rows = analysis_rows(analyses, plan.run, draws)
    if plan.is_new_fit:
        coefficients = analyses[0].tables["coefficients"]
        rows["coefficients"] = stored_rows("coefficients", coefficients, plan.run)
    if plan.scoring_from is not None and plan.scoring_from.scoring is not None:
        rows["scoring"] = stored_rows("scoring", plan.scoring_from.scoring(), plan.run)
    return rows


def _replace_rows(
    catalog: Catalog, name: str, run: str, condition: str, new: pa.Table | None, existed: bool
) -> None:
    """Rows may be there without a record in `runs`, left by a write that failed."""
    if new is None and not (existed and len(catalog.stored(name, run, condition))):
        return
    pieces = [RUN_TABLES[name].of([]) if new is None else new]
    if existed and condition != "TRUE":
        pieces.insert(0, catalog.stored(name, run, f"({condition}) IS NOT TRUE"))
    catalog.overwrite(name, run, pa.concat_tables(pieces))


class _RowTables:
    """`units` and the weight columns. They are filled under scratch names, then renamed."""

    def __init__(self, catalog: Catalog, plan: Plan, records: Sequence[Record]) -> None:
        self._catalog, self._plan = catalog, plan
        self._names = {
            key: next((record[key] for record in records if record[key]), None)
            for key in ("units_table", "weights_table")
        }
        self._drafts: dict[str, str] = {}  # by kind
        self._draws = 0

    def prepare(self, analyses: Sequence[Contents], weights: bool, replace: bool) -> None:
        for own in analyses:
            if own.units is not None:
                self._draft("units", self._catalog.frames(own.units))
        make = analyses[0].weights
        if weights and make is not None and (replace or self._names["weights_table"] is None):
            self._draft_weights(make())

    def _draft_weights(self, weights: WeightColumns) -> None:
        catalog, multipliers = self._catalog, weights.multipliers
        self._draft(
            "weights" if multipliers is None else "weightrows", catalog.frames(weights.rows)
        )
        if multipliers is not None:
            self._draws = multipliers.num_columns - 1
            values = np.column_stack(multipliers.columns[1:]).ravel()
            starts = np.arange(0, len(values) + 1, self._draws, dtype=np.int32)
            lists = pa.ListArray.from_arrays(starts, values)
            table = pa.table({"sfx_unit": multipliers["sfx_unit"], "sfx_multipliers": lists})
            self._draft("multipliers", [catalog.uploaded(table)])

    def _draft(self, kind: str, frames: Any) -> None:
        self._drafts[kind] = scratch_name("new")
        self._catalog.fill(self._drafts[kind], self._comment(kind), frames)

    def _comment(self, kind: str) -> str:
        return _COMMENTS[kind].format(self._plan.run)

    def publish(self) -> dict[str, str | None]:
        """Gives the names for `runs`."""
        plan, drafts, names = self._plan, self._drafts, self._names
        if plan.is_new_fit or "subpop" in plan.written:
            self._catalog.drop(names["units_table"])
            names["units_table"] = self._renamed(["units"]) if "units" in drafts else None
        has_weights = "weights" in drafts or "weightrows" in drafts
        if plan.is_new_fit or has_weights:
            for part in weight_parts(names["weights_table"]) if names["weights_table"] else ():
                self._catalog.drop(part)
            names["weights_table"] = self._published_weights() if has_weights else None
        return names

    def _published_weights(self) -> str:
        name = self._renamed(["weights", "weightrows", "multipliers"])
        if self._draws:
            _, rows, multipliers = map(named, weight_parts(name))
            products = ", ".join(
                f"sfx_weight * sfx_multipliers[{at}] AS sfx_w{at + 1}" for at in range(self._draws)
            )
            self._catalog.create_view(
                name,
                self._comment("weights"),
                f"SELECT r.*, {products} FROM {rows} AS r "
                f"JOIN {multipliers} AS m ON r.sfx_unit = m.sfx_unit",
            )
        return name

    def _renamed(self, kinds: list[str]) -> str:
        """Give the drafts of these kinds their names. Returns the first kind's."""
        catalog, wanted = self._catalog, slug(self._plan.run)
        for kind in kinds:
            # A write of this very run left it, and failed before it was recorded.
            left = f"{kind}_{wanted}"
            if left in catalog.names and catalog.comment(left) == f"{self._comment(kind)} {MARK}":
                catalog.drop(left)
        stem = free_stem(wanted, lambda stem: [f"{kind}_{stem}" for kind in kinds], catalog.names)
        for kind in kinds:
            if kind in self._drafts:
                catalog.rename(self._drafts[kind], f"{kind}_{stem}")
        return f"{kinds[0]}_{stem}"

    def discard_drafts(self) -> None:
        for name in self._drafts.values():
            # The failure that brought us here is the one to report.
            with suppress(Exception):
                self._catalog.drop(name)
