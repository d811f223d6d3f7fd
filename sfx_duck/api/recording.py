"""Run an analysis, and put its tables together with the record of how they were made.

With several arms it runs once for each comparison, and the tables stack their rows.
"""

from __future__ import annotations

import functools
import importlib
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from sfx_duck.analyses.analysis import Analysis, TableRows
from sfx_duck.analyses.measurement import Measurement, Row, Statistics
from sfx_duck.analyses.pooling import Pooled, measure_and_pool
from sfx_duck.analyses.registry import TABLES
from sfx_duck.analyses.spe.arm_ranking import ComparedAverage, arm_rows, can_rank
from sfx_duck.analyses.subpop.kept_sets import KeptSets
from sfx_duck.analyses.subpop.stacked_sets import stacked_sets
from sfx_duck.api.comparison_notes import named_notes
from sfx_duck.api.deferred_tables import draws_table, scoring_table
from sfx_duck.api.fit_record import FitRecord, coefficient_quantities, population_predicate
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.variation import variation_row
from sfx_duck.notes import Note, Notes
from sfx_duck.options.shared import U
from sfx_duck.present.variation import warn_of_noisy_groups
from sfx_duck.sample.row_level import check_source, weight_columns
from sfx_duck.store import home_of
from sfx_duck.tables.arms import Arms
from sfx_duck.tables.findings import Findings, now
from sfx_duck.tables.run_record import RunRecord
from sfx_duck.tables.verdicts import alpha_of_each, verdicts
from sfx_duck.uncertainty.equality import equality_p_value


@dataclass(frozen=True)
class _Analysed:
    """What an analysis found for one comparison."""

    fit: FittedData
    pooled: Pooled
    rows: TableRows  # of its own tables, `populations` and `variation`
    noise_warnings: Notes

    @property
    def measurement(self) -> Measurement:
        return self.pooled.measurement


def run_analysis(analysis: Analysis, fit_record: FitRecord, asked: Any) -> Findings:
    """`asked` has the analysis's checked options."""
    began = time.perf_counter()
    fit = fit_record.fit
    passes = analysis.passes * len(fit.fitted_samples) * len(fit.comparisons)
    with fit.engine.tidy_on_failure(), fit.first.workers.progress_stage(analysis.name, passes):
        parts = [_analyse(analysis, comparison, asked) for comparison in fit.comparisons]
        sets = _kept_sets(fit, parts)
        units = None if sets is None else sets.units(wide=False)
        notes = _notes(fit_record, parts)
    seconds = fit.seconds + time.perf_counter() - began
    record = _run_record(analysis, fit_record, asked, parts, notes, seconds)

    tables = {}
    for name in analysis.tables_for(record.as_row()):
        rows = _arm_rows(fit, parts) if name == "arms" else _stacked_rows(name, parts)
        tables[name] = TABLES[name].of(rows)
    tables["populations"] = TABLES["populations"].of(_stacked_rows("populations", parts))
    tables["coefficients"] = fit_record.coefficients
    tables["variation"] = TABLES["variation"].of(_stacked_rows("variation", parts))
    tables["notes"] = TABLES["notes"].of(_note_rows(analysis, notes))

    quantities = {part.fit.comparison: part.measurement.quantities for part in parts}
    return Findings(
        record=record,
        tables=tables,
        home=home_of(fit.engine),
        units=units,
        wide_units=None if sets is None else functools.partial(sets.units, wide=True),
        # An analysis without groups of its own scores new rows by the default share.
        scoring=lambda: scoring_table(fit, getattr(asked, U.name, U.default)),
        draws=lambda: draws_table(quantities, coefficient_quantities(fit), record.draws),
        weights=lambda: weight_columns(fit.sample, fit.draws),
        check_source=lambda: check_source(fit.sample),
    )


def _analyse(analysis: Analysis, fit: FittedData, asked: Any) -> _Analysed:
    """For the one comparison that `fit` is of."""
    statistics = cast(Statistics, importlib.import_module(analysis.statistics))
    fitted, treatment = fit.first, fit.sample.treatment
    with treatment.named_in_errors():
        pooled = measure_and_pool(statistics, fit, asked)
        measurement = pooled.measurement
        rows = statistics.tabulate(measurement, fitted.inference)
    alpha = alpha_of_each(fitted.options.alpha, treatment.comparison_count)
    variation = _variation_rows(fit, pooled, alpha)
    shared_rows = {"populations": _population_rows(fitted, measurement), "variation": variation}
    noise_warnings = warn_of_noisy_groups(variation, list(measurement.group_columns), alpha)
    return _Analysed(fit, pooled, {**rows, **shared_rows}, noise_warnings)


