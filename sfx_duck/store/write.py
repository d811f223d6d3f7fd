"""The one protocol by which a run is written or removed, on any destination.

An analysis counts as written once its row is in `runs`. So that row is removed before anything
of the analysis changes, and is added last: without a transaction, half a write is no run.
"""

from __future__ import annotations

import datetime
import itertools
import os
import shlex
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from sfx_duck.errors import StoreError, listing
from sfx_duck.options.kinds import checked_flag
from sfx_duck.store import opened
from sfx_duck.store.destination import ELSEWHERE, Destination, LockedError
from sfx_duck.store.format import (
    LONG_TABLES,
    OBJECTS,
    PER_ANALYSIS,
    RUN_TABLES,
    analysis_rows,
    check_run_name,
    record_rows,
    stored_rows,
)
from sfx_duck.store.plan import Plan, Record, check_room, plan_write
from sfx_duck.store.row_tables import RowTables
from sfx_duck.store.urls import shown
from sfx_duck.tables.findings import Findings, now

# A database would fail the second of two writers; within a process they can take turns.
_TURN = threading.RLock()


def write_result(
    analyses: Sequence[Findings], run: str, into: Any, replace: bool, weights: bool, draws: bool
) -> None:
    check_run_name(run)
    for name, given in (("replace", replace), ("weights", weights), ("draws", draws)):
        checked_flag(name, given)
    for name, is_wanted in (("weights", weights), ("draws", draws)):
        if is_wanted and any(getattr(own, name) is None for own in analyses):
            raise StoreError(f"This run was stored without its {name}. Leave {name}=True out.")
    into = analyses[0].home if into is None else into
    if into is None:
        raise StoreError(
            "The data has no database of its own to write to. "
            f"Name one, as in write({run!r}, into='results.duckdb')."
        )
    try:
        with opened(into, "write") as destination:
            write_run(destination, analyses, run, bool(replace), bool(weights), bool(draws))
    except LockedError as error:
        kept = _set_aside(analyses, run, Path(error.path), bool(weights), bool(draws))
        target = shown(os.fsdecode(into)) if isinstance(into, str | os.PathLike) else None
        words = ["sfx-duck", "copy", kept, run, "--into", target or f"sqlite://{error.path}"]
        raise StoreError(
            f"{error} The result is not lost: it is in {kept!r}. Once the lock is gone, run: "
            + shlex.join(words + ["--replace"] * bool(replace))
        ) from error


def _set_aside(
    analyses: Sequence[Findings], run: str, locked: Path, weights: bool, draws: bool
) -> str:
    """Write to a new file beside the locked one. Trying one result again uses the same file."""
    folder = locked.parent if os.access(locked.parent, os.W_OK) else Path(tempfile.gettempdir())
    finished = analyses[0].record.created_at
    path = str(folder / f"{locked.stem}.unsaved-{finished:%Y%m%d-%H%M%S-%f}.duckdb")
    with opened(path, "write") as destination:
        write_run(destination, analyses, run, True, weights, draws)
    return path


def check_ahead(destination: Destination, run: str, replace: bool, asked: Record) -> None:
    """Refuse now what would be refused after a long computation."""
    check_run_name(run)
    check_room(run, replace, _records(destination, run), [asked])


def write_run(
    destination: Destination,
    analyses: Sequence[Findings],
    run: str,
    replace: bool,
    weights: bool,
    draws: bool,
) -> None:
    with _TURN, destination.turn():
        records = _records(destination, run)
        coefficients = destination.stored("coefficients", run) if records else None
        plan = plan_write(analyses, run, replace, records, coefficients)
        # All that may be refused or take long comes before anything is removed.
        for own in analyses:
            if own.check_source is not None and (weights or own.units is not None):
                own.check_source()
        rows, removals = _new_rows(analyses, plan, draws), plan.removals(draws)
        old = _object_names(records)
        with destination.transaction():
            destination.create_tables()
            with RowTables(destination, run) as tables:
                tables.draft(analyses, weights and (replace or old["weights_table"] is None))
                destination.replace_rows("runs", run, removals.pop("runs"), None)
                names = old | tables.publish(analyses, old, plan.is_new_fit)
            if plan.is_new_fit or "scoring" in rows:
                names["score_macro"] = destination.replace_macro(
                    run, old["score_macro"], analyses[0].record.as_row(), rows.get("scoring")
                )
            # Rows that an older release left without an interest would pass for the new part's.
            for part, name in itertools.product(plan.siblings, PER_ANALYSIS):
                destination.amend(name, run, [part], {"interest": part[1]})
            for name, whose in removals.items():
                destination.replace_rows(name, run, whose, rows.get(name))
            shared = {name: names[name] for name in ("weights_table", "score_macro")}
            if plan.kept and not shared.items() <= old.items():
                destination.amend("runs", run, None, shared)
            written = record_rows(analyses, run, written_at=_next_moment(destination), **names)
            destination.replace_rows("runs", run, [], written)
            destination.refresh_views([*rows, *(removals if records else ())])
    plan.warn_of_losses()


def drop_run(destination: Destination, run: str) -> None:
    with _TURN, destination.turn():
        old = _object_names(_records(destination, run))
        destination.require_run(run)
        with destination.transaction():
            destination.create_tables()
            for name in dict.fromkeys(["runs", *RUN_TABLES]):
                destination.replace_rows(name, run, None, None)
            RowTables(destination, run).publish([], old, is_new_fit=True)
            destination.replace_macro(run, old["score_macro"], {}, None)
            destination.refresh_views(RUN_TABLES)
            destination.forget(run)


def _records(destination: Destination, run: str) -> list[Record]:
    """The run's rows of `runs` as they are now, if the long tables are ours to change."""
    destination.survey()
    theirs = [n for n in LONG_TABLES if n in destination.names and not destination.is_ours(n)]
    if theirs:
        raise StoreError(
            f"In {destination.label} there is {listing(map(destination.real_name, theirs))}, which "
            f"sfx-duck did not make and will not touch. Rename that, or {ELSEWHERE}."
        )
    return destination.stored("runs", run).to_pylist()


def _new_rows(analyses: Sequence[Findings], plan: Plan, draws: bool) -> dict[str, pa.Table]:
    rows = analysis_rows(analyses, plan.run, draws)
    # A run of an older release gains `variation` with its next analysis.
    for name in ["coefficients"] * plan.is_new_fit + ["variation"] * plan.has_variation:
        rows[name] = stored_rows(name, analyses[0].tables[name], plan.run)
    if plan.scoring_from is not None and plan.scoring_from.scoring is not None:
        rows["scoring"] = stored_rows("scoring", plan.scoring_from.scoring(), plan.run)
    return rows


def _object_names(records: Sequence[Record]) -> dict[str, str | None]:
    return {name: next((own[name] for own in records if own[name]), None) for name in OBJECTS}


def _next_moment(destination: Destination) -> datetime.datetime:
    """Later than every write so far, even if the clock is coarse or was set back."""
    tick = datetime.timedelta(microseconds=1)
    return max([now(), *(last + tick for last in destination.written().values())])
