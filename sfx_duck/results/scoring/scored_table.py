"""A table's rows with their effects, percentile and group: what `sql/score_macro.sql` gives.

Not every backend has lists. So where the macro unnests one, the rows are joined with a small table
of constants: one with a row for each tau, one for each comparison, and one for each population.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ibis
import pandas as pd
import pyarrow as pa
from ibis.expr import operations
from ibis.expr.types import Value
from sqlglot import exp

from sfx_duck.errors import DataError, StoreError
from sfx_duck.results.scoring import texts
from sfx_duck.results.scoring.dialects import checked_dialect, compiled, dialect_of
from sfx_duck.results.scoring.numbers import as_boolean, as_double, cast, double
from sfx_duck.results.scoring.steps import INNER_PREFIX, Steps
from sfx_duck.results.scoring.translation import Translator
from sfx_duck.sqltext import WINDOW_PREFIX
from sfx_duck.tables.arms import Arms
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

# Columns of the inner queries.
_EFFECT = f"{INNER_PREFIX}effect"
_SHRUNK = f"{INNER_PREFIX}shrunk_effect"
_TAU = f"{INNER_PREFIX}tau"
_TAU_NUMBER = f"{INNER_PREFIX}tau_number"
_COMPARISON = f"{INNER_PREFIX}comparison"
_COMPARISON_NUMBER = f"{INNER_PREFIX}comparison_number"
_BEST = f"{INNER_PREFIX}best"
_FENCE = f"{INNER_PREFIX}fence"
_LABEL = f"{INNER_PREFIX}population"
_NUMBER = f"{INNER_PREFIX}population_number"
_LEAST = f"{INNER_PREFIX}least_limit"
_MOST = f"{INNER_PREFIX}most_limit"
_PERCENTILES = [f"{INNER_PREFIX}percentile_{percent}" for percent in range(1, 100)]

_EVERYONE = "TRUE"  # the predicate of a population that holds every row
_NO_POPULATION = {
    "population": None,
    "percentiles": [math.nan] * len(_PERCENTILES),
    "least_threshold": math.nan,
    "most_threshold": math.nan,
    "tolerance": 0.0,
}


def scored_table(analyses: Sequence[Findings], table: Any) -> ibis.Table:
    """An expression on the backend of the Ibis `table`. No row is read."""
    if _is_in_memory(table):
        table = ibis.memtable(table)
    if not isinstance(table, ibis.Table):
        raise DataError(
            f"score takes an Ibis table, or a pandas or Arrow one, not {type(table).__name__}. "
            "Pass con.table('name') of an Ibis connection, or ibis.memtable(rows)."
        )
    return _scored(_scoring_findings(analyses), table, dialect_of(table))


def _is_in_memory(table: Any) -> bool:
    return isinstance(table, pd.DataFrame | pa.Table)


def scoring_sql(analyses: Sequence[Findings], table: ibis.Table, dialect: str) -> str:
    """The query that scores a table of this name and these columns, in a named dialect."""
    dialect = checked_dialect(dialect)
    return compiled(_scored(_scoring_findings(analyses), table, dialect), dialect)


def _scoring_findings(analyses: Sequence[Findings]) -> Findings:
    """As in a stored run, the groups are those of `subpop`, or else of `ca`."""
    for name in ("subpop", "ca"):
        for findings in analyses:
            if findings.name == name:
                return findings
    return analyses[0]


def _scored(findings: Findings, table: ibis.Table, dialect: str) -> ibis.Table:
    record = findings.record
    comparisons = record.by_comparison()
    populations = _populations(findings)
    steps = Steps()
    effects = {}
    for number, comparison in enumerate(comparisons):
        suffix = f"_{number}" if record.has_several_comparisons else ""
        assert comparison.effect_sql is not None
        effects[_EFFECT + suffix] = steps.parsed(comparison.effect_sql)
        if comparison.shrunk_effect_sql is not None:  # runs of earlier releases have none
            effects[_SHRUNK + suffix] = steps.parsed(comparison.shrunk_effect_sql)
    predicates = [steps.parsed(population["predicate"]) for population in populations]

    rows = table
    for level in steps.levels:
        translate = Translator(rows, dialect)
        rows = _with_columns(rows, {name: translate(tree) for name, tree in level.items()}, dialect)
    rows = _with_effects(rows, effects, record.taus, dialect)
    if record.has_several_comparisons:
        rows = _in_comparisons(rows, comparisons, dialect)
    rows = _in_populations(rows, populations, predicates, dialect)

    columns = {name: rows[name] for name in table.columns if not name.lower().startswith("sfx_")}
    columns["sfx_population"] = rows[_LABEL]
    if record.taus:
        columns["sfx_tau"] = rows[_TAU]
    effect = rows[_EFFECT]
    is_ranked = effect.notnull() & rows[_LABEL].notnull()
    percentile = _percentile(effect, [rows[name] for name in _PERCENTILES])
    shrunk = rows[_SHRUNK] if _SHRUNK in rows.columns else double(math.nan)
    columns["sfx_effect"] = effect
    columns["sfx_percentile"] = ibis.cases((is_ranked, percentile)).cast("int32")
    columns["sfx_group"] = _group(effect, rows[_LEAST], rows[_MOST])
    columns["sfx_shrunk_effect"] = ibis.cases((effect.notnull(), shrunk))
    if record.has_several_comparisons:
        columns["sfx_comparison"] = rows[_COMPARISON]
        columns["sfx_best"] = rows[_BEST]
    return rows.select(columns)


def _populations(findings: Findings) -> list[Row]:
    """The rows of the table `scoring`, if the run can score a row by itself."""
    if any(record.effect_sql is None for record in findings.record.by_comparison()):
        raise DataError(
            "This run cannot score new rows: its effect needs a window function, or a link of "
            "your own. Compute the window as a column, or choose a known link, and fit again."
        )
    if findings.scoring is None:
        raise StoreError("This run was stored without its table scoring. Fit and write it again.")
    populations = findings.scoring().to_pylist()
    for population in populations:
        if WINDOW_PREFIX in population["predicate"]:
            raise DataError(
                f"This run cannot score new rows: the population {population['population']!r} "
                "depends on other rows, through a window function. Compute that as a column, "
                "and fit again."
            )
    if findings.record.has_several_comparisons:
        return _within_their_comparisons(populations, findings.record)
    return populations


def _within_their_comparisons(populations: Sequence[Row], record: RunRecord) -> list[Row]:
    """Each comparison has its own thresholds, which hold only for a row's copy in it."""
    labels = [comparison.comparison for comparison in record.by_comparison()]
    narrowed: list[Row] = []
    for population in populations:
        is_own = f"{_COMPARISON_NUMBER} = {labels.index(population['comparison'])}"
        narrowed.append({**population, "predicate": f"{is_own} AND ({population['predicate']})"})
    return narrowed


