"""The table `units` of a fit with several arms: each unit once for each comparison."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sfx_duck.analyses.subpop.kept_sets import FLAG_SCHEMA, KeptSets
from sfx_duck.engine.batch import KEY
from sfx_duck.options.fit import FitOptions
from sfx_duck.sqltext import text
from sfx_duck.tables.arms import Arms


def stacked_sets(
    by_comparison: Mapping[str, KeptSets], arms: Arms, options: FitOptions
) -> KeptSets:
    """The sets of all comparisons, which are given by their labels, with each unit's best arm."""
    columns = ", ".join(FLAG_SCHEMA.names)
    selects, shrunk_columns, shrunk_names = [], [], []
    for position, (label, sets) in enumerate(by_comparison.items()):
        selects.append(
            f"SELECT {columns}, {position} AS comparison, {text(label)} AS sfx_comparison "
            f"FROM {sets.table} AS flags"
        )
        shrunk_names.append(f"shrunk_{position}")
        shrunk_columns.append(
            f"max(CASE WHEN comparison = {position} THEN sfx_shrunk_effect END) "
            f"OVER (PARTITION BY {KEY}, tau) AS {shrunk_names[-1]}"
        )
    stacked = " UNION ALL ".join(selects)
    side_by_side = f"SELECT *, {', '.join(shrunk_columns)} FROM ({stacked}) AS stacked"
    best = arms.best_sql(shrunk_names, options.scale, options.better)
    return replace(
        next(iter(by_comparison.values())),
        table=f"(SELECT *, {best} AS sfx_best FROM ({side_by_side}) AS side_by_side)",
        further_shown=("sfx_comparison", "sfx_best"),
    )
