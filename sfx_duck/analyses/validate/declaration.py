"""The declaration of `validate`: does the ranking hold up, and would targeting pay?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.validate import chart, options, tables, words

ANALYSIS = Analysis(
    name="validate",
    purpose="Whether the ranking holds on unseen outcomes, and what targeting would gain.",
    options=options.OPTIONS,
    options_type=options.ValidateOptions,
    statistics="sfx_duck.analyses.validate.statistics",
    tables=tables.TABLES,
    macros={
        "sfx_validate": ("validation",),
        "sfx_validation_groups": ("validation_groups",),
        "sfx_targeting": ("targeting",),
    },
    title="The held-out check of {}",
    summary=words.summary,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    recorded=tables.RECORDED,
    passes=10,
)
