"""Draw the chart of any analysis, and make the default charts that are stored with a run."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import TYPE_CHECKING

from sfx_duck.analyses.labels import as_shown
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.tables.definitions import SHARED_TABLES
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    import altair as alt
    import pyarrow as pa


def draw(findings: Findings, options: ChartOptions) -> alt.LayerChart | alt.FacetChart:
    """The Altair chart of these findings."""
    from sfx_duck.present.charts.altair_charts import as_chart  # Altair is slow to import

    (findings,) = as_shown([findings])
    analysis = ANALYSES[findings.name]
    if options.overlap and not analysis.has_units:
        raise OptionError(f"overlap is for the sets of subpop. Leave it out for {analysis.name}.")
    # A stored run may no longer have the columns of `units` that its chart was made from.
    if analysis.has_units and options.is_default:
        stored = findings.rows("charts")
        if stored:
            return as_chart(json.loads(stored[0]["spec"]))
    return as_chart(analysis.chart(findings, options))


def stored_charts(findings: Findings) -> pa.Table:
    """The table `charts`: as it was loaded, or else made of the analysis's default charts."""
    if "charts" in findings.tables:
        return findings.tables["charts"]
    (findings,) = as_shown([findings])
    analysis = ANALYSES[findings.name]
    rows = []
    for name, options in analysis.default_charts(findings).items():
        try:
            spec = analysis.chart(findings, options)
        except NothingToDraw:
            continue
        rows.append({"analysis": analysis.name, "name": name, "spec": json.dumps(spec)})
    return SHARED_TABLES["charts"].of(rows)


def with_stored_charts(findings: Findings) -> Findings:
    """The same findings, with the table `charts` among their tables."""
    return replace(findings, tables=findings.tables | {"charts": stored_charts(findings)})
