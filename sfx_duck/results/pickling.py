"""Pickle findings as plain tables that need no source: what a run written with its draws holds.

Pickles on users' disks call `unpacked`, so it must keep reading the dictionaries of all releases.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from sfx_duck.analyses.charts import with_stored_charts
from sfx_duck.engine.duck import arrow_view, embedded, with_types
from sfx_duck.engine.duck_engine import DuckEngine
from sfx_duck.engine.queries import Query
from sfx_duck.engine.workers import Workers
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord


def packed(findings: Findings) -> dict[str, Any]:
    """The findings as plain data, with all that they would otherwise compute on demand."""
    return {
        "record": findings.record.as_row(),
        "tables": with_stored_charts(findings).tables,
        "units": _fetched(findings.units) if findings.units else None,
        "scoring": findings.scoring() if findings.scoring else None,
        "draws": findings.draws() if findings.draws else None,
    }


def unpacked(data: dict[str, Any]) -> Findings:
    """The inverse of `packed`. Release 0.1 also packed the key "analysis", which is not needed."""
    units = None
    if data["units"] is not None:
        rows, types = data["units"]
        units = _as_query(rows, types)
    return Findings(
        record=RunRecord.from_row(data["record"]),
        tables=data["tables"],
        units=units,
        scoring=_as_function(data["scoring"]),
        draws=_as_function(data["draws"]),
    )


def _fetched(query: Query) -> tuple[pa.Table, dict[str, str]]:
    """The query's rows, and its columns' SQL types, some of which Arrow does not keep."""
    if query.check is not None:
        query.check()
    return query.engine.fetch(query.sql), query.engine.types(query.sql)


def _as_query(rows: pa.Table, types: dict[str, str]) -> Query:
    """The rows as a table of a new DuckDB database in memory."""
    engine = DuckEngine(embedded(threads=1), Workers(1, progress=False))
    with arrow_view(engine.connection, rows) as view:
        table = engine.create(with_types(view, types))
    return Query(engine, f"SELECT * FROM {table}")


def _as_function(table: pa.Table | None) -> Callable[[], pa.Table] | None:
    if table is None:
        return None
    return lambda: table
