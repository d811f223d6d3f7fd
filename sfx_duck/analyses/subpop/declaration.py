"""The declaration of `subpop`: which rows may be among the most and the least affected?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.subpop import chart, options, tables, words
from sfx_duck.present.groups import groups_headline

ANALYSIS = Analysis(
    name="subpop",
    purpose="Each row's group, with confidence sets for the most and the least affected.",
    options=options.OPTIONS,
    options_type=options.SubpopOptions,
    statistics="sfx_duck.analyses.subpop.statistics",
    tables=tables.TABLES,
    macros={"sfx_subpop": ("subpop_stats",)},
    title="Confidence sets of the most and least affected: {}",
    summary=words.summary,
    headline=groups_headline,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    individual_values=tables.INDIVIDUAL_VALUES,
    passes=7,
    has_units=True,
)
