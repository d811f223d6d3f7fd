"""Findings as plain tables that need no source: what a run written with its draws would hold."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from sfx_duck.analyses.charts import stored_charts
from sfx_duck.engine.duck import DuckEngine, embedded, viewing, with_types
from sfx_duck.engine.queries import Query
from sfx_duck.engine.workers import Workers
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord


def packed(findings: Findings) -> dict[str, Any]:
    """What `unpacked` takes."""
    return {
        "record": findings.record.as_row(),
        "tables": findings.tables | {"charts": stored_charts(findings)},
        "units": findings.units and _rows_and_types(findings.units),
        "scoring": findings.scoring and findings.scoring(),
        "draws": findings.draws and findings.draws(),
    }


def unpacked(parts: dict[str, Any]) -> Findings:
    scoring, draws = parts["scoring"], parts["draws"]
    return Findings(
        record=RunRecord.from_row(parts["record"]),
        tables=parts["tables"],
        units=parts["units"] and _query(*parts["units"]),
        scoring=None if scoring is None else lambda: scoring,
        draws=None if draws is None else lambda: draws,
    )


def _rows_and_types(query: Query) -> tuple[pa.Table, dict[str, str]]:
    if query.check is not None:
        query.check()
    return query.engine.fetch(query.sql), query.engine.types(query.sql)


def _query(rows: pa.Table, types: dict[str, str]) -> Query:
    engine = DuckEngine(embedded(threads=1), Workers(1, progress=False))
    with viewing(engine.connection, rows) as view:
        return Query(engine, f"SELECT * FROM {engine.create(with_types(view, types))}")
