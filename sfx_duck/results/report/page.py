"""One self-contained page about a run, for a reader without statistics."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from string import Template

from sfx_duck.analyses.charts import with_stored_charts
from sfx_duck.analyses.individuals import aggregates_of, disclosure_sentence
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError
from sfx_duck.present import wording
from sfx_duck.present.blocks import Bullets, Heading, Paragraph, escaped
from sfx_duck.present.charts.saving import ScriptSafeEncoder
from sfx_duck.present.report_pieces import Chart, Piece
from sfx_duck.present.variation import variation_sentences
from sfx_duck.results.report.labels import relabelled
from sfx_duck.results.report.method import CAUSALITY, method_section
from sfx_duck.results.summary import all_notes
from sfx_duck.tables.findings import Findings


def report_html(
    analyses: Sequence[Findings],
    run: str | None = None,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    aggregates_only: bool = False,
) -> str:
    if not isinstance(title, str | None):
        raise OptionError(f"title must be text, not {title!r}.")
    disclosure = disclosure_sentence(analyses, aggregates_only)
    analyses = [aggregates_of(own) for own in analyses] if aggregates_only else analyses
    analyses = analyses if labels is None else relabelled(analyses, labels)
    analyses = [with_stored_charts(findings) for findings in analyses]
    subject = f"The effect of {wording.effect(analyses[0].record)}"
    asides = [subject if title else None, run and f"Run: {run}", disclosure]
    pieces = [
        Heading(title or subject, 1),
        *(Paragraph(aside, "aside") for aside in asides if aside),
        *_pieces(analyses),
    ]
    specs = [json.loads(piece.spec) for piece in pieces if isinstance(piece, Chart)]
    page = (
        resources.files("sfx_duck.results.report").joinpath("page.html").read_text(encoding="utf-8")
    )
    return Template(page).substitute(
        title=escaped(title or (f"{run}: {subject}" if run else subject)),
        body="\n".join(piece.html() for piece in pieces),
        specs=json.dumps(specs, cls=ScriptSafeEncoder),
        libraries=_libraries(),
    )


@functools.cache
def _libraries() -> str:
    """Vega, Vega-Lite and Vega-Embed as one script, which takes a second to put together."""
    import vl_convert

    return vl_convert.javascript_bundle()  # type: ignore[call-arg]


def _pieces(analyses: Sequence[Findings]) -> Iterator[Piece]:
    lead, notes = analyses[0], all_notes(analyses)
    yield Paragraph(variation_sentences(lead, with_advice=False), "finding")
    yield Paragraph(ANALYSES[lead.name].headline(lead), "finding")
    yield from (Paragraph(f"Warning: {n.text}", "warning") for n in notes if n.is_warning)
    yield Paragraph(CAUSALITY, "caution")
    if wording.is_probability(analyses[0].record):
        yield Paragraph(
            "In charts and tables, an effect of 0.05 is five percentage points.", "aside"
        )
    subject = wording.effect(analyses[0].record)
    for findings in analyses:
        heading, *rest = ANALYSES[findings.name].section(findings)
        yield heading
        # A run may gather analyses of different fits.
        if (own := wording.effect(findings.record)) != subject:
            yield Paragraph(f"This part is about another effect, that of {own}.", "caution")
        if variation_sentences(findings) != variation_sentences(lead):
            yield Paragraph(variation_sentences(findings, with_advice=False))
        yield from rest
    yield from method_section(analyses)
    if routine := [note.text for note in notes if not note.is_warning]:
        yield Heading("Notes", 2)
        yield Bullets(routine)
