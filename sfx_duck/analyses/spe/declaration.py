"""The declaration of `spe`, the sorted effects: how large does the effect get?"""

from __future__ import annotations

from sfx_duck.analyses import study
from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.spe import chart, options, tables, words

ANALYSIS = Analysis(
    name="spe",
    purpose="The percentiles of the effect with their bands, and its average.",
    options=options.OPTIONS,
    options_type=options.SpeOptions,
    statistics="sfx_duck.analyses.spe.statistics",
    tables=tables.TABLES | study.TABLES,
    macros={"sfx_spe": ("spe",), "sfx_ape": ("ape",), "sfx_arms": ("arms",)},
    title="Sorted effects of {}",
    summary=words.summary,
    section=words.report_section,
    chart=chart.chart_spec,
    default_charts=chart.default_charts,
)
