"""The parts of a result that show single people's values, and the result without them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.present import wording
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import pyarrow as pa

FEW_ROWS = 5
# Order statistics and grid points are values that somebody has.
_PARTS = {
    "ca_dist": "the distribution functions",
    "subpop_stats": "the chart and the quartiles of the two groups",
    "ca_moments": f"levels that fewer than {FEW_ROWS} rows have",
}


def aggregates_of(findings: Findings) -> Findings:
    """Without row-level tables, and without the rows and charts that _PARTS describes."""
    kept = {name: _kept(findings, name) for name in _PARTS if name in findings.tables}
    tables = findings.tables | kept
    if _showing(findings):
        tables.pop("charts", None)
    return replace(findings, tables=tables, units=None, wide_units=None, weights=None)


def _kept(findings: Findings, name: str) -> pa.Table:
    import pyarrow as pa

    table = findings.tables[name]
    if name != "ca_moments":
        return table.slice(0, 0)
    sizes = {row["population"]: row["rows"] for row in wording.rows_of(findings, "populations")}

    def is_common(row: wording.Row) -> bool:
        # An indicator's variance is share * (1 - share), so this also finds a level's few others.
        rows = sizes[row["population"]] * (row["sd"] or 0) ** 2
        return row["level"] is None or rows == 0 or rows > FEW_ROWS - 1

    return table.filter(pa.array(map(is_common, table.to_pylist()), pa.bool_()))


def _showing(findings: Findings) -> list[str]:
    present = (name for name in _PARTS if name in findings.tables)
    return [_PARTS[n] for n in present if len(_kept(findings, n)) < len(findings.tables[n])]


def disclosure_sentence(analyses: Sequence[Findings], aggregates_only: bool) -> str | None:
    parts = "; ".join(dict.fromkeys(part for own in analyses for part in _showing(own)))
    if not parts:
        return None
    if aggregates_only:
        return f"Left out because they show individuals' real values: {parts}."
    return (
        f"This holds individuals' real values, in: {parts}. Before you share it, consider the "
        "option aggregates_only (--aggregates-only), which leaves them out."
    )
