"""Summaries of who is most and least affected."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from sfx_duck.errors import counted
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph, TextTable, shown_of
from sfx_duck.present.numbers import is_finite, number, p_value, share, typical
from sfx_duck.present.sides import sides_of
from sfx_duck.present.traits import largest_first, trait_sentences, traits_among
from sfx_duck.present.variation import is_tested, varying
from sfx_duck.present.wording import SIDES, Row, classified
from sfx_duck.tables.findings import Findings

_ROWS = 40
_SENTENCES = 5
_OVERVIEW_ROWS = 20
_POPULATIONS_IN_FULL = 3
_STATISTICS = ("min", "q1", "median", "mean", "q3", "max")


def ca_blocks(findings: Findings, with_findings: bool = True) -> Iterator[Block]:
    yield from _groups(findings)
    table, grid = (
        ("ca_dist", _distributions) if "ca_dist" in findings.tables else ("ca_moments", _moments)
    )

    def blocks(rows: Sequence[Row]) -> Iterator[Block]:
        if with_findings and rows[0]["population"] in varying(findings):
            yield from trait_blocks(findings, rows)
        yield grid(findings, rows)

    yield from each_population(findings, table, blocks)


def subpop_blocks(findings: Findings) -> Iterator[Block]:
    yield from _groups(findings)
    yield from each_population(findings, "subpop_stats", lambda rows: [_statistics(rows)])


def _groups(findings: Findings) -> Iterator[Block]:
    record, populations = findings.record, classified(findings)
    whose = wording.among(record, populations[0]["population"]) if len(populations) == 1 else ""
    yield Paragraph(
        sides_of(findings).definition(record.tail_share, f" of {wording.change(record)}{whose}")
    )
    yield group_sizes(findings)


def trait_blocks(findings: Findings, rows: Sequence[Row]) -> Iterator[Block]:
    """What sets the groups apart, in a population whose effects vary."""
    sentences = (_parted if "cdf" in rows[0] else trait_sentences)(findings, rows)
    if not sentences:
        yield Paragraph("None of these traits goes with the effect more than chance would explain.")
        return
    lead = f" The {_SENTENCES} strongest:" if len(sentences) > _SENTENCES else ""
    yield Paragraph(
        f"Chance is an unlikely explanation for {counted(len(sentences), 'trait')}.{lead}"
    )
    yield Bullets(sentences[:_SENTENCES])


def group_sizes(findings: Findings) -> TextTable:
    record, populations = findings.record, classified(findings)
    shown = populations[: _OVERVIEW_ROWS // 2]
    has_sets, skip = "subpop_stats" in findings.tables, int(len(populations) == 1)
    header, sides = ["population", "affected", "effect", "share"], sides_of(findings)
    if has_sets:
        header += [
            f"{wording.unit(record)}s",
            f"in the {wording.confidence(record)} confidence set",
        ]
    rows = [
        [
            row["population"],
            side if side in getattr(sides, side) else f"{side} ({getattr(sides, side)})",
            f"{'at least' if side == 'most' else 'at most'} {number(row[f'{side}_threshold'])}",
            share(row[f"{side}_share"]),
            *(f"{row[f'{side}_{count}'] or 0:,}" for count in ("units", "set_units") if has_sets),
        ][skip:]
        for row in shown
        for side in SIDES
    ]
    caption = shown_of(len(shown), len(populations), "populations", "populations")
    if record.bias_correct:
        caption += "The cut-offs are not bias corrected, so they can differ from the curve."
    return TextTable(header[skip:], rows, caption, labels=3 - skip)


def each_population(
    findings: Findings, table: str, blocks: Callable[[Sequence[Row]], Iterable[Block]]
) -> Iterator[Block]:
    populations = wording.by_population(findings, table)
    for population, rows in list(populations.items())[:_POPULATIONS_IN_FULL]:
        if len(populations) > 1:
            yield Heading(population, 4)
        yield from blocks(rows)
    if rest := shown_of(_POPULATIONS_IN_FULL, len(populations), "populations", table):
        yield Paragraph(rest)


def _moments(findings: Findings, rows: Sequence[Row]) -> TextTable:
    shown = rows if len(rows) <= _ROWS else largest_first(findings, rows)[:_ROWS]
    caption = shown_of(len(shown), len(rows), "rows, the strongest,", "ca_moments")
    caption += "most and least are the groups' means, or a level's shares. "
    if is_tested(findings):
        means, size, test = ("most_plain", "least_plain"), "slope", "p_robust"
        caption += (
            "slope is how much larger the effect is per unit, or in that level. p_robust allows "
            "for noise and for testing many variables. The table ca_moments has the paper's tests."
        )
    else:
        means, size, test = ("most", "least"), "diff", "p_joint"
    lines = [
        [
            wording.feature(row),
            *(number(row[name], row["diff_se"]) for name in means),
            *(number(row[name], row[f"{size}_se"]) for name in (size, f"{size}_se")),
            p_value(row[test]),
        ]
        for row in shown
    ]
    return TextTable(["variable", "most", "least", size, "se", test], lines, caption)


def widest_gaps(rows: Sequence[Row]) -> list[tuple[Row, Row, bool]]:
    """Where each variable's two CDFs are furthest apart, and whether their bands ever part."""
    gaps, band = [], wording.band_of(rows[0], "")
    for own in wording.grouped(rows, "variable").values():
        sides = wording.grouped(own, "affected")
        pairs = list(zip(sides["most"], sides["least"], strict=True))
        both_ways = [*pairs, *(pair[::-1] for pair in pairs)]
        part = any(a[f"{band}lower"] > b[f"{band}upper"] for a, b in both_ways)
        gaps.append((*max(pairs, key=lambda pair: abs(pair[0]["cdf"] - pair[1]["cdf"])), part))
    return sorted(gaps, key=lambda gap: -abs(gap[0]["cdf"] - gap[1]["cdf"]))


