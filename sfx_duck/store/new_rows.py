"""Turn the analyses that are written into rows of the long tables, which all runs share.

A stored row is a row of a result's table, with columns that name its run and its analysis.
"""

from __future__ import annotations

import dataclasses
import datetime
from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.passwords import without_passwords
from sfx_duck.store.format import PER_RUN, RUN_TABLES, with_columns_of
from sfx_duck.store.names import RunObjects
from sfx_duck.store.parts import RunPart
from sfx_duck.store.plan import WritePlan
from sfx_duck.tables.findings import Findings


def rows_to_add(
    analyses: Sequence[Findings], plan: WritePlan, with_draws: bool
) -> dict[str, pa.Table]:
    """The new rows of every long table but `runs`, by table. This may query the user's data."""
    rows = _rows_of_analyses(analyses, plan.run, with_draws)
    fit_tables = analyses[0].tables
    if plan.is_new_fit:
        rows["coefficients"] = _as_stored("coefficients", fit_tables["coefficients"], plan.run)
    # Even for the same fit: a run of an older release gains `variation` with its next analysis.
    if plan.has_variation:
        rows["variation"] = _as_stored("variation", fit_tables["variation"], plan.run)
    if plan.scoring_from is not None and plan.scoring_from.scoring is not None:
        rows["scoring"] = _as_stored("scoring", plan.scoring_from.scoring(), plan.run)
    return rows


def _rows_of_analyses(
    analyses: Sequence[Findings], run: str, with_draws: bool
) -> dict[str, pa.Table]:
    """The rows that each analysis has for itself, as opposed to those that describe the fit."""
    # Imported here, so that reading and dropping runs do not load the code for charts.
    from sfx_duck.analyses.charts import stored_charts

    pieces: dict[str, list[pa.Table]] = defaultdict(list)
    for findings in analyses:
        tables = {name: rows for name, rows in findings.tables.items() if name not in PER_RUN}
        tables["charts"] = stored_charts(findings)
        if with_draws and findings.draws is not None:
            draws = findings.draws()
            is_coefficient = pc.equal(draws["quantity"], "coefficient")
            tables["draws"] = draws.filter(pc.invert(is_coefficient))
            # Every analysis repeats the coefficients' draws, which are stored once.
            if findings is analyses[0]:
                pieces["draws"].append(_as_stored("draws", draws.filter(is_coefficient), run))
        part = RunPart.of(findings.record)
        for name, rows in tables.items():
            pieces[name].append(_as_stored(name, rows, run, part))
    return {name: pa.concat_tables(table_pieces) for name, table_pieces in pieces.items()}


def _as_stored(name: str, rows: pa.Table, run: str, part: RunPart | None = None) -> pa.Table:
    """A result's table with its run and part. Rows that describe the fit have no part."""
    constants: dict[str, str | None] = {"run": run}
    if part is not None:
        constants.update(analysis=part.analysis, interest=part.interest)
    return with_columns_of(RUN_TABLES[name], rows, constants)


def rows_of_runs(plan: WritePlan, objects: RunObjects, written_at: datetime.datetime) -> pa.Table:
    """The new rows of the table `runs`: one for each analysis that is written."""
    rows = []
    for record in plan.written:
        has_units = ANALYSES[record.analysis].has_units
        stored_record = dataclasses.replace(
            record,
            source=without_passwords(record.source, record.source),
            written_at=written_at,
            units_table=objects.units_table if has_units else None,
            weights_table=objects.weights_table,
            score_macro=objects.score_macro,
        )
        rows.append(stored_record.as_row() | {"run": plan.run})
    return RUN_TABLES["runs"].of(rows)
