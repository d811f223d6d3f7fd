"""The summary that a terminal or a notebook shows of a result.

Each analysis writes its part. This module puts the parts in order, and adds what they share:
whether effects vary, the warnings, the method and the notes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import counted
from sfx_duck.notes import Note, warnings_first
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.present.variation import variation_sentences
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_MAX_NOTES = 20


def summary_text(analyses: Sequence[Findings]) -> str:
    """The summary for a terminal."""
    return "\n\n".join(block.text() for block in _blocks(analyses))


def summary_html(analyses: Sequence[Findings]) -> str:
    """The summary for a notebook."""
    body = "\n".join(block.html() for block in _blocks(analyses))
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def warnings_of(analyses: Sequence[Findings]) -> list[str]:
    """The notes that can change the reading of these analyses, each once."""
    return [note.text for note in _distinct_notes(analyses) if note.is_warning]


def routine_notes_of(analyses: Sequence[Findings]) -> list[str]:
    """The notes of these analyses that are no warnings, each once."""
    return [note.text for note in _distinct_notes(analyses) if not note.is_warning]


def _distinct_notes(analyses: Sequence[Findings]) -> Sequence[Note]:
    notes: list[Note] = []
    for findings in analyses:
        notes.extend(findings.notes)
    return warnings_first(notes)


def _blocks(analyses: Sequence[Findings]) -> Iterator[Block]:
    # Analyses of one fit share these two paragraphs, which are shown only when they change.
    previous_variation = previous_method = None
    for position, findings in enumerate(analyses):
        analysis = ANALYSES[findings.name]
        variation = variation_sentences(findings)
        method = _method_sentences(findings.record)
        imputation = wording.imputation_sentences(findings)

        yield Heading(analysis.title.format(wording.effect(findings.record)))
        if variation != previous_variation:
            yield Paragraph(variation)
        if position == 0:
            for warning in _first_few(warnings_of(analyses)):
                yield Paragraph(f"Warning: {warning}", "caution")
        yield from analysis.summary(findings)
        if method != previous_method:
            yield Paragraph(method)
        if imputation:
            yield Paragraph(imputation)
        previous_variation, previous_method = variation, method

    notes = routine_notes_of(analyses)
    if notes:
        yield Heading("Notes", 4)
        yield Bullets(_first_few(notes))


def _first_few(notes: list[str]) -> list[str]:
    if len(notes) <= _MAX_NOTES:
        return notes
    return [*notes[:_MAX_NOTES], f"{len(notes) - _MAX_NOTES:,} more are in the table notes."]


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
