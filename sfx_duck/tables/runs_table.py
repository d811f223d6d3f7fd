"""The definition of the table `runs`, which has a row for each run and analysis.

It has a column for every option of the fit and of every analysis, and for facts about how the
result was computed. `RunRecord` is one of its rows.
"""

from __future__ import annotations

from collections.abc import Iterable

from sfx_duck.options.option import Option
from sfx_duck.tables.definitions import ANALYSIS, Columns, Table, texts

# The columns that are no option.
_RUN_FACTS: Columns = (
    ANALYSIS
    | texts(
        formula="The formula as given.",
        outcome="The formula's left side, with the level that counts as 1 if it is text.",
        var_sql="The definition of var, if it is no column.",
        link="The link function.",
        resampling_unit="row, cluster, bucket or replicate.",
        engine="duckdb or spark.",
        source="What the data was.",
        dropped_by_column="Missing values by column, as a JSON object.",
        group_shares="The groups' real shares by population, as JSON.",
        versions="Of the package and its main libraries, as a JSON object.",
        effect_sql="A row's fitted effect as a DuckDB expression; under qr, a list by tau.",
        shrunk_effect_sql="A row's shrunk effect, in the same form as effect_sql.",
        units_table="The row-level table of subpop, in the schema sfx.",
        weights_table="The weight columns in the schema sfx, if written.",
        score_macro="The table macro in the schema sfx that scores new rows.",
        variation_source="What lets effects differ: terms, quantiles, the link alone, or nothing.",
    )
    | {
        "resampling_units": ("BIGINT", "How many of them there are."),
        "degrees_of_freedom": ("BIGINT", "Of Student's t, under clusters, strata or a jackknife."),
        "implicates": ("BIGINT", "How many imputations were pooled."),
        "rows_used": ("BIGINT", "Rows in the fit."),
        "rows_dropped": ("BIGINT", "Rows dropped for a missing value."),
        "traits": ("VARCHAR[]", "The variables that are made of neither the outcome nor var."),
        "notes": ("VARCHAR[]", "What a reader of these results should know."),
        "created_at": ("TIMESTAMP", "When the analysis finished, in UTC."),
        "seconds": ("DOUBLE", "Time taken by the fit and this analysis."),
        "written_at": ("TIMESTAMP", "When it was stored, in UTC."),
        "study": (
            "BOOLEAN",
            "Whether it is part of a study: one call that ran every analysis that applies.",
        ),
        "scores_in_doubt": (
            "BOOLEAN",
            "Under segments and validate, whether both the formula and the propensity misfit.",
        ),
        "outcome_is_binary": ("BOOLEAN", "Whether the outcome takes only 0 and 1."),
        "has_several_comparisons": ("BOOLEAN", "Whether its tables stack several comparisons."),
        "comparisons": (
            "VARCHAR",
            "With several arms, a JSON object: by each comparison's label, its own values of the "
            "columns that differ between comparisons, such as effect_sql.",
        ),
    }
)

# Programs may read columns by position, so these keep theirs and any others follow.
_FIRST_COLUMNS = """
    analysis formula outcome var var_sql var_type compare method link taus subgroup by weights
    offset exposure draws seed bootstrap alpha bias_correct cluster strata lonely_strata
    replicate_weights replicate_type fay_rho refit row_id threads read_options resampling_unit
    resampling_units degrees_of_freedom us contrast u variables interest grid contact engine source
    rows_used rows_dropped dropped_by_column group_shares notes versions created_at seconds
    effect_sql written_at units_table weights_table score_macro variation_source implicates traits
    replicate_scale imputations groups splits learner propensity rows_trimmed
"""


def runs_table(options: Iterable[Option], analysis_columns: Columns) -> Table:
    """`runs` with a column for each stored option, and those that the analyses declare."""
    columns = dict(_RUN_FACTS)
    for option in options:
        if option.kind.stored:
            columns[option.name] = (option.kind.stored, option.recorded or option.help)
    columns.update(analysis_columns)

    first_columns = {name: columns[name] for name in _FIRST_COLUMNS.split()}
    return Table(
        "One row for each run and analysis: what was asked, and how it was computed.",
        first_columns | columns,
    )
