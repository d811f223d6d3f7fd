"""How an output table is defined, and the columns and tables that the analyses share.

A table's columns are a dictionary, so a definition joins groups of columns with `|`, in order.
The comments are stored with the tables, where users read them. Each analysis defines its tables
in its tables.py, and `runs` is in runs_table.py.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

Columns = dict[str, tuple[str, str]]  # by name: the type as DuckDB names it, and the comment


@dataclass(frozen=True)
class Table:
    """The definition of an output table."""

    comment: str
    columns: Columns
    only_with: tuple[str, Any] | None = None  # it is made only if this option has this value

    def of(self, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
        """These rows as an Arrow table with these columns. NaN or an absent column is NULL."""
        import pyarrow as pa

        from sfx_duck.arrow_arrays import from_values

        arrays = {}
        for name, (sql_type, _) in self.columns.items():
            values = [row.get(name) for row in rows]
            arrays[name] = from_values(values, _arrow_type(sql_type))
        return pa.table(arrays)


def _arrow_type(sql_type: str) -> pa.DataType:
    import pyarrow as pa

    if sql_type.endswith("[]"):
        return pa.list_(_arrow_type(sql_type.removesuffix("[]")))
    arrow_types = {
        "VARCHAR": pa.string(),
        "DOUBLE": pa.float64(),
        "BIGINT": pa.int64(),
        "BOOLEAN": pa.bool_(),
        "TIMESTAMP": pa.timestamp("us"),
    }
    return arrow_types[sql_type]


def numbers(**comments: str) -> Columns:
    """DOUBLE columns, each given as name="comment"."""
    return {name: ("DOUBLE", comment) for name, comment in comments.items()}


def integers(**comments: str) -> Columns:
    """BIGINT columns, each given as name="comment"."""
    return {name: ("BIGINT", comment) for name, comment in comments.items()}


def texts(**comments: str) -> Columns:
    """VARCHAR columns, each given as name="comment"."""
    return {name: ("VARCHAR", comment) for name, comment in comments.items()}


# Columns that several tables have.
ANALYSIS = texts(analysis="The analysis that made it.")
POPULATION = texts(population="The subgroup's label, or 'all'.")
VARIABLE = texts(variable="The variable that describes the groups.")
LEVEL = texts(level="The level of a factor; NULL for a number.")
AFFECTED = texts(affected="'most' (largest effects) or 'least' (smallest effects).")
SE = numbers(se="Standard error.")
INTERVAL = numbers(lower="Lower end of the interval.", upper="Upper end of the interval.")
BANDS = numbers(
    pointwise_lower="Lower end of the interval for this percentile alone.",
    pointwise_upper="Upper end of the interval for this percentile alone.",
    uniform_lower="Lower edge of the band of Chernozhukov, Fernández-Val and Luo (2018), "
    "which assumes that effects clearly vary.",
    uniform_upper="Upper edge of that band.",
)
ROBUST_BAND = numbers(
    robust_lower="Lower edge of the band to rely on: it holds the whole curve even if flat.",
    robust_upper="Upper edge of the band to rely on.",
)
IMPUTED = numbers(imputation_share="The share of the variance that is due to imputation, if any.")
COMPARISON = texts(
    comparison="The values of var that are compared, such as 'email vs control'. NULL if var is "
    "continuous."
)

# The tables that belong to no one analysis.
SHARED_TABLES = {
    "variation": Table(
        "Whether effects vary. Read it first: unless that is confirmed, groups may be noise.",
        POPULATION
        | numbers(
            sd="Standard deviation of the fitted effects, noise included.",
            noise_share="The share of their variance that noise alone would give.",
            real_sd="Standard deviation of the true effects, estimated. NULL if most draws lose "
            "all spread.",
            real_sd_lower="Lower end of its interval.",
            real_sd_upper="Upper end of its interval. NULL if the data set none.",
            p_value="Tests equal effects, if the formula is true; NULL if the model makes them so.",
            p_outcomes="Tests equal effects in the whole sample, even if the formula is wrong.",
        )
        | texts(verdict="'confirmed' by the outcomes, 'model only', or 'none'.")
        | numbers(p_between="Tests that all populations have the same average effect.")
        | COMPARISON,
    ),
    "notes": Table(
        "What a reader of each analysis should know, warnings first.",
        ANALYSIS
        | {"is_warning": ("BOOLEAN", "Whether it can change the reading of the result.")}
        | texts(
            note="A sentence or two.",
            comparison="The one comparison of several that it concerns; NULL if it holds for all.",
        ),
    ),
    "coefficients": Table(
        "The model's coefficients, without bias correction.",
        texts(term="The design column.")
        | numbers(
            tau="The quantile under qr; else NULL.",
            estimate="The coefficient; NULL if other columns span its term.",
        )
        | SE,
    ),
    "populations": Table(
        "Each population's size and, after ca or subpop, its two groups.",
        POPULATION
        | texts(predicate="The condition on the source's columns, as SQL.")
        | integers(rows="Rows used that have a positive weight.")
        | numbers(
            least_share="The weighted share that is least affected; ties make it exceed u.",
            least_threshold="The least affected have an effect of at most this.",
            most_share="The weighted share that is most affected; ties make it exceed u.",
            most_threshold="The most affected have an effect of at least this.",
        )
        | integers(
            least_units="Units among the least affected (subpop only).",
            most_units="Units among the most affected (subpop only).",
            least_set_units="Units in the least affected's confidence set.",
            most_set_units="Units in the most affected's confidence set.",
        )
        | COMPARISON,
    ),
    "scoring": Table(
        "What places a new row's effect: percentiles and thresholds, without bias correction.",
        POPULATION
        | texts(predicate="The condition on the source's columns, as SQL.")
        | {"percentiles": ("DOUBLE[]", "The 1st to the 99th percentile of the effects.")}
        | numbers(
            u="The share in each group: the analysis's own, or 0.1.",
            least_threshold="The least affected have an effect of at most this.",
            most_threshold="The most affected have an effect of at least this.",
            tolerance="An effect this close to a threshold or percentile ties with it.",
        )
        | COMPARISON,
    ),
    "draws": Table(
        "Each reported quantity in every draw, without bias correction or sorting.",
        POPULATION
        | texts(
            quantity="spe, ape, spe_contrast, ape_contrast, most, least, diff, slope, most_cdf, "
            "least_cdf, segment, segment_baseline or coefficient."
        )
        | numbers(u="The percentile, or a coefficient's tau.")
        | texts(variable="The variable, or a coefficient's term.")
        | LEVEL
        | numbers(value="Where a distribution function is evaluated, or a segment's upper edge.")
        | integers(draw="The draw; 0 is the sample itself.")
        | numbers(estimate="The quantity in this draw; NULL if the draw has no value.")
        | texts(comparison="The values of var that are compared. NULL for a coefficient."),
    ),
    "charts": Table(
        "Charts of each analysis.",
        ANALYSIS
        | texts(
            name="Tells the charts of one analysis apart.",
            spec="Vega-Lite JSON, with its data inline.",
        ),
    ),
}

# The comments of the columns that `units` and the table of weights add to those of the source.
ROW_LEVEL_COMMENTS = {
    "sfx_population": "The subgroup's label, or 'all'.",
    "sfx_tau": "The quantile at which the effect is measured.",
    "sfx_effect": "This row's estimated effect.",
    "sfx_most": "Whether it is among the most affected.",
    "sfx_least": "Whether it is among the least affected.",
    "sfx_in_most_set": "Whether it is in the confidence set of the most affected.",
    "sfx_in_least_set": "Whether it is in the confidence set of the least affected.",
    "sfx_shrunk_effect": "Its effect with the noise shrunk away: the better guess for one row.",
    "sfx_comparison": "The two arms that are compared, such as 'email vs control'.",
    "sfx_best": "The row's best arm by the shrunk effects: the highest, unless lower is better.",
    "sfx_unit": "The resampling unit: the row itself, its cluster or its bucket.",
    "sfx_weight": "The sampling weight. sfx_w1, sfx_w2, ... are the weights of the draws.",
    "sfx_multipliers": "What the sampling weight is multiplied by in the first, second, ... draw.",
}
