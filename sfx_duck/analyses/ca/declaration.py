"""Classification analysis: who is most and least affected?"""

from __future__ import annotations

from typing import TYPE_CHECKING

from sfx_duck import limits
from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.ca.cdfs_chart import cdf_variables, cdfs_spec
from sfx_duck.analyses.ca.means_chart import differences_spec
from sfx_duck.analyses.ca.options import CaOptions
from sfx_duck.analyses.spe.report import groups_headline
from sfx_duck.options import kinds
from sfx_duck.options.option import Option
from sfx_duck.options.shared import PERCENTS, VARIABLES, U
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.groups import ca_blocks
from sfx_duck.present.groups_report import who_section
from sfx_duck.tables.definitions import (
    AFFECTED,
    LEVEL,
    POPULATION,
    ROBUST_BAND,
    SE,
    VARIABLE,
    Table,
    numbers,
)
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    pass

_GUIDE = """
The most affected are the share `u` with the highest effects, and the least affected the share
with the lowest. The table `ca_moments` compares their means, or `ca_dist` their distribution
functions. A variable is a column, an expression or {name: expression}, in the model or not.

    sfx.ca("y ~ d * (age + region)", "people.parquet", var="d", variables=["age", "income"])
"""
_OPTIONS = (
    VARIABLES,
    U,
    Option(
        "interest",
        "moment",
        kinds.choice("moment", "dist"),
        "Whether to compare means or distribution functions.",
        "moment or dist.",
    ),
    Option(
        "grid",
        PERCENTS,
        kinds.shares(limits.GRID_POINTS),
        "Under dist, the percentiles of each variable to evaluate; None is every distinct value.",
        "Probabilities of the CDF grid; NULL for every distinct value.",
        none_word="all",
        only_with=("interest", "dist"),
    ),
)
_TABLES = {
    "ca_moments": Table(
        "Means of variables among the most and the least affected.",
        POPULATION
        | VARIABLE
        | LEVEL
        | numbers(
            most="Mean, or the level's share, among the most affected.",
            most_se="Standard error of most.",
            least="Mean, or the level's share, among the least affected.",
            least_se="Standard error of least.",
            diff="most minus least.",
            diff_se="Standard error of diff.",
            p_pointwise="Two-sided p-value of this difference alone; NULL for a constant.",
            p_category="P-value adjusted for all levels of the variable.",
            p_joint="Adjusted for all differences. Too small where effects barely vary.",
            diff_lower="Lower end of the pointwise interval of diff.",
            diff_upper="Upper end of the pointwise interval of diff.",
            sd="The variable's standard deviation in the population: diff / sd has no units.",
            slope="How much larger the effect is per unit of the variable, or in this level.",
            slope_se="Standard error of slope.",
            p_slope="P-value of the slope, adjusted for all slopes of the population.",
            p_robust="The p-value to rely on: the larger of p_joint and p_slope.",
            slope_lower="Lower end of the pointwise interval of slope.",
            slope_upper="Upper end of the pointwise interval of slope.",
            most_plain="most without bias correction: the weighted mean over the group's rows.",
            least_plain="least without bias correction.",
            imputation_share="The share of slope's variance that is due to imputation, if any.",
        ),
        only_with=("interest", "moment"),
    ),
    "ca_dist": Table(
        "Distribution functions of variables among the most and the least affected.",
        POPULATION
        | VARIABLE
        | AFFECTED
        | numbers(value="A value of the variable.", cdf="The group's share at or below it.")
        | SE
        | numbers(
            lower="Lower edge of the paper's band, which has no width beyond the group's values.",
            upper="Upper edge of the paper's band.",
        )
        | ROBUST_BAND,
        only_with=("interest", "dist"),
    ),
}


def _chart(findings: Findings, options: ChartOptions) -> Spec:
    return (cdfs_spec if "ca_dist" in findings.tables else differences_spec)(findings, options)


def _default_charts(findings: Findings) -> dict[str, ChartOptions]:
    if "ca_dist" in findings.tables:
        return {variable: ChartOptions((variable,)) for variable in cdf_variables(findings)}
    return {"differences": ChartOptions()}


ANALYSIS = Analysis(
    name="ca",
    purpose="How the most and the least affected differ.",
    guide=_GUIDE,
    options=_OPTIONS,
    options_type=CaOptions,
    tables=_TABLES,
    macros={"sfx_ca": ("ca_moments", "ca_dist")},
    statistics="sfx_duck.analyses.ca.statistics",
    title="Who is most and least affected: {}",
    summary=ca_blocks,
    chart=_chart,
    default_charts=_default_charts,
    headline=groups_headline,
    section=who_section,
    passes=4,
)
