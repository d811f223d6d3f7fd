"""The steps by which a run is written or removed, which are the same on every destination.

A write first does all that may be refused or take long, without a lock: it checks the user's data,
makes a plan and reads the new rows. Only then does it change the destination, in this order:

1. Fill drafts of the row-level tables (the units and the weights).
2. Remove the replaced analyses' rows from the table `runs`.
3. Publish the drafts, and replace the scoring macro.
4. Replace the analyses' rows in the other tables.
5. Add their new rows to `runs`, and refresh the views.

An analysis counts as written once its row is in `runs`. That row goes before anything of the
analysis changes and comes back last, so even without a transaction half a write is no run.
"""

from __future__ import annotations

import dataclasses
import datetime
import os
import shlex
import tempfile
import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from sfx_duck.errors import StoreError, listing
from sfx_duck.options.kinds import checked_flag
from sfx_duck.passwords import without_login_secrets
from sfx_duck.store import InSchema, in_schema, open_destination
from sfx_duck.store.destination import WRITE_ELSEWHERE, Destination, LockedError, ScoringInputs
from sfx_duck.store.format import LONG_TABLES, PER_ANALYSIS, RUN_TABLES, check_run_name
from sfx_duck.store.names import RunObjects
from sfx_duck.store.new_rows import rows_of_runs, rows_to_add
from sfx_duck.store.parts import WHOLE_RUN, RunPart
from sfx_duck.store.plan import WritePlan, plan_write, refuse_overwriting
from sfx_duck.store.row_tables import RowTables
from sfx_duck.tables.findings import Findings, now
from sfx_duck.tables.run_record import RunRecord

# A database would fail the second of two writers. Within one process, the second can wait.
_PROCESS_WRITE_LOCK = threading.RLock()

# From `_write_run` through `write_result` and `Result.write`.
_STACK_LEVEL_OF_USER = 4


@dataclasses.dataclass(frozen=True)
class _Request:
    """The checked arguments of one write."""

    analyses: Sequence[Findings]
    run: str
    replace: bool
    with_weights: bool
    with_draws: bool


@dataclasses.dataclass(frozen=True)
class _Prepared:
    """All that a write needs, given the run as it was stored when the write began."""

    stored_records: Sequence[RunRecord]
    plan: WritePlan
    new_rows: Mapping[str, pa.Table]  # of the long tables, by name
    row_tables: RowTables


def write_result(
    analyses: Sequence[Findings],
    run: str,
    into: Any,
    replace: bool,
    weights: bool,
    draws: bool,
    schema: str | None = None,
) -> None:
    """Store analyses of one fit under the name `run`.

    into: any destination, or None for the database that the data is in.
    replace: whether stored analyses may be overwritten.
    weights, draws: whether to store the rows' weights and the estimates in every draw too.
    schema: the schema of `into` that gets the run, if not the usual one.
    """
    request = _checked_request(analyses, run, replace, weights, draws)
    if into is None:
        into = analyses[0].home
    if into is None:
        raise StoreError(
            "The data has no database of its own to write to. "
            f"Name one, as in write({run!r}, into='results.duckdb')."
        )
    into = in_schema(into, schema)
    _check_source_unchanged(request)
    try:
        with open_destination(into, "write") as destination:
            _write_run(destination, request)
    except LockedError as error:
        rescue_path = _write_beside(Path(error.path), request, into)
        raise StoreError(
            f"{error} The result is not lost: it is in {rescue_path!r}. Once the lock is gone, "
            f"run: {_copy_command(request, rescue_path, into, error.path)}"
        ) from error


def check_ahead(
    destination: Destination, run: str, replace: bool, asked: Mapping[str, Any]
) -> None:
    """Refuse now a write that would be refused after a long computation.

    `asked` has the columns of `runs` that are known before the fit, `analysis` among them.
    """
    check_run_name(run)
    stored_records = _records_before_change(destination, run)
    if not replace:
        part = RunPart(asked["analysis"], asked.get("interest"))
        refuse_overwriting(run, stored_records, [part], asked)


