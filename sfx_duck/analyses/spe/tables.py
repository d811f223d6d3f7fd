"""The tables that `spe` makes."""

from __future__ import annotations

from sfx_duck.tables.definitions import (
    BANDS,
    COMPARISON,
    IMPUTED,
    INTERVAL,
    POPULATION,
    ROBUST_BAND,
    SE,
    Table,
    integers,
    numbers,
    texts,
)

TABLES = {
    "spe": Table(
        "Sorted effects: percentiles of the effect, with confidence bands.",
        POPULATION
        | numbers(u="The percentile, from 0 to 1.", estimate="The effect at this percentile.")
        | SE
        | BANDS
        | ROBUST_BAND
        | IMPUTED
        | COMPARISON,
    ),
    "ape": Table(
        "The average partial effect.",
        POPULATION
        | numbers(estimate="The weighted mean of the effects.")
        | SE
        | INTERVAL
        | IMPUTED
        | numbers(
            plain="The weighted mean of the effects, without bias correction.",
            robust_lower="The lower end of an interval about `plain` that allows for a few rows "
            "or clusters deciding the fit.",
            robust_upper="Its upper end.",
            p_value="Two-sided, for an average of zero. It agrees with the robust interval.",
            baseline="The mean outcome with var at its low value, or as observed if var is "
            "continuous. NULL under qr.",
            relative="`plain` over `baseline`: 0.5 is a rise of 50%. NULL unless the baseline is "
            "clearly above zero.",
            relative_lower="The lower end of its robust interval.",
            relative_upper="Its upper end.",
        )
        | COMPARISON,
    ),
    "arms": Table(
        "With several arms: which is highest on average, and whether it clearly is.",
        POPULATION
        | texts(arm="A value of var.", reference="The arm that the first comparison starts from.")
        | numbers(estimate="The average effect against the reference, without bias correction.")
        | integers(rank="1 for the arm with the highest estimate.")
        | numbers(
            gap="Its estimate minus the highest.",
            se="Standard error of gap; NULL for the highest arm.",
            lower="Lower end of an interval for gap that holds for all pairs of arms at once.",
            upper="Upper end of that interval.",
            p_value="Tests that it equals the highest arm, adjusted for all pairs of arms.",
            p_lowest="The same test against the lowest arm, for where less is better.",
        ),
        only_with=("has_several_comparisons", True),
    ),
}
