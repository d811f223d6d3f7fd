"""Results in words and small tables, for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import counted
from sfx_duck.notes import Notes, warnings_first
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.present.variation import variation_sentences
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_NOTES = 20


def summary_text(analyses: Sequence[Findings]) -> str:
    return "\n\n".join(block.text() for block in _blocks(analyses))


def summary_html(analyses: Sequence[Findings]) -> str:
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    body = "\n".join(block.html() for block in _blocks(analyses))
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def all_notes(analyses: Sequence[Findings]) -> Notes:
    return warnings_first(note for own in analyses for note in own.notes)


def _blocks(analyses: Sequence[Findings]) -> Iterator[Block]:
    said: list[str] = []
    for findings in analyses:
        yield Heading(ANALYSES[findings.name].title.format(wording.effect(findings.record)))
        if (variation := variation_sentences(findings)) not in said:
            yield Paragraph(variation)
        if not said:
            warnings = [note.text for note in all_notes(analyses) if note.is_warning]
            yield from (Paragraph(f"Warning: {own}", "caution") for own in _first(warnings))
        yield from ANALYSES[findings.name].summary(findings)
        if (method := _method(findings.record)) not in said:
            yield Paragraph(method)
        if imputed := wording.implicates(findings):
            yield Paragraph(imputed)
        said = [variation, method]
    if routine := [note.text for note in all_notes(analyses) if not note.is_warning]:
        yield Heading("Notes", 4)
        yield Bullets(_first(routine))


def _first(notes: list[str]) -> list[str]:
    rest = len(notes) - _NOTES
    return notes[:_NOTES] + [f"{rest:,} more are in the table notes."] * (rest > 0)


def _method(record: RunRecord) -> str:
    weights = f", weighted by {record.weights}" if record.weights else ""
    refit = ", one Newton step each" if record.refit == "linear" else ""
    bias = "bias corrected" if record.bias_correct else "no bias correction"
    return (
        f"Model: {wording.model(record)} on {counted(record.rows_used, 'row')}{weights}. "
        f"Inference: {wording.draws(record)}{refit}; {bias}."
    )
