"""Run an analysis, and put its tables together with the record of how they were made."""

from __future__ import annotations

import functools
import importlib
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.pooling import imputation_noise, pooled, pooled_moments, pooled_quantity
from sfx_duck.analyses.registry import TABLES
from sfx_duck.columns import Column, level_name
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.quantiles import SLACK, levels_for, tail_levels
from sfx_duck.effects.variation import variation_row
from sfx_duck.errors import listing
from sfx_duck.models.effect_sql import mean_effect_sql
from sfx_duck.notes import Note, Notes, warning, warnings_first
from sfx_duck.options.shared import PERCENTS, U
from sfx_duck.present.variation import clearly_varying
from sfx_duck.sample.implicates import imputations_of
from sfx_duck.sample.row_level import check_source, weight_columns
from sfx_duck.store import home_of
from sfx_duck.tables.findings import Findings, now
from sfx_duck.tables.run_record import RunRecord
from sfx_duck.uncertainty.quantity import Quantity

_NO_EFFECT_SQL = Note(
    "effect_sql is NULL: a window function or a link of your own has no row-wise SQL."
)


@dataclass(frozen=True)
class FitRecord:
    """What is the same for all analyses of a fit."""

    study: Study
    columns: Mapping[str, Any]  # of `runs`
    coefficients: pa.Table
    notes: Notes

    @classmethod
    def of(cls, study: Study) -> FitRecord:
        columns = _fit_columns(study)
        rows = [
            row
            for own in _coefficients(study)
            for row in as_rows(
                term=own.labels["variable"],
                tau=own.labels["u"],
                estimate=own.values[0],
                se=study.inference.of("smooth").summarise(own).se,
            )
        ]
        notes = study.notes + (_NO_EFFECT_SQL,) * (columns["effect_sql"] is None)
        return cls(study, columns, TABLES["coefficients"].of(rows), notes)


def run_analysis(analysis: Analysis, fit: FitRecord, asked: Any) -> Findings:
    study, began = fit.study, time.perf_counter()
    passes = analysis.passes * (1 + len(study.others))
    with study.engine.tidy_on_failure(), study.workers.showing(analysis.name, passes):
        measured, moments = _measure(analysis, study, asked)
        rows = statistics_of(analysis).tabulate(measured, study.inference)
        units = measured.sets.units(False) if measured.sets else None
        variation = [
            {"population": study.label(at), **variation_row(own, study.inference)}
            for at, own in moments.items()
        ]
        doubts = _groups_of_noise(variation, measured, study.options.alpha)
        notes = warnings_first([*doubts, *fit.notes, *measured.notes])
    shares = {
        population: {side: group[f"{side}_share"] for side in ("most", "least")}
        for population, group in measured.groups.items()
    }
    record = {
        **fit.columns,
        **vars(asked),
        **measured.recorded,
        "analysis": analysis.name,
        "group_shares": shares,
        "notes": [note.text for note in notes],
        "created_at": now(),
        "seconds": study.seconds + time.perf_counter() - began,
    }
    populations = [
        {"population": study.label(at), "predicate": _predicate(study, at), "rows": count}
        | measured.groups.get(study.label(at), {})
        for at, count in enumerate(study.totals.population_rows)
    ]
    tables = {
        name: table.of(rows[name]) for name, table in analysis.tables_under(vars(asked)).items()
    }
    tables["populations"] = TABLES["populations"].of(populations)
    tables["coefficients"] = fit.coefficients
    tables["variation"] = TABLES["variation"].of(variation)
    tables["notes"] = TABLES["notes"].of(
        [{"analysis": analysis.name, "is_warning": n.is_warning, "note": n.text} for n in notes]
    )
    return Findings(
        record=RunRecord.from_row(
            {name: _stored(record.get(name)) for name in TABLES["runs"].columns}
        ),
        tables=tables,
        home=home_of(study.engine),
        units=units,
        wide_units=functools.partial(measured.sets.units, True) if measured.sets else None,
        scoring=lambda: _scoring(study, getattr(asked, U.name, U.default)),
        draws=lambda: _draws([*measured.quantities, *_coefficients(study)], fit.columns["draws"]),
        weights=lambda: weight_columns(study.sample, study.draws),
        check_source=lambda: check_source(study.sample),
    )


def statistics_of(analysis: Analysis) -> Any:
    return importlib.import_module(analysis.statistics)


def _measure(
    analysis: Analysis, study: Study, asked: Any
) -> tuple[Measurement, Mapping[int, Moments]]:
    each, moments, added = [], [], dict[int, Any]()
    for own in study.implicates():
        measured = statistics_of(analysis).measure(own, asked)
        sets = measured.sets and measured.sets.without_caches() if study.others else measured.sets
        each.append(replace(measured, notes=own.distribution.notes + measured.notes, sets=sets))
        moments.append(own.distribution.moments)
        if study.others and not added:
            added = {at: imputation_noise(own, at) for at in study.summarised}
    together = {at: pooled_moments([own[at] for own in moments], added[at]) for at in added}
    return pooled(each), together or moments[0]


def _groups_of_noise(variation: Sequence[Row], measured: Measurement, alpha: float) -> Notes:
    clear = clearly_varying(variation, alpha)
    if not (unclear := [label for label in measured.groups if label not in clear]):
        return ()
    where = f" in {listing(unclear, 6)}" if len(variation) > 1 else ""
    return (
        warning(
            f"With no clear sign that effects vary{where}, the most and least affected may be "
            "picked by noise. Do not act on their means, distributions, rows or confidence sets."
        ),
    )