def _parted(findings: Findings, rows: Sequence[Row]) -> list[str]:
    sides = sides_of(findings)
    return [
        f"{most['variable']} is {number(most['value'])} or less for {share(most['cdf'])} of "
        f"{sides.those('most')}, and for {share(least['cdf'])} of {sides.those('least')}."
        for most, least, bands_part in widest_gaps(rows)
        if bands_part and traits_among(findings, [most])
    ]


def _distributions(findings: Findings, rows: Sequence[Row]) -> TextTable:
    variables, lines = wording.grouped(rows, "variable"), []
    for variable, own in list(variables.items())[:_ROWS]:
        sides = wording.grouped(own, "affected")
        ((most, least, part),) = widest_gaps(own)
        medians = [next((r["value"] for r in sides[s] if r["cdf"] >= 0.5), None) for s in SIDES]
        lines.append(
            [
                variable,
                *map(number, medians),
                number(most["value"]),
                share(most["cdf"]),
                share(least["cdf"]),
                "yes" if part else "no",
            ]
        )
    header = ["variable", "most: median", "least: median", "widest gap at"]
    return TextTable(
        [*header, "most: CDF", "least: CDF", "clearly differ"],
        lines,
        shown_of(len(lines), len(variables), "variables", "ca_dist")
        + "Read off the grid of the distribution functions (CDFs).",
    )


def _statistics(rows: Sequence[Row]) -> TextTable:
    variables, lines = wording.grouped(rows, "variable"), []
    for variable, own in list(variables.items())[: _ROWS // 2]:
        # Rounded by the variable's spread, whatever its distance from zero.
        known = [row for row in own if is_finite(row["min"]) and is_finite(row["max"])]
        step = typical((r["q3"] - r["q1"] or r["max"] - r["min"]) / 2 for r in known)
        for row in sorted(own, key=lambda row: SIDES.index(row["affected"])):
            cells = [number(row[name], step) for name in _STATISTICS]
            lines.append([variable, row["affected"], *cells])
    caption = shown_of(_ROWS // 2, len(variables), "variables", "subpop_stats")
    caption += "Weighted statistics of the estimated groups. The table units flags each row."
    return TextTable(["variable", "affected", *_STATISTICS], lines, caption, labels=2)