def drop_run(destination: Destination, run: str) -> None:
    """Remove a run, with its row-level tables and its macro."""
    with _PROCESS_WRITE_LOCK:
        _records_before_change(destination, run)
        destination.require_run(run)
        destination.make_room({})
    with _PROCESS_WRITE_LOCK, destination.write_lock():
        objects = RunObjects.recorded_in(_records_before_change(destination, run))
        with destination.transaction():
            destination.create_tables()
            # `runs` first, so that half a drop is no run.
            destination.replace_rows("runs", run, WHOLE_RUN, rows=None)
            for name in RUN_TABLES:
                if name != "runs":
                    destination.replace_rows(name, run, WHOLE_RUN, rows=None)
            RowTables(destination, run, objects).drop_all()
            destination.replace_macro(run, objects.score_macro, scoring=None)
            destination.refresh_views(RUN_TABLES)
            destination.remove_leftovers(run)


def _checked_request(
    analyses: Sequence[Findings], run: str, replace: bool, weights: bool, draws: bool
) -> _Request:
    check_run_name(run)
    checked_flag("replace", replace)
    checked_flag("weights", weights)
    checked_flag("draws", draws)
    # Only a loaded run can lack them.
    if weights and any(findings.weights is None for findings in analyses):
        raise StoreError("This run was stored without its weights. Leave weights=True out.")
    if draws and any(findings.draws is None for findings in analyses):
        raise StoreError("This run was stored without its draws. Leave draws=True out.")
    return _Request(analyses, run, bool(replace), bool(weights), bool(draws))


def _write_run(destination: Destination, request: _Request) -> None:
    """Prepare the write, and then carry it out in one transaction."""
    with _PROCESS_WRITE_LOCK:
        prepared = _prepare(destination, request, _records_before_change(destination, request.run))
        with destination.write_lock():
            stored_records = _records_before_change(destination, request.run)
            if _write_times(stored_records) != _write_times(prepared.stored_records):
                # Another program has written this very run in the meantime.
                prepared = _prepare(destination, request, stored_records)
            with destination.transaction():
                _change_tables(destination, request, prepared)
    for warning in (_lost_analyses_warning(prepared.plan), *destination.warnings):
        if warning is not None:
            warnings.warn(warning, stacklevel=_STACK_LEVEL_OF_USER)


def _write_times(records: Sequence[RunRecord]) -> list[datetime.datetime | None]:
    return [record.written_at for record in records]


def _prepare(
    destination: Destination, request: _Request, stored_records: Sequence[RunRecord]
) -> _Prepared:
    """Plan the write, read its rows from the user's data, and get the tables ready for them."""
    analyses, run = request.analyses, request.run
    coefficients = destination.read_rows("coefficients", run) if stored_records else None
    plan = plan_write(analyses, run, request.replace, stored_records, coefficients)
    new_rows = rows_to_add(analyses, plan, request.with_draws)

    old_objects = RunObjects.recorded_in(stored_records)
    row_tables = RowTables(destination, run, old_objects)
    row_tables.add_units(analyses)
    # All analyses of a run share its weights, so stored ones are kept unless replaced.
    if request.with_weights and (request.replace or old_objects.weights_table is None):
        row_tables.add_weights(analyses[0])
    destination.make_room(row_tables.refilled_columns())
    return _Prepared(stored_records, plan, new_rows, row_tables)


def _change_tables(destination: Destination, request: _Request, prepared: _Prepared) -> None:
    """The five steps in this module's docstring."""
    run, plan, new_rows = request.run, prepared.plan, prepared.new_rows
    old_objects = RunObjects.recorded_in(prepared.stored_records)
    removals = plan.removals(request.with_draws)
    replaced_parts = removals.pop("runs")
    destination.create_tables()

    with prepared.row_tables as row_tables:
        row_tables.draft()
        destination.replace_rows("runs", run, replaced_parts, rows=None)
        objects = row_tables.publish(plan)

    if plan.is_new_fit or "scoring" in new_rows:
        scoring = None
        if "scoring" in new_rows:
            scoring = ScoringInputs(plan.written[0], new_rows["scoring"])
        macro_name = destination.replace_macro(run, old_objects.score_macro, scoring)
        objects = dataclasses.replace(objects, score_macro=macro_name)

    _fill_in_missing_interests(destination, plan)
    for name, parts in removals.items():
        destination.replace_rows(name, run, parts, new_rows.get(name))

    if plan.kept:
        _update_kept_records(destination, run, old_objects, objects)
    new_records = rows_of_runs(plan, objects, _next_write_time(destination))
    destination.replace_rows("runs", run, parts=[], rows=new_records)

    changed_tables = list(new_rows)
    if prepared.stored_records:
        changed_tables += removals
    destination.refresh_views(changed_tables)


