"""The summary that a terminal or a notebook shows of a result.

Each analysis writes its part. This module puts the parts in order, and adds what they share:
whether effects vary, the warnings, the method and the notes. A whole study would fill pages, so it
shows only its answers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import counted
from sfx_duck.notes import Note, warnings_first
from sfx_duck.present import wording
from sfx_duck.present.arms import leading_arm_sentence
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.present.variation import is_group_warning, variation_sentences
from sfx_duck.results.answers import answers, conclusion
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_MAX_NOTES = 20
_MAX_WARNINGS_OF_STUDY = 3


def summary_text(analyses: Sequence[Findings], in_full: bool = False) -> str:
    """The summary for a terminal. `in_full` shows a study's analyses in place of its answers."""
    blocks = _analysis_blocks(analyses) if in_full else _blocks(analyses)
    return "\n\n".join(block.text() for block in blocks)


def summary_html(analyses: Sequence[Findings]) -> str:
    """The summary for a notebook."""
    body = "\n".join(block.html() for block in _blocks(analyses))
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def warnings_of(analyses: Sequence[Findings]) -> list[str]:
    """The notes that can change the reading of these analyses, each once."""
    return [note.text for note in _distinct_notes(analyses) if note.is_warning]


def warnings_beside_answers(analyses: Sequence[Findings]) -> list[str]:
    """The warnings that the answers do not already give in their own words."""
    return [warning for warning in warnings_of(analyses) if not is_group_warning(warning)]


def routine_notes_of(analyses: Sequence[Findings]) -> list[str]:
    """The notes of these analyses that are no warnings, each once."""
    return [note.text for note in _distinct_notes(analyses) if not note.is_warning]


def _distinct_notes(analyses: Sequence[Findings]) -> Sequence[Note]:
    notes: list[Note] = []
    for findings in analyses:
        notes.extend(findings.notes)
    return warnings_first(notes)


def _blocks(analyses: Sequence[Findings]) -> Iterator[Block]:
    if "answers" in analyses[0].tables and all(findings.record.study for findings in analyses):
        return _study_blocks(analyses)
    return _analysis_blocks(analyses)


def _study_blocks(analyses: Sequence[Findings]) -> Iterator[Block]:
    record = analyses[0].record
    yield Heading(f"The effect of {wording.effect(record)}")
    yield Paragraph(conclusion(analyses), "finding")
    yield from answers(analyses).values()
    for warning in _first_few(warnings_beside_answers(analyses), _MAX_WARNINGS_OF_STUDY):
        yield Paragraph(f"Warning: {warning}", "caution")

    rows = counted(record.rows_used, "row")
    if record.rows_dropped:
        rows += f" ({record.rows_dropped:,} more had missing values)"
    if record.weights:
        rows += f", weighted by {record.weights}"
    facts = (
        f"Model: {wording.model(record)} on {rows}. Its effects are causal only if the design "
        "makes them so. The report has the evidence"
    )
    notes = routine_notes_of(analyses)
    if notes:
        facts += f", and {counted(len(notes), 'note')}"
    yield Paragraph(f"{facts}.", "aside")


def _analysis_blocks(analyses: Sequence[Findings]) -> Iterator[Block]:
    # Analyses of one fit share these two paragraphs, which are shown only when they change.
    previous_variation = previous_method = None
    warnings = _first_few(warnings_of(analyses), _MAX_NOTES)
    for findings in analyses:
        analysis = ANALYSES[findings.name]
        yield Heading(analysis.title.format(wording.effect(findings.record)))
        for population, arms in findings.rows_by_population("arms").items():
            whose = "" if population == "all" else f"{population}: "
            yield Paragraph(whose + leading_arm_sentence(findings.record, arms))

        for compared in findings.by_comparison():
            variation = variation_sentences(compared)
            if compared is not findings:
                yield Heading(str(compared.record.comparison), 4)
            if variation != previous_variation or compared is not findings:
                yield Paragraph(variation)
            for warning in warnings:
                yield Paragraph(f"Warning: {warning}", "caution")
            yield from analysis.summary(compared)
            previous_variation, warnings = variation, []

        method = _method_sentences(findings.record)
        if method != previous_method:
            yield Paragraph(method)
        previous_method = method
        imputation = wording.imputation_sentences(findings)
        if imputation:
            yield Paragraph(imputation)

    notes = routine_notes_of(analyses)
    if notes:
        yield Heading("Notes", 4)
        yield Bullets(_first_few(notes, _MAX_NOTES))


def _first_few(notes: list[str], most: int) -> list[str]:
    if len(notes) <= most:
        return notes
    return [*notes[:most], f"The table notes has {len(notes) - most:,} more."]


def _method_sentences(record: RunRecord) -> str:
    weights = f", weighted by {record.weights}" if record.weights else ""
    controls = f" with {record.controls} controls" if record.controls else ""
    refit = ", one Newton step each" if record.refit == "linear" else ""
    bias = "bias corrected" if record.bias_correct else "no bias correction"
    return (
        f"Model: {wording.model(record)}{controls} on {counted(record.rows_used, 'row')}"
        f"{weights}. "
        f"Inference: {wording.draws(record)}{refit}; {bias}."
    )
