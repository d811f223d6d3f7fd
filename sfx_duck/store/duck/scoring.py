"""A run's stored macro, `sfx.score_<run>(table)`, which scores new rows in plain SQL.

It gives each row its fitted and shrunk effects, and the first's percentile and group within each
population that the row belongs to. This module fills in `sql/score_macro.sql`. There, populations
are numbered from 1, and `sfx_population_number` is the one in which a row is being ranked.
"""

from __future__ import annotations

from collections.abc import Iterable

from sfx_duck.sqltext import WINDOW_PREFIX, double, script, text
from sfx_duck.store.destination import ScoringInputs


def is_row_wise(scoring: ScoringInputs) -> bool:
    """False if the effect or a population depends on other rows, through a window function."""
    if scoring.record.effect_sql is None:
        return False
    predicates = scoring.populations["predicate"].to_pylist()
    return not any(WINDOW_PREFIX in predicate for predicate in predicates)


def create_macro_sql(qualified_name: str, scoring: ScoringInputs) -> str:
    populations = scoring.populations.to_pydict()
    memberships = [
        f"CASE WHEN {predicate} THEN {number} END"
        for number, predicate in enumerate(populations["predicate"], start=1)
    ]
    effect_sql, taus = scoring.record.effect_sql, scoring.record.taus
    shrunk_sql = scoring.record.shrunk_effect_sql
    if taus:
        # Under quantile regression the effect is a list, and a row is repeated for each tau.
        effect_columns = (
            f"unnest({_number_list(taus)}) AS sfx_tau, unnest({effect_sql}) AS sfx_effect"
        )
        effect_names = "sfx_tau, sfx_effect"
        shrunk_sql = shrunk_sql and f"unnest({shrunk_sql})"
    else:
        effect_columns = f"{effect_sql} AS sfx_effect"
        effect_names = "sfx_effect"
    return script("score_macro").format(
        name=qualified_name,
        labels=_sql_list(map(text, populations["population"])),
        memberships=_sql_list(memberships),
        percentile=_percentile_sql(populations["percentiles"], populations["tolerance"]),
        least_thresholds=_number_list(populations["least_threshold"]),
        most_thresholds=_number_list(populations["most_threshold"]),
        tolerances=_number_list(populations["tolerance"]),
        effect_columns=effect_columns,
        shrunk_effect=shrunk_sql or "CAST(NULL AS DOUBLE)",  # runs of earlier releases have none
        effect_names=effect_names,
    )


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
