"""The tables that `ca` makes: ca_moments or ca_dist, by the option `interest`."""

from __future__ import annotations

from sfx_duck.analyses.analysis import IndividualValues
from sfx_duck.present.bands import Band
from sfx_duck.tables.definitions import (
    AFFECTED,
    COMPARISON,
    LEVEL,
    POPULATION,
    ROBUST_BAND,
    SE,
    VARIABLE,
    Table,
    numbers,
)
from sfx_duck.tables.findings import Findings

TABLES = {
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
            p_robust="The larger of p_joint and p_slope. It holds if the formula is true.",
            slope_lower="Lower end of the pointwise interval of slope.",
            slope_upper="Upper end of the pointwise interval of slope.",
            most_plain="most without bias correction: the weighted mean over the group's rows.",
            least_plain="least without bias correction.",
            imputation_share="The share of slope's variance that is due to imputation, if any.",
            p_outcomes="Tests the slope on the outcomes themselves, adjusted for all traits.",
        )
        | COMPARISON,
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
            lower="Lower edge of the band of Chernozhukov, Fernández-Val and Luo (2018), "
            "which has no width beyond the group's values.",
            upper="Upper edge of that band.",
        )
        | ROBUST_BAND
        | COMPARISON,
        only_with=("interest", "dist"),
    ),
}
PAPERS_CDF_BAND = Band("uniform", "lower", "upper")  # in ca_dist


def compares_cdfs(findings: Findings) -> bool:
    """Whether these findings have the table ca_dist. If not, they have ca_moments."""
    return "ca_dist" in findings.tables


_FEW_ROWS = 5


def _is_no_rare_level(findings: Findings) -> list[bool]:
    """For each row of ca_moments, whether it is about enough people to be shown."""
    sizes = findings.population_sizes()
    is_safe = []
    for row in findings.rows("ca_moments"):
        # An indicator's variance is share * (1 - share). So this is about the number of rows that
        # have the level or, if those are fewer, of the rows that lack it.
        minority = sizes[row["population"]] * (row["sd"] or 0) ** 2
        is_safe.append(row["level"] is None or minority == 0 or minority > _FEW_ROWS - 1)
    return is_safe


INDIVIDUAL_VALUES = (
    # Each point of the grid is a value that somebody has.
    IndividualValues("ca_dist", "the distribution functions"),
    IndividualValues(
        "ca_moments", f"levels that fewer than {_FEW_ROWS} rows have", _is_no_rare_level
    ),
)