def _variation_source(study: Study) -> str:
    layout, is_linear = study.sample.layout, study.effects.estimand.is_linear
    if layout.moderators(is_linear=True):
        return "terms"
    if study.taus > 1:
        return "quantiles"
    return "link" if not is_linear and (layout.moderators(False) or layout.offset) else "nothing"


def _stored(value: Any) -> Any:
    """A mapping as a JSON object, or NULL if it is empty."""
    if not isinstance(value, Mapping):
        return value
    return json.dumps(dict(value), ensure_ascii=False, default=str) if value else None


@functools.cache
def _versions() -> dict[str, str]:
    names = ("sfx-duck", "duckdb", "ibis-framework", "numpy", "scipy", "pyarrow")
    return {name: metadata.version(name) for name in names}


def _fit_columns(study: Study) -> dict[str, Any]:
    """Options as they were given, but for those that the data has settled."""
    options, sample = study.options, study.sample
    roles, resampling, rows = sample.roles, sample.resampling, sample.completeness
    treatment, source = sample.treatment, study.engine.source
    bootstrap = "rao_wu" if roles.strata else options.bootstrap
    imputations = imputations_of(sample.selection)

    def names(columns: Sequence[Column]) -> list[str] | None:
        return [column.name for column in columns] or None

    def definition(column: Column | None) -> str | None:
        return column.definition if column else None

    return {
        **vars(options),
        "formula": study.formula,
        "outcome": sample.outcome_label,
        "var": sample.var,
        "var_sql": roles.var.written,
        "var_type": treatment.kind,
        "compare": treatment.compare and list(map(level_name, treatment.compare)),
        "method": study.model.name,
        "link": study.model.link_name,
        "variation_source": _variation_source(study),
        "subgroup": {label: own.definition for label, own in roles.subgroups.items()},
        "by": names(roles.by),
        "weights": definition(roles.weights),
        "offset": definition(roles.offset),
        "exposure": definition(roles.exposure),
        "draws": study.draws.refitted.count,
        "bootstrap": bootstrap if resampling else "replicates",
        "bias_correct": study.inference.bias_correct,
        "cluster": names(roles.cluster),
        "strata": names(roles.strata),
        "lonely_strata": options.lonely_strata if roles.strata else None,
        "replicate_weights": names(roles.replicates),
        "replicate_type": str(options.replicate_type) if roles.replicates else None,
        "imputations": imputations and imputations.recorded,
        "implicates": imputations and len(imputations.labels),
        "refit": sample.refit,
        "row_id": definition(roles.row_id),
        "resampling_unit": resampling.psu_name if resampling else "replicate",
        "resampling_units": resampling.psus if resampling else len(roles.replicates),
        "degrees_of_freedom": study.inference.degrees_of_freedom,
        "engine": study.engine.name,
        "source": source.description,
        "rows_used": rows.used,
        "rows_dropped": rows.dropped,
        "dropped_by_column": rows.by_column,
        "versions": _versions(),
        "effect_sql": mean_effect_sql(sample, [own.effects for own in (study, *study.others)]),
    }


def _coefficients(study: Study) -> list[Quantity]:
    sample, each = study.sample, np.array([own.effects.beta for own in (study, *study.others)])
    each[..., study.aliased] = np.nan
    taus: Sequence[float | None] = sample.taus or [None]
    labels = [{"variable": sample.layout.names, "u": tau} for tau in taus]
    return [
        pooled_quantity([Quantity("coefficient", beta[:, at], own) for beta in each])
        for at, own in enumerate(labels)
    ]


def _predicate(study: Study, at: int) -> str:
    sql, imputations = study.populations[at].sql, imputations_of(study.sample.selection)
    return imputations.in_source_terms(sql, 0) if imputations else sql


def _scoring(study: Study, u: float) -> pa.Table:
    levels, each = np.append(tail_levels(u), levels_for(PERCENTS)), []
    with study.workers.showing("Percentiles for scoring", 2 + 2 * len(study.others)):
        for own in study.implicates():
            found, ends = own.distribution.estimated_quantiles(levels), own.distribution.extremes()
            each.append([[np.abs(ends[at]).max(), *found[at]] for at in study.summarised])
    return TABLES["scoring"].of(
        [
            {
                "population": study.label(at),
                "predicate": _predicate(study, at),
                "percentiles": percentiles,
                "u": u,
                "least_threshold": least,
                "most_threshold": most,
                "tolerance": SLACK * size,
            }
            for at, (size, least, most, *percentiles) in zip(
                study.summarised, np.mean(each, axis=0), strict=True
            )
        ]
    )


def _draws(quantities: Sequence[Quantity], draws: int) -> pa.Table:
    """Combinations of replicates, which come before them, are left out."""
    drawn, count = [own for own in quantities if own.is_stored and len(own.values) > 1], draws + 1
    rows = [row for q in drawn for row in as_rows(**q.labels, quantity=q.name, _=q.values[0])]
    labels = TABLES["draws"].of(rows).drop_columns(["draw", "estimate"])
    values = np.concatenate([own.values[np.r_[0, -draws:0]].T.ravel() for own in drawn])
    return (
        labels.take(np.repeat(np.arange(len(rows)), count))
        .append_column("draw", pa.array(np.tile(np.arange(count), len(rows))))
        .append_column("estimate", pa.array(values, mask=np.isnan(values)))
    )
