"""The charts of `ca`: one that compares all means, or one for each distribution function."""

from __future__ import annotations

from sfx_duck.analyses.ca.cdfs_chart import cdf_variables, cdfs_spec
from sfx_duck.analyses.ca.means_chart import means_spec
from sfx_duck.analyses.ca.tables import compares_cdfs
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.wording import column_name
from sfx_duck.tables.findings import Findings


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    if compares_cdfs(findings):
        names = [column_name(findings.record, shown) for shown in cdf_variables(findings)]
        return {name: ChartOptions(columns=(name,)) for name in names}
    return {"differences": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """The chart of whichever table these findings have."""
    if compares_cdfs(findings):
        return cdfs_spec(findings, options)
    return means_spec(findings, options)
