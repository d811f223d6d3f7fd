"""A run's stored macro, `sfx.score_<run>(table)`, which scores new rows in plain SQL.

It gives each row its fitted and shrunk effects, and the first's percentile and group within each
population that the row belongs to. This module fills in `sql/score_macro.sql`. There, populations
are numbered from 1, and `sfx_population_number` is the one in which a row is being ranked. With
several arms, a population has a number for each comparison.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sfx_duck.sqltext import WINDOW_PREFIX, double, script, text
from sfx_duck.store.destination import ScoringInputs
from sfx_duck.tables.arms import Arms
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord


def is_row_wise(scoring: ScoringInputs) -> bool:
    """False if the effect or a population depends on other rows, through a window function."""
    if any(record.effect_sql is None for record in scoring.record.by_comparison()):
        return False
    predicates = scoring.populations["predicate"].to_pylist()
    return not any(WINDOW_PREFIX in predicate for predicate in predicates)


def create_macro_sql(qualified_name: str, scoring: ScoringInputs) -> str:
    record, populations = scoring.record, scoring.populations.to_pydict()
    first_query = _rows_of_arms if record.has_several_comparisons else _rows_of_one_comparison
    return script("score_macro").format(
        name=qualified_name,
        labels=_sql_list(map(text, populations["population"])),
        percentile=_percentile_sql(populations["percentiles"], populations["tolerance"]),
        least_thresholds=_number_list(populations["least_threshold"]),
        most_thresholds=_number_list(populations["most_threshold"]),
        tolerances=_number_list(populations["tolerance"]),
        effect_names="sfx_tau, sfx_effect" if record.taus else "sfx_effect",
        **first_query(record, scoring.populations.to_pylist()),
    )


def _rows_of_one_comparison(record: RunRecord, populations: Sequence[Row]) -> dict[str, str]:
    """What fills the macro's innermost query."""
    effects = [*_tau_columns(record), *_effect_columns(record, "sfx_effect", "sfx_shrunk_effect")]
    return {
        "rows": "query_table(sfx_rows)",
        "memberships": _memberships_sql(dict(enumerate(populations, start=1))),
        "effect_columns": ", ".join(effects),
        "arm_names": "",
    }


def _rows_of_arms(record: RunRecord, populations: Sequence[Row]) -> dict[str, str]:
    """The same, with a list by comparison in place of each value. SQL unnests them in step."""
    comparisons = record.by_comparison()
    side_by_side = _tau_columns(record)
    labels, fitted, shrunk, memberships = [], [], [], []
    for position, comparison in enumerate(comparisons):
        labels.append(text(str(comparison.comparison)))
        fitted.append(f"sfx_effect_{position}")
        shrunk.append(f"sfx_shrunk_effect_{position}")
        side_by_side += _effect_columns(comparison, fitted[-1], shrunk[-1])
        numbered = {}
        for number, population in enumerate(populations, start=1):
            if population["comparison"] == comparison.comparison:
                numbered[number] = population
        memberships.append(_memberships_sql(numbered))

    arms = Arms.of([comparison.compared_values for comparison in comparisons])
    effects = [
        f"unnest({_sql_list(fitted)}) AS sfx_effect",
        f"unnest({_sql_list(shrunk)}) AS sfx_shrunk_effect",
        f"unnest({_sql_list(labels)}) AS sfx_comparison",
        f"{arms.best_sql(shrunk, record.scale, record.better)} AS sfx_best",
    ]
    if record.taus:
        effects.append("sfx_tau")
    return {
        "rows": script("score_arms").format(effects=", ".join(side_by_side)),
        "memberships": f"unnest({_sql_list(memberships)})",
        "effect_columns": ", ".join(effects),
        "arm_names": ", sfx_comparison, sfx_best",
    }


def _tau_columns(record: RunRecord) -> list[str]:
    """Under quantile regression each effect is a list, and a row is repeated for each tau."""
    if not record.taus:
        return []
    return [f"unnest({_number_list(record.taus)}) AS sfx_tau"]


def _effect_columns(record: RunRecord, fitted_name: str, shrunk_name: str) -> list[str]:
    columns = []
    for name, sql in ((fitted_name, record.effect_sql), (shrunk_name, record.shrunk_effect_sql)):
        if sql is None:  # runs of earlier releases have no shrunk effect
            sql = "CAST(NULL AS DOUBLE)"
        elif record.taus:
            sql = f"unnest({sql})"
        columns.append(f"{sql} AS {name}")
    return columns


def _memberships_sql(populations: dict[int, Row]) -> str:
    """A list of the numbers of those of these populations that hold the row."""
    cases = [
        f"CASE WHEN {population['predicate']} THEN {number} END"
        for number, population in populations.items()
    ]
    return f"list_filter({_sql_list(cases)}, lambda sfx_code: sfx_code IS NOT NULL)"


def _percentile_sql(percentiles: list[list[float]], tolerances: list[float]) -> str:
    """The percentile, from 1 to 100, of `sfx_effect` in the row's population.

    For each population, `percentiles` has the 99 effects that separate them. An effect that is
    within the population's tolerance of one of those counts as equal to it.
    """
    cases = []
    for number, (cuts, tolerance) in enumerate(zip(percentiles, tolerances, strict=True), start=1):
        upper_bounds = [cut + tolerance for cut in cuts]
        cases.append(f"WHEN {number} THEN {_binary_search_sql(upper_bounds, first_rank=1)}")
    return f"CASE sfx_population_number {' '.join(cases)} END"


def _binary_search_sql(upper_bounds: list[float], first_rank: int) -> str:
    """Nested CASEs that give the rank of the first of the sorted bounds that holds the effect."""
    if not upper_bounds:
        return str(first_rank)
    middle = len(upper_bounds) // 2
    below = _binary_search_sql(upper_bounds[:middle], first_rank)
    above = _binary_search_sql(upper_bounds[middle + 1 :], first_rank + middle + 1)
    return f"CASE WHEN sfx_effect <= {double(upper_bounds[middle])} THEN {below} ELSE {above} END"


def _sql_list(expressions: Iterable[str]) -> str:
    return f"[{', '.join(expressions)}]"


def _number_list(values: Iterable[float]) -> str:
    return _sql_list(map(double, values))
