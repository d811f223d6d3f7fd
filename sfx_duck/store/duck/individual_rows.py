"""Find the stored rows that show single people's real values, so that an export can omit them.

Those are all rows of the units and the weights, and whatever a report leaves out of an analysis
when it is asked for aggregates only. Where the report masks a row, the export has that stand-in.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import pyarrow as pa

from sfx_duck.analyses.individuals import aggregates_of
from sfx_duck.sqltext import balanced, literal, quote, text, with_binary_collation
from sfx_duck.store import InSchema
from sfx_duck.store.duck.conditions import in_run
from sfx_duck.store.duck.database import Database
from sfx_duck.store.format import LONG_TABLES
from sfx_duck.store.read import load_analyses
from sfx_duck.tables.findings import Findings

# The columns that say what a row of an analysis's table describes.
_KEY_COLUMNS = ("population", "variable", "level")


def individual_row_conditions(
    database: Database, run: str | None, queries: Mapping[str, str]
) -> dict[str, str]:
    """For each table that has such rows, a condition in SQL that selects them.

    `queries` gives each exported table's rows: those of this run or, with None, of all runs.
    """
    alternatives: dict[str, list[str]] = defaultdict(list)
    for name in queries:
        if name not in LONG_TABLES:  # so it is a table of units or weights
            alternatives[name].append("TRUE")
    for run_name, findings in _stored_analyses(database, run):
        for name, condition in _withheld_from_report(findings).items():
            alternatives[name].append(f"{in_run(run_name)} AND ({condition})")

    conditions = {}
    for name, sql in queries.items():
        if name in alternatives:
            condition = balanced("OR", alternatives[name])
            if database.fetch(f"SELECT 1 FROM ({sql}) WHERE {condition} LIMIT 1"):
                conditions[name] = condition
    return conditions


def stand_in_rows(database: Database, run: str | None) -> dict[str, list[str]]:
    """By table, a query for each run's masked rows, which replace some of the withheld ones."""
    queries: dict[str, list[str]] = defaultdict(list)
    for run_name, findings in _stored_analyses(database, run):
        for name, aggregates in aggregates_of(findings).tables.items():
            keys = _key_columns(findings, name)
            if aggregates is findings.tables[name] or not keys:
                continue
            stored = {tuple(row[key] for key in keys) for row in findings.rows(name)}
            masked = []
            for row in aggregates.to_pylist():
                if tuple(row[key] for key in keys) not in stored:
                    masked.append(f"({', '.join(map(literal, [run_name, *row.values()]))})")
            if masked:
                names = ", ".join(map(quote, ["run", *aggregates.column_names]))
                queries[name].append(f"FROM (VALUES {', '.join(masked)}) AS masked({names})")
    return queries


def _stored_analyses(database: Database, run: str | None) -> Iterator[tuple[str, Findings]]:
    for run_name in list(database.last_writes()) if run is None else [run]:
        for findings in load_analyses(InSchema(database.connection, database.schema), run_name):
            yield run_name, findings


def _key_columns(findings: Findings, table: str) -> list[str]:
    names = findings.tables[table].column_names
    keys = [key for key in _KEY_COLUMNS if key in names]
    if findings.record.has_several_comparisons and "comparison" in names:
        keys.append("comparison")
    return keys


def _withheld_from_report(findings: Findings) -> dict[str, str]:
    """By table, a condition for the rows of one analysis that are not among its aggregates."""
    aggregates = aggregates_of(findings).tables
    conditions = {}
    for name, rows in findings.tables.items():
        if name in aggregates and aggregates[name] is not rows:
            keys = _key_columns(findings, name)
            conditions[name] = f"NOT {_is_among_sql(aggregates[name].select(keys))}"
    if conditions:
        # The analysis's charts and draws repeat the labels of the withheld rows.
        for name in ("charts", "draws"):
            conditions[name] = f"analysis = {text(findings.name)}"
    return conditions


def _is_among_sql(rows: pa.Table) -> str:
    """A condition that holds for a stored row that equals one of these in all their columns."""
    matches = []
    for row in rows.to_pylist():
        equalities = [
            f"{with_binary_collation(column)} IS NOT DISTINCT FROM {literal(value)}"
            for column, value in row.items()
        ]
        matches.append(" AND ".join(equalities))
    if not matches:
        return "(FALSE)"
    return balanced("OR", matches)
