"""The option `aggregates_only`: leave out what shows single people's values, or say that it does.

Each analysis declares which of its tables can show them, as `individual_values`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.analyses.analysis import IndividualValues
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import pyarrow as pa


def aggregates_of(findings: Findings) -> Findings:
    """The findings without row-level tables, and without rows that show single people's values."""
    for values in _individual_values_in(findings):
        tables = findings.tables | {values.table: _safe_rows(findings, values)}
        tables.pop("charts", None)  # stored charts hold the same values
        findings = replace(findings, tables=tables)
    return replace(findings, units=None, wide_units=None, weights=None)


def disclosure_sentence(analyses: Sequence[Findings], aggregates_only: bool) -> str | None:
    """What in these findings shows single people's values. None if nothing does."""
    descriptions = []
    for findings in analyses:
        for values in _individual_values_in(findings):
            if values.description not in descriptions:
                descriptions.append(values.description)
    if not descriptions:
        return None

    listed = "; ".join(descriptions)
    if aggregates_only:
        return f"Left out because they show individuals' real values: {listed}."
    return (
        f"The report holds individuals' real values ({listed}). To share it without them, use the "
        "option aggregates_only (--aggregates-only)."
    )


def _individual_values_in(findings: Findings) -> list[IndividualValues]:
    """The declared tables in which these findings have at least one row that is not safe."""
    present = []
    for values in ANALYSES[findings.name].individual_values:
        table = findings.tables.get(values.table)
        if table is not None and not _safe_rows(findings, values).equals(table):
            present.append(values)
    return present


def _safe_rows(findings: Findings, values: IndividualValues) -> pa.Table:
    import pyarrow as pa

    table = findings.tables[values.table]
    if values.masked is not None:
        return pa.Table.from_pylist(list(map(values.masked, table.to_pylist())), table.schema)
    if values.is_safe is None:
        return table.slice(0, 0)
    return table.filter(pa.array(values.is_safe(findings), pa.bool_()))
