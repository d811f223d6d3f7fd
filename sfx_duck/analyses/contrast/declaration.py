"""The declaration of `contrast`: are the effects larger in one population than in another?"""

from __future__ import annotations

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.contrast import chart, options, tables, words

ANALYSIS = Analysis(
    name="contrast",
    purpose="Population a's curve and average minus population b's.",
    options=options.OPTIONS,
    options_type=options.ContrastOptions,
    statistics="sfx_duck.analyses.contrast.statistics",
    tables=tables.TABLES,
    macros={"sfx_contrast": ("spe_contrast",)},
    title="Contrast of the effects of {}",
    summary=words.summary,
    headline=words.headline,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
    recorded=tables.RECORDED,
    flag_of="spe",
)
