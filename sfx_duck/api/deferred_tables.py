"""The tables `scoring` and `draws`, which are computed only when a run is written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.measurement import Row, as_rows
from sfx_duck.analyses.registry import TABLES
from sfx_duck.api.fit_record import population_predicate
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.quantiles import TIE_TOLERANCE, levels_for, tail_levels
from sfx_duck.options.shared import PERCENTS
from sfx_duck.uncertainty.quantity import Quantity


def scoring_table(fit: FittedData, u: float) -> pa.Table:
    """What places a new row in each population: the effects' percentiles, and the thresholds.

    Under imputations these are means over the implicates.
    """
    rows = []
    for comparison in fit.comparisons:
        rows += _scoring_rows(comparison, u)
    return TABLES["scoring"].of(rows)


def _scoring_rows(fit: FittedData, u: float) -> list[Row]:
    summarised = fit.first.summarised
    levels = np.append(tail_levels(u), levels_for(PERCENTS))
    by_implicate = []  # for each population: the largest |effect|, and then the quantiles
    with fit.first.workers.progress_stage("Percentiles for scoring", 2 * len(fit.fitted_samples)):
        for implicate in fit.implicates():
            quantiles = implicate.distribution.estimated_quantiles(levels)
            extremes = implicate.distribution.extremes()
            by_implicate.append(
                [[np.abs(extremes[index]).max(), *quantiles[index]] for index in summarised]
            )

    rows = []
    for index, means in zip(summarised, np.mean(by_implicate, axis=0), strict=True):
        largest_effect, least_threshold, most_threshold, *percentiles = means
        rows.append(
            {
                "population": fit.first.label(index),
                "predicate": population_predicate(fit.sample, index),
                "percentiles": percentiles,
                "u": u,
                "least_threshold": least_threshold,
                "most_threshold": most_threshold,
                "tolerance": TIE_TOLERANCE * largest_effect,
                "comparison": fit.comparison,
            }
        )
    return rows


def draws_table(
    by_comparison: Mapping[str | None, Sequence[Quantity]],
    coefficients: Sequence[Quantity],
    draw_count: int,
) -> pa.Table:
    """A row for each number of each quantity, in the sample and in the last `draw_count` draws.

    Combinations of replicates come before the replicates themselves, and so are left out.
    """
    stored_draws = np.r_[0, -draw_count:0]
    label_rows = []
    values = []
    for comparison, quantities in [*by_comparison.items(), (None, coefficients)]:
        for quantity in quantities:
            if quantity.is_stored and len(quantity.values) > 1:
                labels = {**quantity.labels, "comparison": comparison}
                label_rows += as_rows(**labels, quantity=quantity.name, estimate=quantity.values[0])
                values.append(quantity.values[stored_draws].T.ravel())

    definition = TABLES["draws"]
    table = definition.of(label_rows).drop_columns(["draw", "estimate"])
    table = table.take(np.repeat(np.arange(len(label_rows)), draw_count + 1))
    draw_numbers = np.tile(np.arange(draw_count + 1), len(label_rows))
    all_values = np.concatenate(values)
    table = table.append_column("draw", pa.array(draw_numbers))
    table = table.append_column("estimate", pa.array(all_values, mask=np.isnan(all_values)))
    return table.select(list(definition.columns))