def _with_columns(rows: ibis.Table, columns: Mapping[str, Value], dialect: str) -> ibis.Table:
    """Add columns that are to be computed once, however often outer queries use them."""
    if dialect == "postgres":
        # PostgreSQL copies an inner query's expressions into each use, unless one is volatile.
        columns = {**columns, _FENCE: ibis.random()}
    return rows.mutate(columns)


def _with_effects(
    rows: ibis.Table,
    effects: Mapping[str, exp.Expression],
    taus: Sequence[float] | None,
    dialect: str,
) -> ibis.Table:
    """Under `qr` each effect is a list, and a row is repeated for each tau."""
    if taus:
        by_tau = [{_TAU_NUMBER: ibis.literal(n), _TAU: double(tau)} for n, tau in enumerate(taus)]
        rows = _beside_constants(rows, by_tau)
    translate = Translator(rows, dialect)
    columns = {}
    for name, tree in effects.items():
        if taus:
            effect = rows[_TAU_NUMBER].cases(*enumerate(map(translate, tree.expressions)))
        else:
            effect = translate(tree)
        columns[name] = as_double(effect)
    return _with_columns(rows, columns, dialect)


def _in_comparisons(rows: ibis.Table, comparisons: Sequence[RunRecord], dialect: str) -> ibis.Table:
    """From the comparisons' effects side by side: each row once for each, with its best arm."""
    fitted = [f"{_EFFECT}_{number}" for number in range(len(comparisons))]
    shrunk = [f"{_SHRUNK}_{number}" for number in range(len(comparisons))]
    absent = {name: double(math.nan) for name in shrunk if name not in rows.columns}
    if absent:
        rows = rows.mutate(absent)
    arms = Arms.of([comparison.compared_values for comparison in comparisons])
    best = Steps().parsed(arms.best_sql(shrunk, comparisons[0].scale, comparisons[0].better))
    rows = _with_columns(rows, {_BEST: Translator(rows, dialect)(best)}, dialect)

    constants = []
    for number, comparison in enumerate(comparisons):
        label = cast(texts.constant(str(comparison.comparison)), "string")
        constants.append({_COMPARISON_NUMBER: ibis.literal(number, "int32"), _COMPARISON: label})
    rows = _beside_constants(rows, constants)
    chosen = {}
    for name, by_comparison in ((_EFFECT, fitted), (_SHRUNK, shrunk)):
        columns = [rows[column] for column in by_comparison]
        chosen[name] = rows[_COMPARISON_NUMBER].cases(*enumerate(columns))
    return _with_columns(rows, chosen, dialect)


