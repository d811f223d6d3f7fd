"""The report's section on the held-out check."""

from __future__ import annotations

from collections.abc import Iterator

from sfx_duck.analyses.validate.words import ranker, validation_blocks, verdicts
from sfx_duck.present.blocks import Heading, Paragraph
from sfx_duck.present.groups import each_population
from sfx_duck.present.report_pieces import Details, Piece, charts
from sfx_duck.tables.findings import Findings


def targeting_section(findings: Findings) -> Iterator[Piece]:
    said = verdicts(findings)
    yield Heading("Would targeting pay?", 2)
    yield from each_population(
        findings, "validation", lambda rows: [Paragraph(said[rows[0]["population"]])]
    )
    yield Paragraph(
        f"To find out, the {ranker(findings.record)} was fitted on half of the data and ranked the "
        "other half, whose real effects were then measured. If the ranking is good, they rise from "
        "left to right in the first chart. The second shows what treating only the top would gain "
        "for each person treated."
    )
    yield from charts(findings)
    yield Details(list(validation_blocks(findings, with_verdicts=False)))
