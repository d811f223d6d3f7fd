"""Sorted effects: how large does the effect get?"""

from __future__ import annotations

from typing import TYPE_CHECKING

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.spe.chart import curve_spec
from sfx_duck.analyses.spe.options import SpeOptions
from sfx_duck.analyses.spe.report import curve_headline, curve_section
from sfx_duck.analyses.spe.words import spe_blocks
from sfx_duck.options.shared import US
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.tables.definitions import (
    BANDS,
    IMPUTED,
    POPULATION,
    ROBUST_BAND,
    SE,
    Table,
    numbers,
)

if TYPE_CHECKING:
    pass

_GUIDE = """
The model gives each row its own effect of `var`. The table `spe` has their weighted percentiles,
with a robust band for the whole curve. The table `ape` has their weighted mean, and `variation`
says whether they differ by more than noise. Effects vary only through the formula, as in

    result = sfx.spe("y ~ d * (age + region)", "people.parquet", var="d")
    print(result)
    result.to_pandas()
    result.chart().save("curve.png")
"""
_TABLES = {
    "spe": Table(
        "Sorted effects: percentiles of the effect, with confidence bands.",
        POPULATION
        | numbers(u="The percentile, from 0 to 1.", estimate="The effect at this percentile.")
        | SE
        | BANDS
        | ROBUST_BAND
        | IMPUTED,
    ),
    "ape": Table(
        "The average partial effect.",
        POPULATION
        | numbers(estimate="The weighted mean of the effects.")
        | SE
        | numbers(lower="Lower end of the interval.", upper="Upper end of the interval.")
        | IMPUTED,
    ),
}


ANALYSIS = Analysis(
    name="spe",
    purpose="The percentiles of the effect with their bands, and its average.",
    guide=_GUIDE,
    options=(US,),
    options_type=SpeOptions,
    tables=_TABLES,
    macros={"sfx_spe": ("spe",), "sfx_ape": ("ape",)},
    statistics="sfx_duck.analyses.spe.statistics",
    title="Sorted effects of {}",
    summary=spe_blocks,
    chart=curve_spec,
    default_charts=lambda _: {"curve": ChartOptions()},
    headline=curve_headline,
    section=curve_section,
)
