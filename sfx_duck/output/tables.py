"""Every output table: its columns, their types, and the comments that the database carries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

ARROW_TYPES = {
    "VARCHAR": pa.string(),
    "DOUBLE": pa.float64(),
    "BIGINT": pa.int64(),
    "BOOLEAN": pa.bool_(),
    "TIMESTAMP": pa.timestamp("us"),
    "VARCHAR[]": pa.list_(pa.string()),
    "DOUBLE[]": pa.list_(pa.float64()),
}


@dataclass(frozen=True)
class Table:
    comment: str
    columns: Mapping[str, tuple[str, str]]  # name: type and comment

    def of(self, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
        schema = pa.schema([(name, ARROW_TYPES[kind]) for name, (kind, _) in self.columns.items()])
        return pa.Table.from_pylist(list(rows), schema)


def _numbers(**comments: str) -> dict[str, tuple[str, str]]:
    return {name: ("DOUBLE", comment) for name, comment in comments.items()}


def _texts(**comments: str) -> dict[str, tuple[str, str]]:
    return {name: ("VARCHAR", comment) for name, comment in comments.items()}


_POPULATION = _texts(population="The subgroup's label, or 'all'.")
_VARIABLE = _texts(variable="The variable that describes the groups.")
_LEVEL = _texts(level="The level of a factor; NULL for a number.")
_AFFECTED = _texts(affected="'most' (largest effects) or 'least' (smallest effects).")
_SE = _numbers(se="Standard error.")
_BANDS = _numbers(
    pointwise_lower="Lower end of the interval for this percentile alone.",
    pointwise_upper="Upper end of the interval for this percentile alone.",
    uniform_lower="Lower edge of the band that holds the whole curve.",
    uniform_upper="Upper edge of the band that holds the whole curve.",
)

TABLES = {
    "spe": Table(
        "Sorted effects: percentiles of the effect, with confidence bands.",
        _POPULATION
        | _numbers(u="The percentile, from 0 to 1.", estimate="The effect at this percentile.")
        | _SE
        | _BANDS,
    ),
    "ape": Table(
        "The average partial effect.",
        _POPULATION
        | _numbers(estimate="The weighted mean of the effects.")
        | _SE
        | _numbers(lower="Lower end of the interval.", upper="Upper end of the interval."),
    ),
    "spe_contrast": Table(
        "One population's sorted and average effects, minus another's.",
        _POPULATION
        | _texts(
            minus_population="The population that is subtracted.",
            quantity="'spe' for a percentile, 'ape' for the average.",
        )
        | _numbers(u="The percentile; NULL for the average.", estimate="The difference.")
        | _SE
        | _BANDS
        | _numbers(
            p_pointwise="Two-sided p-value of this difference alone.",
            p_joint="P-value that the whole curves (or, under 'ape', the averages) are equal.",
        ),
    ),
    "ca_moments": Table(
        "Means of variables among the most and the least affected.",
        _POPULATION
        | _VARIABLE
        | _LEVEL
        | _numbers(
            most="Mean, or the level's share, among the most affected.",
            most_se="Standard error of most.",
            least="Mean, or the level's share, among the least affected.",
            least_se="Standard error of least.",
            diff="most minus least.",
            diff_se="Standard error of diff.",
            p_pointwise="Two-sided p-value of this difference alone; NULL for a constant.",
            p_category="P-value adjusted for all levels of the variable.",
            p_joint="P-value adjusted for all differences of the population.",
            diff_lower="Lower end of the pointwise interval of diff.",
            diff_upper="Upper end of the pointwise interval of diff.",
            sd="The variable's standard deviation in the population: diff / sd has no units.",
        ),
    ),
    "ca_dist": Table(
        "Distribution functions of variables among the most and the least affected.",
        _POPULATION
        | _VARIABLE
        | _AFFECTED
        | _numbers(value="A value of the variable.", cdf="The group's share at or below it.")
        | _SE
        | _numbers(
            lower="Lower edge of the uniform band.", upper="Upper edge of the uniform band."
        ),
    ),
    "subpop_stats": Table(
        "Weighted summary statistics of the two estimated groups.",
        _POPULATION
        | _AFFECTED
        | _texts(variable="The variable; name[level] is the indicator of a factor's level.")
        | _numbers(
            min="Minimum.",
            q1="First quartile.",
            median="Median.",
            mean="Mean.",
            q3="Third quartile.",
            max="Maximum.",
        ),
    ),
    "coefficients": Table(
        "The model's coefficients, without bias correction.",
        _texts(term="The design column.")
        | _numbers(tau="The quantile under qr; else NULL.", estimate="NULL if it was aliased.")
        | _SE,
    ),
    "populations": Table(
        "Each population's size and, after ca or subpop, its two groups.",
        _POPULATION
        | _texts(predicate="The condition on the source's columns, as SQL.")
        | {"rows": ("BIGINT", "Rows used that have a positive weight.")}
        | _numbers(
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
        _POPULATION
        | _texts(predicate="The condition on the source's columns, as SQL.")
        | {"percentiles": ("DOUBLE[]", "The 1st to the 99th percentile of the effects.")}
        | _numbers(
            u="The share in each group: the analysis's own, or 0.1.",
            least_threshold="The least affected have an effect of at most this.",
            most_threshold="The most affected have an effect of at least this.",
            tolerance="An effect this close to a threshold or percentile ties with it.",
        ),
    ),
    "draws": Table(
        "Each reported quantity in every draw, without bias correction or sorting.",
        _POPULATION
        | _texts(
            quantity="spe, ape, spe_contrast, ape_contrast, most, least, diff, most_cdf, "
            "least_cdf or coefficient."
        )
        | _numbers(u="The percentile, or a coefficient's tau.")
        | _texts(variable="The variable, or a coefficient's term.")
        | _LEVEL
        | _numbers(value="Where a distribution function is evaluated.")
        | {"draw": ("BIGINT", "The draw; 0 is the sample itself.")}
        | _numbers(estimate="The quantity in this draw; NULL if the draw has no value."),
    ),
    "charts": Table(
        "Charts of each analysis.",
        _texts(
            analysis="spe, ca, subpop or contrast.",
            name="Tells the charts of one analysis apart.",
            spec="Vega-Lite JSON, with its data inline.",
        ),
    ),
    "runs": Table(
        "One row for each run and analysis: what was asked, and how it was computed.",
        _texts(
            analysis="spe, ca, subpop or contrast.",
            formula="The formula as given.",
            outcome="The formula's left side, with the level that counts as 1 if it is text.",
            var="The variable whose effect is measured.",
            var_sql="Its definition, if it is no column.",
            var_type="binary, categorical or continuous.",
        )
        | {"compare": ("VARCHAR[]", "var moves from the first value to the second.")}
        | _texts(method="The model, or a statsmodels family.", link="The link function.")
        | {"taus": ("DOUBLE[]", "The quantiles under qr.")}
        | _texts(subgroup="Each subgroup's label and predicate, as a JSON object.")
        | {"by": ("VARCHAR[]", "Columns with one population per value.")}
        | _texts(
            weights="The sampling weights.",
            offset="Added to the linear predictor.",
            exposure="Its log is added to the linear predictor.",
        )
        | {
            "draws": ("BIGINT", "Draws, or replicate weights."),
            "seed": ("BIGINT", "Fixes the draws."),
            "bootstrap": ("VARCHAR", "nonpar, weighted, rao_wu or replicates."),
            "alpha": ("DOUBLE", "Intervals and bands have confidence 1 - alpha."),
            "bias_correct": ("BOOLEAN", "Whether estimates are bias corrected."),
            "cluster": ("VARCHAR[]", "Columns that name a cluster."),
            "strata": ("VARCHAR[]", "Columns that name a stratum."),
            "lonely_strata": ("VARCHAR", "The remedy for a stratum of one cluster."),
            "replicate_weights": ("VARCHAR[]", "Columns used as draws."),
            "replicate_type": ("VARCHAR", "bootstrap, sdr, brr or fay."),
            "fay_rho": ("DOUBLE", "Fay's coefficient."),
            "refit": ("VARCHAR", "exact or linear: the one that was used."),
            "row_id": ("VARCHAR", "The key that fixes each row's draws."),
            "threads": ("BIGINT", "Threads used; results do not depend on them."),
            "read_options": ("VARCHAR", "How the file was read, as a JSON object."),
            "resampling_unit": ("VARCHAR", "row, cluster, bucket or replicate."),
            "resampling_units": ("BIGINT", "How many of them there are."),
            "degrees_of_freedom": ("BIGINT", "Of Student's t, under clusters or strata."),
            "us": ("DOUBLE[]", "The percentiles of spe and contrast."),
            "contrast": ("VARCHAR[]", "The first population minus the second."),
            "u": ("DOUBLE", "The share in each affected group."),
            "variables": ("VARCHAR", "Each variable's name and definition, as a JSON object."),
            "interest": ("VARCHAR", "moment or dist."),
            "grid": ("DOUBLE[]", "Probabilities of the CDF grid; NULL for every distinct value."),
            "contact": ("VARCHAR", "nearest or window."),
            "engine": ("VARCHAR", "duckdb or spark."),
            "source": ("VARCHAR", "What the data was."),
            "rows_used": ("BIGINT", "Rows in the fit."),
            "rows_dropped": ("BIGINT", "Rows dropped for a missing value."),
            "dropped_by_column": ("VARCHAR", "Missing values by column, as a JSON object."),
            "group_shares": ("VARCHAR", "The groups' real shares by population, as JSON."),
            "notes": ("VARCHAR[]", "What a reader of these results should know."),
            "versions": ("VARCHAR", "Of the package and its main libraries, as a JSON object."),
            "created_at": ("TIMESTAMP", "When the analysis finished, in UTC."),
            "seconds": ("DOUBLE", "Time taken by the fit and this analysis."),
            "effect_sql": (
                "VARCHAR",
                "A row's fitted effect as a DuckDB expression; under qr, a list with one per tau.",
            ),
            "written_at": ("TIMESTAMP", "When it was stored, in UTC."),
            "units_table": ("VARCHAR", "The row-level table of subpop, in the schema sfx."),
            "weights_table": ("VARCHAR", "The weight columns in the schema sfx, if written."),
            "score_macro": ("VARCHAR", "The table macro in the schema sfx that scores new rows."),
        },
    ),
}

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
