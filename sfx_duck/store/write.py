"""Write a run to DuckDB, or remove one, in one transaction."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sfx_duck.sqltext import literal, text
from sfx_duck.store.database import Database
from sfx_duck.store.format import (
    RUN_TABLES,
    analysis_rows,
    check_run_name,
    now,
    record_rows,
    stored_rows,
)
from sfx_duck.store.plan import Plan, Record, check_room, plan_write
from sfx_duck.store.row_tables import drop_weights, write_units, write_weights
from sfx_duck.store.schema import check_tables_are_ours, create_tables, drop
from sfx_duck.store.scoring import drop_macro, write_macro
from sfx_duck.store.views import write_views

if TYPE_CHECKING:
    from sfx_duck.output.contents import Contents


def check_ahead(database: Database, run: str, replace: bool, asked: Record) -> None:
    """Refuse now what would be refused after a long computation."""
    check_run_name(run)
    check_tables_are_ours(database)
    records = database.stored("runs", run).to_pylist()
    check_room(run, replace, records, [asked])


def write_run_to_duckdb(
    database: Database,
    analyses: Sequence[Contents],
    run: str,
    replace: bool,
    weights: bool,
    draws: bool,
) -> None:
    with database.turn():
        check_tables_are_ours(database)
        records = database.stored("runs", run).to_pylist()
        plan = plan_write(analyses, run, replace, records, database.stored("coefficients", run))
        # All that may be refused or take long comes before the transaction.
        for own in analyses:
            if own.check_source is not None and (weights or own.units is not None):
                own.check_source()
        rows = analysis_rows(analyses, run, draws)
        if plan.is_new_fit:
            coefficients = analyses[0].tables["coefficients"]
            rows["coefficients"] = stored_rows("coefficients", coefficients, run)
        if plan.scoring_from is not None and plan.scoring_from.scoring is not None:
            rows["scoring"] = stored_rows("scoring", plan.scoring_from.scoring(), run)
        with database.transaction():
            is_upgraded = create_tables(database)
            names = _write_objects(database, plan, analyses, records, weights, replace)
            if "scoring" in rows:
                record, old = analyses[0].record, names["score_macro"]
                names["score_macro"] = write_macro(database, run, record, rows["scoring"], old)
            rows["runs"] = record_rows(analyses, run, written_at=_next_moment(database), **names)
            deletions = plan.deletions(draws) if records else {}
            _delete(database, run, deletions)
            if plan.kept:
                shared = [f"{n} = {literal(names[n])}" for n in ("weights_table", "score_macro")]
                database.execute(
                    f"UPDATE {database.named('runs')} SET {', '.join(shared)} "
                    f"WHERE run = {text(run)}"
                )
            for name, table in rows.items():
                with database.viewing(table) as view:
                    database.execute(f"INSERT INTO {database.named(name)} BY NAME FROM {view}")
            write_views(database, [*rows, *deletions], is_upgraded)
    plan.warn_of_losses()


def _write_objects(
    database: Database,
    plan: Plan,
    analyses: Sequence[Contents],
    records: Sequence[Record],
    weights: bool,
    replace: bool,
) -> dict[str, Any]:
    """Bring the row-level tables up to date. Gives the names of all the run's objects."""
    names = _object_names(records)
    old_units, old_weights = names["units_table"], names["weights_table"]
    weight_columns = analyses[0].weights
    if weights and weight_columns is not None and (replace or old_weights is None):
        names["weights_table"] = write_weights(database, plan.run, weight_columns(), old_weights)
    elif plan.is_new_fit:
        drop_weights(database, old_weights)
        names["weights_table"] = None
    units = next((own.units for own in analyses if own.units is not None), None)
    if units is not None:
        names["units_table"] = write_units(database, plan.run, units, old_units)
    elif plan.is_new_fit or "subpop" in plan.written:
        drop(database, old_units)
        names["units_table"] = None
    return names


def drop_run(database: Database, run: str) -> None:
    with database.turn():
        database.require_run(run)
        check_tables_are_ours(database)
        names = _object_names(database.stored("runs", run).to_pylist())
        with database.transaction():
            is_upgraded = create_tables(database)
            drop(database, names["units_table"])
            drop_weights(database, names["weights_table"])
            drop_macro(database, names["score_macro"])
            _delete(database, run, dict.fromkeys(RUN_TABLES, "TRUE"))
            write_views(database, RUN_TABLES, is_upgraded)


def _object_names(records: Sequence[Record]) -> dict[str, Any]:
    return {
        name: next((record[name] for record in records if record[name]), None)
        for name in ("units_table", "weights_table", "score_macro")
    }


def _delete(database: Database, run: str, conditions: Mapping[str, str]) -> None:
    for name, condition in conditions.items():
        where = f"run = {text(run)} AND ({condition})"
        database.execute(f"DELETE FROM {database.named(name)} WHERE {where}")


def _next_moment(database: Database) -> datetime.datetime:
    """Later than every write so far, even if the clock is coarse or was set back."""
    ((last,),) = database.rows(f"SELECT max(written_at) FROM {database.named('runs')}")
    return now() if last is None else max(now(), last + datetime.timedelta(microseconds=1))