def _in_populations(
    rows: ibis.Table, populations: Sequence[Row], predicates: Sequence[exp.Expression], dialect: str
) -> ibis.Table:
    """Each row once for each population that holds it, or else once with NULLs."""
    if [population["predicate"] for population in populations] == [_EVERYONE]:
        return _beside_constants(rows, [_population_constants(0, populations[0])])
    numbered = enumerate([*populations, _NO_POPULATION])
    rows = _beside_constants(rows, [_population_constants(*pair) for pair in numbered])
    translate = Translator(rows, dialect)
    memberships = [as_boolean(translate(predicate)) for predicate in predicates]
    memberships.append(~_joined(operator.or_, memberships))
    is_wanted = [(rows[_NUMBER] == number) & holds for number, holds in enumerate(memberships)]
    return rows.filter(_joined(operator.or_, is_wanted))


def _population_constants(number: int, population: Row) -> dict[str, Value]:
    """An effect within the tolerance of a threshold or a percentile counts as equal to it."""
    tolerance = population["tolerance"]
    limits = {
        _LEAST: population["least_threshold"] + tolerance,
        _MOST: population["most_threshold"] - tolerance,
    }
    for name, percentile in zip(_PERCENTILES, population["percentiles"], strict=True):
        limits[name] = percentile + tolerance
    label = population["population"]
    constants = {
        _NUMBER: ibis.literal(number, "int32"),
        _LABEL: cast(ibis.null() if label is None else texts.constant(label), "string"),
    }
    return constants | {name: double(limit) for name, limit in limits.items()}


def _beside_constants(rows: ibis.Table, constants: Sequence[Mapping[str, Value]]) -> ibis.Table:
    """Each row with each set of constants.

    They are written into the query. A table in memory would be uploaded, which no view can keep.
    """
    single_rows = [operations.DummyTable(values).to_expr() for values in constants]
    joined = rows.cross_join(_joined(ibis.union, single_rows))
    return joined.select(*joined.columns)


def _joined(join_two: Callable[[Any, Any], Any], operands: Sequence[Any]) -> Any:
    """As a balanced tree, since a chain of hundreds is deeper than parsers allow."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return join_two(_joined(join_two, operands[:half]), _joined(join_two, operands[half:]))


def _percentile(effect: Value, upper_bounds: Sequence[Value]) -> Value:
    """The number, from 1, of the first of the 99 sorted bounds that holds the effect, or 100.

    It is sought by tens and then by ones: a binary search nests too deeply for SQLite's parser.
    """

    def within_ten(start: int) -> Value:
        ones = [(effect <= upper_bounds[place], place + 1) for place in range(start, start + 9)]
        return ibis.cases(*ones, else_=start + 10)

    tens = [(effect <= upper_bounds[start + 9], within_ten(start)) for start in range(0, 90, 10)]
    return ibis.cases(*tens, else_=within_ten(90))


def _group(effect: Value, least_limit: Value, most_limit: Value) -> Value:
    is_least, is_most = effect <= least_limit, effect >= most_limit
    return ibis.cases(
        (is_most & is_least, "both"), (is_most, "most"), (is_least, "least"), (~is_least, "middle")
    )
