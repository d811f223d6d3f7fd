"""The declaration of `segments`: by what does the effect differ?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.segments import chart, options, tables, words

ANALYSIS = Analysis(
    name="segments",
    purpose="The effect in each level or range of each variable.",
    options=options.OPTIONS,
    options_type=options.SegmentsOptions,
    statistics="sfx_duck.analyses.segments.statistics",
    tables=tables.TABLES,
    macros={"sfx_segments": ("segments",)},
    title="The effect of {}, by segment",
    summary=words.summary,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    individual_values=tables.INDIVIDUAL_VALUES,
    passes=6,
)
