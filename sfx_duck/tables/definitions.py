"""Tables as columns, types and comments: the parts of all, and those that any analysis has."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sfx_duck.options.option import Option

if TYPE_CHECKING:
    import pyarrow as pa

Columns = dict[str, tuple[str, str]]  # by name: the type, and the comment


@dataclass(frozen=True)
class Table:
    comment: str
    columns: Columns
    only_with: tuple[str, Any] | None = None  # it is made only if that option has that value

    def of(self, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
        import pyarrow as pa

        types = {
            "VARCHAR": pa.string(),
            "DOUBLE": pa.float64(),
            "BIGINT": pa.int64(),
            "BOOLEAN": pa.bool_(),
            "TIMESTAMP": pa.timestamp("us"),
        }
        types |= {f"{name}[]": pa.list_(kind) for name, kind in types.items()}
        schema = pa.schema([(name, types[kind]) for name, (kind, _) in self.columns.items()])
        return pa.Table.from_pylist(list(rows), schema)


def numbers(**comments: str) -> Columns:
    return {name: ("DOUBLE", comment) for name, comment in comments.items()}


def texts(**comments: str) -> Columns:
    return {name: ("VARCHAR", comment) for name, comment in comments.items()}


ANALYSIS = texts(analysis="The analysis that made it.")
POPULATION = texts(population="The subgroup's label, or 'all'.")
VARIABLE = texts(variable="The variable that describes the groups.")
LEVEL = texts(level="The level of a factor; NULL for a number.")
AFFECTED = texts(affected="'most' (largest effects) or 'least' (smallest effects).")
SE = numbers(se="Standard error.")
BANDS = numbers(
    pointwise_lower="Lower end of the interval for this percentile alone.",
    pointwise_upper="Upper end of the interval for this percentile alone.",
    uniform_lower="Lower edge of the paper's band, which assumes that effects clearly vary.",
    uniform_upper="Upper edge of the paper's band.",
)
ROBUST_BAND = numbers(
    robust_lower="Lower edge of the band to rely on: it holds the whole curve even if flat.",
    robust_upper="Upper edge of the band to rely on.",
)
IMPUTED = numbers(imputation_share="The share of the variance that is due to imputation, if any.")

SHARED_TABLES = {
    "variation": Table(
        "Whether effects vary. Read it first: unless they do, groups and ranks are noise.",
        POPULATION
        | numbers(
            sd="Standard deviation of the fitted effects, noise included.",
            noise_share="The share of their variance that noise alone would give.",
            real_sd="Standard deviation of the true effects, estimated.",
            real_sd_lower="Lower end of its interval.",
            real_sd_upper="Upper end of its interval.",
            p_value="Tests that all effects are equal; NULL if the model makes them so.",
        ),
    ),
    "notes": Table(
        "What a reader of each analysis should know, warnings first.",
        ANALYSIS
        | {"is_warning": ("BOOLEAN", "Whether it can change the reading of the result.")}
        | texts(note="A sentence or two."),
    ),
    "coefficients": Table(
        "The model's coefficients, without bias correction.",
        texts(term="The design column.")
        | numbers(tau="The quantile under qr; else NULL.", estimate="NULL if it was aliased.")
        | SE,
    ),
    "populations": Table(
        "Each population's size and, after ca or subpop, its two groups.",
        POPULATION
        | texts(predicate="The condition on the source's columns, as SQL.")
        | {"rows": ("BIGINT", "Rows used that have a positive weight.")}
        | numbers(
            least_share="The weighted share that is least affected; ties make it exceed u.",
            least_threshold="The least affected have an effect of at most this.",
            most_share="The weighted share that is most affected; ties make it exceed u.",
            most_threshold="The most affected have an effect of at least this.",
        )
        | {
            "least_units": ("BIGINT", "Units among the least affected (subpop only)."),
            "most_units": ("BIGINT", "Units among the most affected (subpop only)."),
            "least_set_units": ("BIGINT", "Units in the least affected's confidence set."),
            "most_set_units": ("BIGINT", "Units in the most affected's confidence set."),
        },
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
        ),
    ),
    "draws": Table(
        "Each reported quantity in every draw, without bias correction or sorting.",
        POPULATION
        | texts(
            quantity="spe, ape, spe_contrast, ape_contrast, most, least, diff, slope, most_cdf, "
            "least_cdf or coefficient."
        )
        | numbers(u="The percentile, or a coefficient's tau.")
        | texts(variable="The variable, or a coefficient's term.")
        | LEVEL
        | numbers(value="Where a distribution function is evaluated.")
        | {"draw": ("BIGINT", "The draw; 0 is the sample itself.")}
        | numbers(estimate="The quantity in this draw; NULL if the draw has no value."),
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
    }
)
# Programs may read columns by position, so these keep theirs and any others follow.
_FIRST_IN_RUNS = """
    analysis formula outcome var var_sql var_type compare method link taus subgroup by weights
    offset exposure draws seed bootstrap alpha bias_correct cluster strata lonely_strata
    replicate_weights replicate_type fay_rho refit row_id threads read_options resampling_unit
    resampling_units degrees_of_freedom us contrast u variables interest grid contact engine source
    rows_used rows_dropped dropped_by_column group_shares notes versions created_at seconds
    effect_sql written_at units_table weights_table score_macro
"""


def runs_table(options: Iterable[Option], more: Columns) -> Table:
    asked = {o.name: (o.kind.stored, o.recorded or o.help) for o in options if o.kind.stored}
    columns = {**_RUN_FACTS, **asked, **more}
    return Table(
        "One row for each run and analysis: what was asked, and how it was computed.",
        {name: columns[name] for name in [*_FIRST_IN_RUNS.split(), *columns]},
    )


# What `units` and the weight columns add to the source's own columns.
ROW_LEVEL_COMMENTS = {
    "sfx_population": "The subgroup's label, or 'all'.",
    "sfx_tau": "The quantile at which the effect is measured.",
    "sfx_effect": "This row's estimated effect.",
    "sfx_most": "Whether it is among the most affected.",
    "sfx_least": "Whether it is among the least affected.",
    "sfx_in_most_set": "Whether it is in the confidence set of the most affected.",
    "sfx_in_least_set": "Whether it is in the confidence set of the least affected.",
    "sfx_unit": "The resampling unit: the row itself, its cluster or its bucket.",
    "sfx_weight": "The sampling weight. sfx_w1, sfx_w2, ... are the weights of the draws.",
    "sfx_multipliers": "What the sampling weight is multiplied by in the first, second, ... draw.",
}
