"""The declaration of `validate`: does the ranking hold up, and would targeting pay?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.validate import chart, options, tables, words

_GUIDE = """
The model is fitted on half of the data, and ranks the other half. The table `validation_groups`
has the real effect in each tier of that ranking, `validation` tests it, and `targeting` has the
gain from treating only the top. All are medians over random splits. `var` must take two values.

    sfx.validate("y ~ d * (age + region)", "trial.parquet", var="d", propensity=0.5)
"""

ANALYSIS = Analysis(
    name="validate",
    purpose="Whether the ranking holds on unseen outcomes, and what targeting would gain.",
    guide=_GUIDE,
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
    headline=words.headline,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    recorded=tables.RECORDED,
    passes=10,
)
