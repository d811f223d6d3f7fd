"""The view `run_info`, which has one row for each run and exists on every destination.

Its query is `sql/views/run_info.sql`. A folder of Parquet files has no views, and stores the
query's rows instead.
"""

from __future__ import annotations

import pyarrow as pa

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.engine.duck import arrow_view, embedded, fetch_arrow_table
from sfx_duck.sqltext import script, text
from sfx_duck.store.parts import RunPart
from sfx_duck.store.views import View

RUN_INFO = "run_info"


def run_info_view(runs: str = "runs", notes: str = "notes", key: str = "run") -> View:
    """The view.

    runs, notes: how its query refers to those two tables.
    key: the column that tells runs apart, whatever the database's collation.
    """
    template = script("views/run_info")
    return View.of(template.format(runs=runs, notes=notes, key=key, analyses=_held_analyses_sql()))


def _held_analyses_sql() -> str:
    """An aggregate that lists a run's analyses, each after a comma: ', spe, ca, ca (dist)'.

    It has a term for each possible analysis, which fixes their order and works in any dialect.
    """
    terms = []
    for analysis in ANALYSES:
        interests = ["moment", "dist"] if analysis == "ca" else ["moment"]
        for interest in interests:
            label = RunPart(analysis, interest).label
            terms.append(
                f"max(CASE WHEN r.analysis = {text(analysis)} "
                f"AND coalesce(r.interest, 'moment') = {text(interest)} "
                f"THEN {text(', ' + label)} ELSE '' END)"
            )
    return " || ".join(terms)


def run_info_rows(runs: pa.Table, notes: pa.Table) -> pa.Table:
    """What the view gives for these stored rows of `runs` and `notes`, the newest run first."""
    with (
        embedded(threads=1) as connection,
        arrow_view(connection, runs) as runs_view,
        arrow_view(connection, notes) as notes_view,
    ):
        sql = run_info_view(runs_view, notes_view).sql
        return fetch_arrow_table(connection.sql(f"{sql} ORDER BY written_at DESC"))
