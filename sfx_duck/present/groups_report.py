"""The report's sections on who is most and least affected."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Heading, Paragraph
from sfx_duck.present.groups import (
    ca_blocks,
    each_population,
    group_sizes,
    subpop_blocks,
    trait_blocks,
    widest_gaps,
)
from sfx_duck.present.report_pieces import Details, Piece, charts
from sfx_duck.present.sides import sides_of
from sfx_duck.present.traits import traits_among
from sfx_duck.present.variation import is_tested, varying
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings

_NO_GROUPS = Paragraph(
    "Without a clear sign that the effect varies, no group is described. Some cases always rank "
    "highest, but noise may be all that puts them there."
)


def _has_no_groups(findings: Findings) -> bool:
    clear = varying(findings)
    return is_tested(findings) and not any(
        row["population"] in clear for row in wording.classified(findings)
    )


def who_section(findings: Findings) -> Iterator[Piece]:
    table = "ca_dist" if "ca_dist" in findings.tables else "ca_moments"
    yield Heading("Who is most and least affected", 2)
    yield from [_NO_GROUPS] if _has_no_groups(findings) else _described(findings, table)
    yield Details(list(ca_blocks(findings, with_findings=False)))


def _described(findings: Findings, table: str) -> Iterator[Piece]:
    def blocks(rows: Sequence[Row]) -> Iterator[Block]:
        is_clear = rows[0]["population"] in varying(findings)
        yield from trait_blocks(findings, rows) if is_clear else [_NO_GROUPS]

    definition = sides_of(findings).definition(findings.record.tail_share)
    yield Paragraph(f"{definition} Traits go with the effect; they need not cause it.")
    yield from each_population(findings, table, blocks)
    if not (populations := wording.by_population(findings, table)):
        return
    if table == "ca_dist":
        gaps = [most for most, *_ in widest_gaps(next(iter(populations.values())))]
        yield Paragraph(
            "Each line below shows the share of a group that is at or below a value. The group "
            "whose line lies further right has the higher values."
        )
        yield from charts(findings, [row["variable"] for row in traits_among(findings, gaps)])
    elif drawn := list(charts(findings)):
        yield Paragraph(
            "In the chart, a dot to the right of zero means that the effect is higher with more of "
            "that trait. All traits are on one scale, so the further out, the stronger the link."
        )
        yield from drawn


def sets_section(findings: Findings) -> Iterator[Piece]:
    yield Heading("Which cases may be in each group", 2)
    if _has_no_groups(findings):
        yield _NO_GROUPS
        yield Details(list(subpop_blocks(findings)))
        return
    definition = sides_of(findings).definition(findings.record.tail_share)
    yield Paragraph(
        f"{definition} Effects are estimated, so a case "
        "near the cut-off could belong on either side. A confidence set adds such cases to the "
        "group. It is built to hold the whole true group with about "
        f"{wording.confidence(findings.record)} confidence, so a case outside it is unlikely to "
        "belong."
    )
    yield group_sizes(findings)
    if drawn := list(charts(findings)):
        yield Paragraph("The chart places the cases in each set by two of their traits.")
        yield from drawn
    yield Details(list(subpop_blocks(findings))[2:])
