"""Run an analysis, and put its tables together with the record of how they were made."""

from __future__ import annotations

import functools
import importlib
import json
import time
from collections.abc import Mapping
from typing import Any, cast

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.measurement import Measurement, Row, Statistics
from sfx_duck.analyses.pooling import Pooled, measure_and_pool
from sfx_duck.analyses.registry import TABLES
from sfx_duck.api.deferred_tables import draws_table, scoring_table
from sfx_duck.api.fit_record import FitRecord, coefficient_quantities, population_predicate
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.variation import variation_row
from sfx_duck.notes import Notes, warnings_first
from sfx_duck.options.shared import U
from sfx_duck.present.variation import warn_of_noisy_groups
from sfx_duck.sample.row_level import check_source, weight_columns
from sfx_duck.store import home_of
from sfx_duck.tables.findings import Findings, now
from sfx_duck.tables.run_record import RunRecord
from sfx_duck.tables.verdicts import verdicts
from sfx_duck.uncertainty.equality import equality_p_value


def run_analysis(analysis: Analysis, fit_record: FitRecord, asked: Any) -> Findings:
    """`asked` has the analysis's checked options."""
    began = time.perf_counter()
    fit, fitted = fit_record.fit, fit_record.fit.first
    statistics = cast(Statistics, importlib.import_module(analysis.statistics))
    passes = analysis.passes * len(fit.fitted_samples)
    with fit.engine.tidy_on_failure(), fitted.workers.progress_stage(analysis.name, passes):
        pooled = measure_and_pool(statistics, fit, asked)
        measurement = pooled.measurement
        rows_by_table = statistics.tabulate(measurement, fitted.inference)
        sets = measurement.sets
        units = None if sets is None else sets.units(wide=False)
        variation = _variation_rows(fit, pooled)
        classified = list(measurement.group_columns)
        noise_warnings = warn_of_noisy_groups(variation, classified, fitted.options.alpha)
        notes = warnings_first(
            [*noise_warnings, *fit_record.notes, *fit.engine.later_notes, *measurement.notes]
        )
    seconds = fit.seconds + time.perf_counter() - began
    record = _run_record(analysis, fit_record, asked, measurement, notes, seconds)

    def labelled(name: str, rows: list[Row]) -> Any:
        return TABLES[name].of([row | {"comparison": record.comparison} for row in rows])

    tables = {}
    for name in analysis.tables_for(vars(asked)):
        tables[name] = labelled(name, rows_by_table[name])
    tables["populations"] = labelled("populations", _population_rows(fitted, measurement))
    tables["coefficients"] = fit_record.coefficients
    tables["variation"] = labelled("variation", variation)
    tables["notes"] = TABLES["notes"].of(_note_rows(analysis, notes))

    return Findings(
        record=record,
        tables=tables,
        home=home_of(fit.engine),
        units=units,
        wide_units=None if sets is None else functools.partial(sets.units, wide=True),
        # An analysis without groups of its own scores new rows by the default share.
        scoring=lambda: scoring_table(fit, getattr(asked, U.name, U.default)),
        draws=lambda: draws_table(
            [*measurement.quantities, *coefficient_quantities(fit)], record.draws
        ),
        weights=lambda: weight_columns(fit.sample, fit.draws),
        check_source=lambda: check_source(fit.sample),
    )


def _variation_rows(fit: FittedData, pooled: Pooled) -> list[Row]:
    fitted = fit.first
    shared = {"p_outcomes": fit.p_outcomes}
    if len(pooled.moments) > 1:
        shared["p_between"] = equality_p_value(pooled.averages, fitted.inference)
    rows: list[Row] = []
    for index, moments in pooled.moments.items():
        columns = variation_row(moments, fitted.inference)
        rows.append({"population": fitted.label(index), **columns, **shared})
    is_whole_sample = not (fitted.sample.roles.subgroups or fitted.sample.roles.by)
    found = verdicts(rows, fitted.options.alpha, is_whole_sample)
    return [row | {"verdict": verdict} for row, verdict in zip(rows, found, strict=True)]


def _population_rows(fitted: FittedSample, measurement: Measurement) -> list[Row]:
    rows = []
    for index, row_count in enumerate(fitted.totals.population_rows):
        label = fitted.label(index)
        predicate = population_predicate(fitted.sample, index)
        group_columns = measurement.group_columns.get(label, {})
        rows.append(
            {"population": label, "predicate": predicate, "rows": row_count, **group_columns}
        )
    return rows


def _note_rows(analysis: Analysis, notes: Notes) -> list[Row]:
    return [
        {"analysis": analysis.name, "is_warning": note.is_warning, "note": note.text}
        for note in notes
    ]


def _run_record(
    analysis: Analysis,
    fit_record: FitRecord,
    asked: Any,
    measurement: Measurement,
    notes: Notes,
    seconds: float,
) -> RunRecord:
    """The row of `runs`. What the analysis recorded replaces the option of the same name."""
    group_shares = {}
    for label, columns in measurement.group_columns.items():
        group_shares[label] = {"most": columns["most_share"], "least": columns["least_share"]}
    values = {
        **fit_record.columns,
        **vars(asked),
        **measurement.recorded,
        "analysis": analysis.name,
        "group_shares": group_shares,
        "notes": [note.text for note in notes],
        "created_at": now(),
        "seconds": seconds,
    }
    row = {name: _as_stored(values.get(name)) for name in TABLES["runs"].columns}
    return RunRecord.from_row(row)


def _as_stored(value: Any) -> Any:
    """A mapping becomes a JSON object, or NULL if it is empty."""
    if not isinstance(value, Mapping):
        return value
    if not value:
        return None
    return json.dumps(dict(value), ensure_ascii=False, default=str)
