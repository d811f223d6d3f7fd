"""What a report holds besides a summary's paragraphs and tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from sfx_duck.present.blocks import Block, Paragraph, escaped
from sfx_duck.tables.findings import Findings

_MOST_CHARTS = 6


@dataclass(frozen=True)
class Chart:
    spec: str

    def html(self) -> str:
        return '<figure class="chart"><noscript>This chart needs JavaScript.</noscript></figure>'


@dataclass(frozen=True)
class Details:
    """The numbers behind a section, folded away."""

    blocks: Iterable[Block]

    def html(self) -> str:
        inside = "".join(block.html() for block in self.blocks)
        return f"<details><summary>The numbers</summary>{inside}</details>"


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]

    def html(self) -> str:
        items = (f"<dt>{escaped(name)}</dt><dd>{escaped(fact)}</dd>" for name, fact in self.pairs)
        return f"<dl>{''.join(items)}</dl>"


Piece = Block | Chart | Details | Facts


def charts(findings: Findings, first: Sequence[str] = ()) -> Iterator[Piece]:
    """The stored charts, led by those named in `first`."""
    specs = {row["name"]: row["spec"] for row in findings.tables["charts"].to_pylist()}
    names = [name for name in dict.fromkeys([*first, *specs]) if name in specs]
    for name in names[:_MOST_CHARTS]:
        yield Chart(specs[name])
    if len(names) > _MOST_CHARTS:
        yield Paragraph(
            f"{_MOST_CHARTS} of {len(names):,} charts are shown; the table charts has them all.",
            "aside",
        )
