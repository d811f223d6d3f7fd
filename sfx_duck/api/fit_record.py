"""What all analyses of a fit record alike: columns of `runs`, the coefficients and notes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.measurement import as_rows
from sfx_duck.analyses.registry import TABLES
from sfx_duck.analyses.spe.arm_ranking import can_rank
from sfx_duck.api.comparison_notes import named_notes
from sfx_duck.columns import Column, level_name
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.shrinkage import shrunk_effect_sql
from sfx_duck.errors import listing
from sfx_duck.models.effect_sql import mean_effect_sql
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.sample import Sample
from sfx_duck.tables.arms import Arms
from sfx_duck.uncertainty.quantity import Quantity
from sfx_duck.uncertainty.rubin import pooled_quantity
from sfx_duck.version import __version__

_VERSIONED_LIBRARIES = ("duckdb", "ibis-framework", "numpy", "scipy", "pyarrow")
_NO_EFFECT_SQL = Note(
    "effect_sql is NULL: a window function or a link of your own has no row-wise SQL."
)


@dataclass(frozen=True)
class FitRecord:
    fit: FittedData
    # Both have an entry for each of `fit.comparisons`.
    columns_by_comparison: Sequence[Mapping[str, Any]]  # of `runs`
    notes_by_comparison: Sequence[Notes]
    coefficients: pa.Table

    @classmethod
    def of(cls, fit: FittedData) -> FitRecord:
        all_columns, all_notes = [], []
        for comparison in fit.comparisons:
            # Options stand as they were given, but for those that the data has settled.
            columns = {
                **vars(fit.first.options),
                **_model_columns(comparison),
                **_data_columns(fit.sample),
                **_draw_columns(fit.first),
                "versions": _versions(),
            }
            notes = comparison.notes + _unranked_arms_notes(fit)
            if columns["effect_sql"] is None:
                notes = (*notes, _NO_EFFECT_SQL)
            all_columns.append(columns)
            all_notes.append(notes)
        return cls(fit, all_columns, all_notes, _coefficient_table(fit))

    @property
    def columns(self) -> Mapping[str, Any]:
        """Those of the first comparison."""
        return self.columns_by_comparison[0]

    @property
    def notes(self) -> Notes:
        """Of all comparisons. One that concerns only some of them names them."""
        labels = [comparison.comparison for comparison in self.fit.comparisons]
        return tuple(named_notes(dict(zip(labels, self.notes_by_comparison, strict=True))))


def _unranked_arms_notes(fit: FittedData) -> Notes:
    treatment = fit.sample.treatment
    if treatment.comparison_count == 1:
        return ()
    arms = Arms.of(treatment.named_pairs)
    if can_rank(arms, fit.first.options.scale):
        return ()
    if arms.unlinked:
        fault = (
            f"No pair links {listing(arms.unlinked)} to {arms.reference!r}, so the arms are not "
            "ranked: the table arms is empty, and sfx_best is NULL."
        )
    else:
        fault = "The table arms is empty, since relative effects have different baselines here."
    return (Note(f"{fault} To rank them, start each pair of compare with {arms.reference!r}."),)


def coefficient_quantities(fit: FittedData) -> list[Quantity]:
    """For each tau, (draws + 1, design columns), pooled over implicates; NaN where dropped."""
    betas = np.array([fitted.effects.beta for fitted in fit.fitted_samples])
    betas[..., fit.aliased] = np.nan
    taus: Sequence[float | None] = fit.sample.taus or [None]
    quantities = []
    for place, tau in enumerate(taus):
        labels = {"variable": fit.sample.layout.names, "u": tau}
        by_implicate = [Quantity("coefficient", beta[:, place], labels) for beta in betas]
        quantities.append(pooled_quantity(by_implicate))
    return quantities


def population_predicate(sample: Sample, index: int) -> str:
    """A population's condition, as SQL on the source's columns: the first implicate's, if any."""
    sql = sample.populations[index].sql
    imputations = imputations_of(sample.selection)
    if imputations is None:
        return sql
    return imputations.in_source_terms(sql, 0)