def _stacked_rows(table: str, parts: Sequence[_Analysed]) -> list[Row]:
    rows = []
    for part in parts:
        rows += [row | {"comparison": part.fit.comparison} for row in part.rows[table]]
    return rows


def _arm_rows(fit: FittedData, parts: Sequence[_Analysed]) -> list[Row]:
    """No rows if the arms cannot be ranked, as a note of the fit then says."""
    arms = Arms.of(fit.sample.treatment.named_pairs)
    if not can_rank(arms, fit.first.options.scale):
        return []
    averages = [ComparedAverage(part.pooled.averages, part.rows["ape"]) for part in parts]
    return arm_rows(arms, averages, fit.first.inference)


def _kept_sets(fit: FittedData, parts: Sequence[_Analysed]) -> KeptSets | None:
    """What gives the table `units`, if the analysis has one."""
    if len(parts) == 1:
        return parts[0].measurement.sets
    by_comparison = {}
    for part in parts:
        if part.measurement.sets is None:
            return None
        by_comparison[str(part.fit.comparison)] = part.measurement.sets
    arms = Arms.of(fit.sample.treatment.named_pairs)
    return stacked_sets(by_comparison, arms, fit.first.options)


def _variation_rows(fit: FittedData, pooled: Pooled, alpha: float) -> list[Row]:
    fitted = fit.first
    shared = {"p_outcomes": fit.p_outcomes}
    if len(pooled.moments) > 1:
        shared["p_between"] = equality_p_value(pooled.averages, fitted.inference)
    rows: list[Row] = []
    for index, moments in pooled.moments.items():
        columns = variation_row(moments, fitted.inference)
        rows.append({"population": fitted.label(index), **columns, **shared})
    is_whole_sample = not (fitted.sample.roles.subgroups or fitted.sample.roles.by)
    found = verdicts(rows, alpha, is_whole_sample)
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


def _notes(fit_record: FitRecord, parts: Sequence[_Analysed]) -> dict[Note, str | None]:
    """Each note, with the one comparison that it concerns, if any."""
    by_comparison = {}
    for part, fit_notes in zip(parts, fit_record.notes_by_comparison, strict=True):
        by_comparison[part.fit.comparison] = (
            *part.noise_warnings,
            *fit_notes,
            *part.fit.engine.later_notes,
            *part.measurement.notes,
        )
    return named_notes(by_comparison)


def _note_rows(analysis: Analysis, notes: Mapping[Note, str | None]) -> list[Row]:
    rows = []
    for note, comparison in notes.items():
        columns = {"is_warning": note.is_warning, "note": note.text, "comparison": comparison}
        rows.append({"analysis": analysis.name, **columns})
    return rows


def _run_record(
    analysis: Analysis,
    fit_record: FitRecord,
    asked: Any,
    parts: Sequence[_Analysed],
    notes: Mapping[Note, str | None],
    seconds: float,
) -> RunRecord:
    """The row of `runs`. What the analysis recorded replaces the option of the same name."""
    created_at = now()
    records = []
    for part, fit_columns in zip(parts, fit_record.columns_by_comparison, strict=True):
        values = {
            **fit_columns,
            **vars(asked),
            **part.measurement.recorded,
            "analysis": analysis.name,
            "group_shares": _group_shares(part.measurement),
            "notes": [note.text for note in notes if notes[note] in (None, part.fit.comparison)],
            "created_at": created_at,
            "seconds": seconds,
        }
        row = {name: _as_stored(values.get(name)) for name in TABLES["runs"].columns}
        records.append(RunRecord.from_row(row))
    return RunRecord.of_comparisons(records, [note.text for note in notes])


def _group_shares(measurement: Measurement) -> dict[str, Row]:
    shares = {}
    for label, columns in measurement.group_columns.items():
        shares[label] = {"most": columns["most_share"], "least": columns["least_share"]}
    return shares


def _as_stored(value: Any) -> Any:
    """A mapping becomes a JSON object, or NULL if it is empty."""
    if not isinstance(value, Mapping):
        return value
    if not value:
        return None
    return json.dumps(dict(value), ensure_ascii=False, default=str)