def _records_before_change(destination: Destination, run: str) -> list[RunRecord]:
    """The run's rows of `runs` as they are now. Raises if a user's table has one of our names."""
    destination.refresh_catalog()
    users_tables = []
    for name in LONG_TABLES:
        if name in destination.names and not destination.is_ours(name):
            users_tables.append(destination.real_name(name))
    if users_tables:
        raise StoreError(
            f"In {destination.label} there is {listing(users_tables)}, which "
            f"sfx-duck did not make and will not touch. Rename that, or {WRITE_ELSEWHERE}."
        )
    return destination.read_records(run)


def _check_source_unchanged(request: _Request) -> None:
    """Row-level tables are read from the user's data, which must still be what was fitted."""
    for findings in request.analyses:
        reads_source = request.with_weights or findings.units is not None
        if reads_source and findings.check_source is not None:
            findings.check_source()


def _fill_in_missing_interests(destination: Destination, plan: WritePlan) -> None:
    """Rows of a kept `ca` that an older release left without an interest get theirs.

    Otherwise they would pass for rows of the `ca` that is written beside it.
    """
    for part in plan.kept_siblings:
        for name in PER_ANALYSIS:
            destination.update_rows(name, plan.run, [part], {"interest": part.interest})


def _update_kept_records(
    destination: Destination, run: str, old: RunObjects, new: RunObjects
) -> None:
    """Every analysis of a run records the names of the weights and the macro that they share."""
    if new.weights_table != old.weights_table or new.score_macro != old.score_macro:
        names = {"weights_table": new.weights_table, "score_macro": new.score_macro}
        destination.update_rows("runs", run, WHOLE_RUN, names)


def _next_write_time(destination: Destination) -> datetime.datetime:
    """Later than every write so far, even if the clock is coarse or was set back."""
    return destination.claim_write_time(now())


def _lost_analyses_warning(plan: WritePlan) -> str | None:
    if not plan.lost:
        return None
    lost = listing([RunPart.of(record).label for record in plan.lost])
    return (
        f"Run {plan.run!r} held {lost} of another fit, which went with it. "
        "Compute and write that again if you need it."
    )


def _write_beside(locked_file: Path, request: _Request, into: Any) -> str:
    """Save the result in a new DuckDB file beside the locked one, and return that file's path."""
    folder = locked_file.parent
    if not os.access(folder, os.W_OK):
        folder = Path(tempfile.gettempdir())
    # Named for when the result was computed, so that trying it again uses the same file.
    created_at = request.analyses[0].record.created_at
    path = str(folder / f"{locked_file.stem}.unsaved-{created_at:%Y%m%d-%H%M%S-%f}.duckdb")
    schema = into.schema if isinstance(into, InSchema) else None
    with open_destination(in_schema(path, schema), "write") as destination:
        _write_run(destination, dataclasses.replace(request, replace=True))
    return path


def _copy_command(request: _Request, rescue_path: str, into: Any, locked_path: str) -> str:
    """The shell command that copies the saved result to where it was meant to go."""
    into, schema = into if isinstance(into, InSchema) else (into, None)
    if isinstance(into, str | os.PathLike):
        target = without_login_secrets(os.fsdecode(into))
    else:
        # Of the connections that a user can pass, only SQLite's can find its file locked.
        target = f"sqlite://{locked_path}"
    words = ["sfx-duck", "copy", rescue_path, request.run, "--into", target]
    if request.replace:
        words.append("--replace")
    if schema is not None:
        words += ["--schema", schema]
    return shlex.join(words)