def _coefficient_table(fit: FittedData) -> pa.Table:
    inference = fit.first.inference.for_kind("smooth")
    rows = []
    for coefficients in coefficient_quantities(fit):
        rows += as_rows(
            term=coefficients.labels["variable"],
            tau=coefficients.labels["u"],
            estimate=coefficients.values[0],
            se=inference.summarise(coefficients).se,
        )
    return TABLES["coefficients"].of(rows)


def _model_columns(fit: FittedData) -> dict[str, Any]:
    sample = fit.sample
    roles, compare = sample.roles, sample.treatment.compare
    return {
        "formula": fit.formula,
        "outcome": sample.outcome_label,
        "outcome_is_binary": all(not fitted.totals.not_binary for fitted in fit.fitted_samples),
        "var": sample.var,
        "var_sql": roles.var.written,
        "var_type": sample.treatment.kind,
        "compare": None if compare is None else list(map(level_name, compare)),
        "method": fit.model.name,
        "link": fit.model.link_name,
        "variation_source": _variation_source(fit.first),
        "weights": _definition(roles.weights),
        "offset": _definition(roles.offset),
        "exposure": _definition(roles.exposure),
        "effect_sql": mean_effect_sql(sample, [fitted.effects for fitted in fit.fitted_samples]),
        "shrunk_effect_sql": shrunk_effect_sql(fit),
    }


def _data_columns(sample: Sample) -> dict[str, Any]:
    roles = sample.roles
    imputations = imputations_of(sample.selection)
    return {
        "engine": sample.engine.name,
        "source": sample.engine.source.description,
        "row_id": _definition(roles.row_id),
        "subgroup": {label: column.definition for label, column in roles.subgroups.items()},
        "by": _names(roles.by),
        "rows_used": sample.completeness.used,
        "rows_dropped": sample.completeness.dropped,
        "dropped_by_column": sample.completeness.by_column,
        "imputations": None if imputations is None else imputations.recorded,
        "implicates": None if imputations is None else len(imputations.labels),
    }


def _draw_columns(fitted: FittedSample) -> dict[str, Any]:
    options, roles, resampling = fitted.options, fitted.sample.roles, fitted.sample.resampling
    if resampling is None:
        bootstrap, unit_name, unit_count = "replicates", "replicate", len(roles.replicates)
    else:
        bootstrap = "rao_wu" if roles.strata else options.bootstrap
        unit_name, unit_count = resampling.psu_name, resampling.psus
    return {
        "draws": fitted.draws.refitted.count,
        "bootstrap": bootstrap,
        "refit": fitted.sample.refit,
        "bias_correct": fitted.inference.bias_correct,
        "cluster": _names(roles.cluster),
        "strata": _names(roles.strata),
        "lonely_strata": options.lonely_strata if roles.strata else None,
        "replicate_weights": _names(roles.replicates),
        "replicate_type": str(options.replicate_type) if roles.replicates else None,
        "resampling_unit": unit_name,
        "resampling_units": unit_count,
        "degrees_of_freedom": fitted.inference.degrees_of_freedom,
    }


def _variation_source(fitted: FittedSample) -> str:
    """What lets the model's effects differ between units."""
    layout = fitted.sample.layout
    if layout.moderators(is_linear=True):
        return "terms"
    if fitted.effects.taus > 1:
        return "quantiles"
    if not fitted.effects.estimand.uses_baseline:
        return "nothing"
    if layout.moderators(is_linear=False) or layout.offset:
        return "link"
    return "nothing"


def _names(columns: Sequence[Column]) -> list[str] | None:
    if not columns:
        return None
    return [column.name for column in columns]


def _definition(column: Column | None) -> str | None:
    return None if column is None else column.definition


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _VERSIONED_LIBRARIES}
    return {"sfx-duck": __version__, **libraries}
