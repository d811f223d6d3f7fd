"""Subpopulations: which rows may be among the most and the least affected?"""

from __future__ import annotations

from typing import TYPE_CHECKING

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.spe.report import groups_headline
from sfx_duck.analyses.subpop.chart import projection_spec
from sfx_duck.analyses.subpop.options import SubpopOptions
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.options.shared import VARIABLES, U
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.groups import subpop_blocks
from sfx_duck.present.groups_report import sets_section
from sfx_duck.tables.definitions import (
    AFFECTED,
    POPULATION,
    Table,
    numbers,
    texts,
)
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    pass

_GUIDE = """
The table `units` stays in the database, with each row's effect, its group, and whether it is in
a confidence set: the estimated group, and every row that cannot be ruled out of it. The table
`subpop_stats` summarises `variables` in the two groups.

    sfx.subpop("y ~ d * (age + region)", "people.parquet", var="d").tables["units"]
"""
_CONTACT = Option(
    "contact",
    "nearest",
    kinds.choice("nearest", "window"),
    "window gives wider sets, which hold the whole true group more often.",
    "nearest or window.",
)
_TABLES = {
    "subpop_stats": Table(
        "Weighted summary statistics of the two estimated groups.",
        POPULATION
        | AFFECTED
        | texts(variable="The variable; name[level] is the indicator of a factor's level.")
        | numbers(
            min="Minimum.",
            q1="First quartile.",
            median="Median.",
            mean="Mean.",
            q3="Third quartile.",
            max="Maximum.",
        ),
    ),
}


def _default_charts(findings: Findings) -> dict[str, ChartOptions]:
    return {"projection": ChartOptions()} if len(findings.tables["subpop_stats"]) else {}


ANALYSIS = Analysis(
    name="subpop",
    purpose="Each row's group, with confidence sets for the most and the least affected.",
    guide=_GUIDE,
    options=(U, VARIABLES, _CONTACT),
    options_type=SubpopOptions,
    tables=_TABLES,
    macros={"sfx_subpop": ("subpop_stats",)},
    statistics="sfx_duck.analyses.subpop.statistics",
    title="Confidence sets of the most and least affected: {}",
    summary=subpop_blocks,
    chart=projection_spec,
    default_charts=_default_charts,
    headline=groups_headline,
    section=sets_section,
    passes=7,
    has_units=True,
)
