"""The declaration of `ca`, the classification analysis: who is most and least affected?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.ca import chart, options, tables, words
from sfx_duck.present.groups import groups_headline

ANALYSIS = Analysis(
    name="ca",
    purpose="How the most and the least affected differ.",
    options=options.OPTIONS,
    options_type=options.CaOptions,
    statistics="sfx_duck.analyses.ca.statistics",
    tables=tables.TABLES,
    macros={"sfx_ca": ("ca_moments", "ca_dist")},
    title="Who is most and least affected: {}",
    summary=words.summary,
    headline=groups_headline,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    individual_values=tables.INDIVIDUAL_VALUES,
    passes=4,
)
