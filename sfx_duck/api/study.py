"""Run a study: every analysis that applies to one fit, and the answers that they give together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sfx_duck.analyses.labels import as_shown
from sfx_duck.analyses.registry import ANALYSES, TABLES
from sfx_duck.analyses.study import PARTS, StudyOptions
from sfx_duck.api.fit_record import FitRecord
from sfx_duck.api.recording import run_analysis
from sfx_duck.errors import DataError, ModelError, OptionError
from sfx_duck.notes import Note
from sfx_duck.results.answers import answer_rows
from sfx_duck.sample.variables import traits, variable_columns
from sfx_duck.tables.findings import Findings

_CURVE = "spe"
_ANALYSES_OF_GROUPS = ("ca", "subpop")


def run_study(fit_record: FitRecord, asked: StudyOptions) -> list[Findings]:
    """The findings of each analysis, the curve's first. One that is refused leaves a note."""
    options = vars(asked) | {"variables": _variables(fit_record, asked)}
    curve = _run(_CURVE, fit_record, options)
    others: list[Findings] = []
    notes: list[Note] = []
    for name, description in PARTS.items():
        if name == _CURVE or (asked.analyses is not None and name not in asked.analyses):
            continue
        try:
            others.append(_run(name, fit_record, options))
        except (OptionError, ModelError, DataError) as refusal:
            # A refusal of the data, unlike one of the model's kind, is news to the user.
            is_warning = isinstance(refusal, DataError)
            notes.append(Note(f"The study leaves out {description}. {refusal}", is_warning))

    curve = _with_notes(curve, notes)
    answers = TABLES["answers"].of(answer_rows(as_shown([curve, *others])))
    return [_with_table(curve, "answers", answers), *others]


def _variables(fit_record: FitRecord, asked: StudyOptions) -> Any:
    """The user's variables, or else the model's traits. None if it has none."""
    roles = fit_record.fit.sample.roles
    columns = variable_columns(roles, asked.variables)  # A slip in a name is an error, not a note.
    if asked.variables is not None:
        return asked.variables
    return traits(roles, columns) or None


def _run(name: str, fit_record: FitRecord, options: dict[str, Any]) -> Findings:
    if name in _ANALYSES_OF_GROUPS and fit_record.columns["variation_source"] == "nothing":
        raise ModelError(
            "The model gives everyone the same effect, so there are no such groups. To let it "
            "vary, add interactions, as in 'y ~ d * (a + b)'."
        )
    analysis = ANALYSES[name]
    findings = run_analysis(analysis, fit_record, analysis.checked(options))
    return replace(findings, record=replace(findings.record, study=True))


def _with_notes(findings: Findings, more: Sequence[Note]) -> Findings:
    rows = findings.rows("notes")
    for note in more:
        rows.append({"analysis": findings.name, "is_warning": note.is_warning, "note": note.text})
    record = replace(findings.record, notes=[row["note"] for row in rows])
    return _with_table(replace(findings, record=record), "notes", TABLES["notes"].of(rows))


def _with_table(findings: Findings, name: str, table: pa.Table) -> Findings:
    return replace(findings, tables=findings.tables | {name: table})
