"""The declaration of `subpop`: which rows may be among the most and the least affected?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.subpop import chart, options, tables, words
from sfx_duck.present.groups import groups_headline

_GUIDE = """
The table `units` stays in the database, with each row's effect, its group, and whether it is in
a confidence set: the estimated group, and every row that cannot be ruled out of it. The table
`subpop_stats` summarises `variables` in the two groups.

    sfx.subpop("y ~ d * (age + region)", "people.parquet", var="d").tables["units"]
"""

ANALYSIS = Analysis(
    name="subpop",
    purpose="Each row's group, with confidence sets for the most and the least affected.",
    guide=_GUIDE,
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
