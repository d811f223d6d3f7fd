"""The pieces of the HTML report: a summary's blocks, and a few more that have no plain text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Paragraph, escaped
from sfx_duck.tables.findings import Findings

_MAX_CHARTS = 6  # in one section
# The role of a paragraph that says how to read a section. With several arms it stands only once.
GUIDE = "guide"


@dataclass(frozen=True)
class Chart:
    """An empty figure, into which the page's script draws the chart."""

    spec: str  # Vega-Lite JSON

    def html(self) -> str:
        return '<figure class="chart"><noscript>This chart needs JavaScript.</noscript></figure>'


@dataclass(frozen=True)
class Details:
    """The numbers behind a section, folded away."""

    blocks: Iterable[Block]

    def html(self) -> str:
        contents = "".join(block.html() for block in self.blocks)
        return f"<details><summary>The numbers</summary>{contents}</details>"


@dataclass(frozen=True)
class Facts:
    """Names with their values, in two columns."""

    pairs: Sequence[tuple[str, str]]

    def html(self) -> str:
        items = (f"<dt>{escaped(name)}</dt><dd>{escaped(fact)}</dd>" for name, fact in self.pairs)
        return f"<dl>{''.join(items)}</dl>"


@dataclass(frozen=True)
class Pointer:
    """A caution that links to a heading further down."""

    words: str
    heading: str

    def html(self) -> str:
        return (
            f'<p class="caution"><a href="#{escaped(self.heading)}">{escaped(self.words)}</a></p>'
        )


Piece = Block | Chart | Details | Facts | Pointer


def chart_pieces(findings: Findings, first: Sequence[str] = ()) -> list[Piece]:
    """The first few charts of the table `charts`, led by those that `first` names."""
    specs = {row["name"]: row["spec"] for row in findings.rows("charts")}
    first = [wording.column_name(findings.record, name) for name in first]
    names = [name for name in dict.fromkeys([*first, *specs]) if name in specs]
    pieces: list[Piece] = [Chart(specs[name]) for name in names[:_MAX_CHARTS]]
    if len(names) > _MAX_CHARTS:
        note = f"{_MAX_CHARTS} of {len(names):,} charts are shown; the table charts has them all."
        pieces.append(Paragraph(note, "aside"))
    return pieces
