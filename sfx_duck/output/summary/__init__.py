"""Results in words and small tables, for a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.output.contents import Contents
from sfx_duck.output.summary import wording
from sfx_duck.output.summary.blocks import Block, Bullets, Heading, Paragraph
from sfx_duck.output.summary.curves import contrast_blocks, spe_blocks
from sfx_duck.output.summary.groups import ca_blocks, subpop_blocks
from sfx_duck.output.summary.wording import Row

_ANALYSES = {
    "spe": ("Sorted effects of {}", spe_blocks),
    "contrast": ("Contrast of the effects of {}", contrast_blocks),
    "ca": ("Who is most and least affected: {}", ca_blocks),
    "subpop": ("Confidence sets of the most and least affected: {}", subpop_blocks),
}
_NOTES = 20


def summary_text(analyses: Sequence[Contents]) -> str:
    return "\n\n".join(block.text() for block in _blocks(analyses))


def summary_html(analyses: Sequence[Contents]) -> str:
    # The classes keep MathJax from reading the text between two dollar signs as a formula.
    body = "\n".join(block.html() for block in _blocks(analyses))
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def in_reading_order(analyses: Sequence[Contents]) -> list[Contents]:
    return sorted(analyses, key=lambda own: list(_ANALYSES).index(own.analysis))


def all_notes(analyses: Sequence[Contents]) -> list[str]:
    return list(dict.fromkeys(note for own in analyses for note in own.record["notes"] or ()))


def _blocks(analyses: Sequence[Contents]) -> Iterator[Block]:
    said = None
    for contents in in_reading_order(analyses):
        title, blocks = _ANALYSES[contents.analysis]
        yield Heading(title.format(wording.effect(contents.record)))
        yield from blocks(contents)
        if (method := _method(contents.record)) != said:
            yield Paragraph(said := method)
    if notes := all_notes(analyses):
        rest = [f"{len(notes) - _NOTES:,} more are in the table runs."] * (len(notes) > _NOTES)
        yield Heading("Notes", 4)
        yield Bullets(notes[:_NOTES] + rest)


def _method(record: Row) -> str:
    weights = f", weighted by {record['weights']}" if record["weights"] else ""
    refit = ", one Newton step each" if record["refit"] == "linear" else ""
    bias = "bias corrected" if record["bias_correct"] else "no bias correction"
    return (
        f"Model: {wording.model(record)} on {counted(record['rows_used'], 'row')}{weights}. "
        f"Inference: {wording.draws(record)}{refit}; {bias}."
    )
