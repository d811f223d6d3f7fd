"""Charts. Each kind is a function from findings and options to a Vega-Lite spec."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.tables.definitions import SHARED_TABLES
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import altair as alt
    import pyarrow as pa


def draw(findings: Findings, options: ChartOptions) -> alt.LayerChart | alt.FacetChart:
    from sfx_duck.present.charts.altair_charts import as_chart

    analysis, stored = ANALYSES[findings.name], findings.tables.get("charts")
    if options.overlap and not analysis.has_units:
        raise OptionError(f"overlap is for the sets of subpop. Leave it out for {analysis.name}.")
    # A stored run may no longer have the columns of `units` that its chart was made from.
    if analysis.has_units and stored and _is_plain(options):
        return as_chart(json.loads(stored["spec"][0].as_py()))
    return as_chart(analysis.chart(findings, options))


def stored_charts(findings: Findings) -> pa.Table:
    """An analysis's default charts, as rows of the table `charts`."""
    if "charts" in findings.tables:
        return findings.tables["charts"]
    analysis, rows = ANALYSES[findings.name], []
    for name, options in analysis.default_charts(findings).items():
        with suppress(NothingToDraw):
            spec = json.dumps(analysis.chart(findings, options))
            rows.append({"analysis": analysis.name, "name": name, "spec": spec})
    return SHARED_TABLES["charts"].of(rows)


def with_stored_charts(findings: Findings) -> Findings:
    return replace(findings, tables=findings.tables | {"charts": stored_charts(findings)})


def _is_plain(options: ChartOptions) -> bool:
    return not options.columns and all(
        value is None or value is False
        for name, value in vars(options).items()
        if name != "columns"
    )
