"""The contrast of two populations in words: the summary, and the report's headline and section."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.contrast.tables import Difference
from sfx_duck.present import wording
from sfx_duck.present.bands import band_to_show
from sfx_duck.present.blocks import Block, Heading, Paragraph
from sfx_duck.present.curves import curve_table
from sfx_duck.present.numbers import number, p_equals
from sfx_duck.present.report_pieces import Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row


def summary(findings: Findings) -> Iterator[Block]:
    """The difference of the averages, whether the curves differ, and a table of that difference."""
    record = findings.record
    difference = Difference.of(findings)
    first, second, average = difference.first, difference.second, difference.average
    change = wording.change(record)
    if all(row["estimate"] == 0 and row["se"] == 0 for row in [*difference.curve, average]):
        yield Paragraph(f"The effects of {change} are equal in {first} and {second}.")
        return

    uncertainty = wording.uncertainty(
        record, average["se"], average["pointwise_lower"], average["pointwise_upper"]
    )
    if average["p_joint"] is not None:
        uncertainty += f"; {p_equals(average['p_joint'])}"
    yield Paragraph(
        f"The average effect of {change} in {first}, minus that in {second}, is "
        f"{number(average['estimate'], average['se'])} ({uncertainty}). "
        f"{_verdict_on_curves(difference.curve)}"
    )
    yield curve_table(record, difference.curve, "spe_contrast", "difference")


def headline(findings: Findings) -> str:
    """Which population has the higher average effect, and whether chance could explain that."""
    record = findings.record
    difference = Difference.of(findings)
    average = difference.average
    size = wording.amount(record, abs(average["estimate"]), average["se"])
    direction = "lower" if average["estimate"] < 0 else "higher"
    could_be_zero = average["pointwise_lower"] <= 0 <= average["pointwise_upper"]
    verdict = "is no more than" if could_be_zero else "is more than"
    return (
        f"The average effect of {wording.effect(record)} is {size} {direction} in "
        f"{difference.first} than in {difference.second}, which {verdict} chance would explain."
    )


def report_section(findings: Findings) -> Iterator[Piece]:
    """Both verdicts, and the chart with how to read it."""
    difference = Difference.of(findings)
    yield Heading(f"{difference.first} compared with {difference.second}", 2)
    yield Paragraph(
        f"{headline(findings)} {_verdict_on_curves(difference.curve)} "
        "The chart subtracts one curve from the other: above zero, the effect is higher in "
        f"{difference.first}."
    )
    yield from chart_pieces(findings)
    yield Details(list(summary(findings)))


def _verdict_on_curves(curve: Sequence[Row]) -> str:
    band = band_to_show(curve[0])
    if any(row[band.lower] > 0 or row[band.upper] < 0 for row in curve):
        return "The two curves differ: the band of their difference leaves zero."
    return "The two curves cannot be told apart: zero lies within the band of their difference."
