"""The report: one self-contained web page about a run, for a reader without statistics.

Its first screen is the conclusion and the answers. Each analysis then gives its evidence. The last
part is for an analyst: the warnings, the method and the notes, which may name options. All of that
is put into the template page.html, together with the scripts that draw the charts.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator, Sequence
from importlib import resources
from string import Template

from sfx_duck.analyses.charts import stored_charts, with_stored_charts
from sfx_duck.analyses.individuals import aggregates_of, disclosure_sentence
from sfx_duck.analyses.labels import as_shown
from sfx_duck.analyses.registry import ANALYSES
from sfx_duck.errors import OptionError, counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Bullets, Heading, Paragraph, escaped
from sfx_duck.present.charts.hosts import drawing_script
from sfx_duck.present.charts.saving import ScriptSafeEncoder
from sfx_duck.present.report_pieces import GUIDE, Chart, Piece, Pointer
from sfx_duck.present.variation import variation_sentences
from sfx_duck.results.answers import answers, conclusion
from sfx_duck.results.report.method import method_section
from sfx_duck.results.summary import routine_notes_of, warnings_beside_answers, warnings_of
from sfx_duck.tables.findings import Findings

_CAUSALITY = (
    "These are true effects only if the data come from an experiment, or if the model allows for "
    "all else that matters. Otherwise they are differences between {} that look alike. The "
    "evidence and the method follow."
)
_WARNINGS = "Warnings"  # the heading to which the first screen points


def report_html(
    analyses: Sequence[Findings],
    run: str | None = None,
    title: str | None = None,
    aggregates_only: bool = False,
) -> str:
    """The whole page. The fit of the first analysis gives its subject and its answers.

    run: the name under which the analyses are stored, if they are.
    title: the page's heading, in place of the subject.
    aggregates_only: leave out what shows single people's values.
    """
    if not isinstance(title, str | None):
        raise OptionError(f"title must be text, not {title!r}.")
    disclosure = disclosure_sentence(analyses, aggregates_only)
    if aggregates_only:
        analyses = [aggregates_of(findings) for findings in analyses]
    analyses = as_shown(analyses)

    subject = f"The effect of {wording.effect(analyses[0].record)}"
    pieces: list[Piece] = [Heading(title or subject, 1), *_first_screen(analyses)]
    for findings in analyses:
        pieces += _section(findings, analyses[0])
    pieces += _for_the_analyst(analyses, run, disclosure)

    default_title = f"{run}: {subject}" if run else subject
    return _filled_template(title or default_title, pieces)


def _first_screen(analyses: Sequence[Findings]) -> Iterator[Piece]:
    yield Paragraph(conclusion(analyses), "finding")
    warnings = warnings_beside_answers(analyses)
    if warnings:
        text = f"Before you act, have an analyst read {counted(len(warnings), 'warning')} below."
        yield Pointer(text, _WARNINGS)
    yield from answers(analyses).values()
    yield Paragraph(_CAUSALITY.format(wording.noun(analyses[0].record)), "aside")


def _section(findings: Findings, lead: Findings) -> Iterator[Piece]:
    """One analysis's evidence, for each comparison in turn."""
    guides: list[Piece] = []
    for position, compared in enumerate(findings.by_comparison()):
        heading, *contents = ANALYSES[findings.name].section(with_stored_charts(compared))
        if position == 0:
            yield heading
            yield from _chart_of_all_comparisons(findings)
        if compared is not findings:
            yield Heading(str(compared.record.comparison), 3)

        effect = wording.effect(findings.record)
        if effect != wording.effect(lead.record):
            yield Paragraph(f"This part is about another effect, that of {effect}.", "caution")
        if findings is lead or not findings.tables["variation"].equals(lead.tables["variation"]):
            yield Paragraph(variation_sentences(compared, with_advice=False))
        for piece in contents:
            if piece not in guides:
                yield piece
            if isinstance(piece, Paragraph) and piece.role == GUIDE:
                guides.append(piece)


def _chart_of_all_comparisons(findings: Findings) -> Iterator[Piece]:
    """With several arms, the curves of all in one chart, before each has its own."""
    if findings.name == "spe" and findings.record.has_several_comparisons:
        for row in stored_charts(findings).to_pylist():
            if row["name"] == "curve":
                yield Chart(row["spec"])


def _for_the_analyst(
    analyses: Sequence[Findings], run: str | None, disclosure: str | None
) -> Iterator[Piece]:
    warnings = warnings_of(analyses)
    if warnings:
        yield Heading(_WARNINGS, 2, is_anchor=True)
        for warning in warnings:
            yield Paragraph(warning, "warning")
    yield from method_section(analyses)
    if run:
        yield Paragraph(f"Run: {run}", "aside")

    notes = routine_notes_of(analyses)
    if disclosure:
        notes.append(disclosure)
    if notes:
        yield Heading("Notes", 2)
        yield Bullets(notes)


def _filled_template(title: str, pieces: Sequence[Piece]) -> str:
    template_file = resources.files("sfx_duck.results.report") / "page.html"
    # The page's script draws the n-th of these into the n-th figure.
    specs = [json.loads(piece.spec) for piece in pieces if isinstance(piece, Chart)]
    return Template(template_file.read_text(encoding="utf-8")).substitute(
        title=escaped(title),
        body="\n".join(piece.html() for piece in pieces),
        specs=json.dumps(specs, cls=ScriptSafeEncoder),
        libraries=f"{_chart_libraries()};{drawing_script()}",
    )


@functools.cache
def _chart_libraries() -> str:
    """Vega, Vega-Lite and Vega-Embed as one script, which takes a second to put together."""
    import vl_convert

    return vl_convert.javascript_bundle()  # type: ignore[call-arg]
