"""The report: one self-contained web page about a run, for a reader without statistics.

It opens with the main findings and the warnings. Each analysis then writes its section, and the
method and the notes close it. All of that is put into the template page.html, together with the
scripts that draw the charts.
"""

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
from sfx_duck.results.report.method import method_section
from sfx_duck.results.summary import routine_notes_of, warnings_of
from sfx_duck.tables.findings import Findings

_CAUSALITY = (
    "These effects are causal only if the study's design makes them so: an experiment, or a model "
    "that accounts for everything else that drives both the variable and the outcome. Otherwise "
    "they are differences between cases that look alike in the model's other variables."
)


def report_html(
    analyses: Sequence[Findings],
    run: str | None = None,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    aggregates_only: bool = False,
) -> str:
    """The whole page. The first analysis gives its subject and its headline.

    run: the name under which the analyses are stored, if they are.
    title: the page's heading, in place of the subject.
    labels: words to show in place of column names.
    aggregates_only: leave out what shows single people's values.
    """
    if not isinstance(title, str | None):
        raise OptionError(f"title must be text, not {title!r}.")
    disclosure = disclosure_sentence(analyses, aggregates_only)
    if aggregates_only:
        analyses = [aggregates_of(findings) for findings in analyses]
    if labels is not None:
        analyses = relabelled(analyses, labels)
    analyses = [with_stored_charts(findings) for findings in analyses]

    subject = f"The effect of {wording.effect(analyses[0].record)}"
    pieces: list[Piece] = [Heading(title or subject, 1)]
    if title:
        pieces.append(Paragraph(subject, "aside"))
    if run:
        pieces.append(Paragraph(f"Run: {run}", "aside"))
    if disclosure:
        pieces.append(Paragraph(disclosure, "aside"))
    pieces.extend(_body(analyses))

    default_title = f"{run}: {subject}" if run else subject
    return _filled_template(title or default_title, pieces)


def _body(analyses: Sequence[Findings]) -> Iterator[Piece]:
    lead = analyses[0]
    yield Paragraph(variation_sentences(lead, with_advice=False), "finding")
    yield Paragraph(ANALYSES[lead.name].headline(lead), "finding")
    for warning in warnings_of(analyses):
        yield Paragraph(f"Warning: {warning}", "warning")
    yield Paragraph(_CAUSALITY, "caution")
    if wording.is_probability(lead.record):
        yield Paragraph("In charts, an effect of 0.05 is five percentage points.", "aside")

    for findings in analyses:
        yield from _section(findings, lead)
    yield from method_section(analyses)

    notes = routine_notes_of(analyses)
    if notes:
        yield Heading("Notes", 2)
        yield Bullets(notes)


def _section(findings: Findings, lead: Findings) -> Iterator[Piece]:
    """One analysis's section. It may be of another fit than the lead, and then says so."""
    heading, *contents = ANALYSES[findings.name].section(findings)
    yield heading
    effect = wording.effect(findings.record)
    if effect != wording.effect(lead.record):
        yield Paragraph(f"This part is about another effect, that of {effect}.", "caution")
    if variation_sentences(findings) != variation_sentences(lead):
        yield Paragraph(variation_sentences(findings, with_advice=False))
    yield from contents


def _filled_template(title: str, pieces: Sequence[Piece]) -> str:
    template_file = resources.files("sfx_duck.results.report") / "page.html"
    # The page's script draws the n-th of these into the n-th figure.
    specs = [json.loads(piece.spec) for piece in pieces if isinstance(piece, Chart)]
    return Template(template_file.read_text(encoding="utf-8")).substitute(
        title=escaped(title),
        body="\n".join(piece.html() for piece in pieces),
        specs=json.dumps(specs, cls=ScriptSafeEncoder),
        libraries=_chart_libraries(),
    )


@functools.cache
def _chart_libraries() -> str:
    """Vega, Vega-Lite and Vega-Embed as one script, which takes a second to put together."""
    import vl_convert

    return vl_convert.javascript_bundle()  # type: ignore[call-arg]
