"""The contrast of two populations in words: the summary, and the report's headline and section."""

from __future__ import annotations

from collections.abc import Iterator

from sfx_duck.analyses.contrast.tables import Difference
from sfx_duck.present import wording
from sfx_duck.present.averages import precision_of, uncertainty
from sfx_duck.present.bands import band_to_show
from sfx_duck.present.blocks import Block, Heading, Paragraph
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.curves import curve_table, is_constant
from sfx_duck.present.numbers import p_equals
from sfx_duck.present.report_pieces import Details, Piece, chart_pieces
from sfx_duck.tables.findings import Findings

_CAVEATS = {
    Claim.UNCONFIRMED: "The difference is the model's: the outcomes do not confirm it.",
    Claim.UNCHECKED: "The difference is the model's: it was not checked against the outcomes.",
}
_LONE_PAIR = "The test of all populations does not bear this difference out, so it may be chance."


def summary(findings: Findings) -> Iterator[Block]:
    """The difference of the averages, whether the curves differ, and a table of that difference."""
    record = findings.record
    difference = Difference.of(findings)
    first, second, average = difference.first, difference.second, difference.average
    change = wording.change(record)
    curves_are_equal = all(row["estimate"] == 0 and row["se"] == 0 for row in difference.curve)
    if curves_are_equal and average.value == 0 and average.se == 0:
        yield Paragraph(f"The effects of {change} are equal in {first} and {second}.")
        return

    details = uncertainty(record, average)
    if difference.p_value is not None:
        details += f"; {p_equals(difference.p_value, record.draws)}"
    size = wording.gap(record, average.value, precision_of(record, average))
    yield Paragraph(
        f"The average effect of {change} in {first}, minus that in {second}, is {size} "
        f"({details}). {_verdict_on_curves(findings, difference)}"
    )
    if not is_constant(difference.curve):
        yield curve_table(record, difference.curve, "spe_contrast", "difference")
    if average.is_plain:
        yield Paragraph("The average is the column plain of the table spe_contrast.", "aside")


def headline(findings: Findings) -> str:
    """Which population has the higher average effect, and whether chance could explain that."""
    difference = Difference.of(findings)
    return f"{_average_sentence(findings, difference)} {caveat_on(findings, difference)}".rstrip()


def report_section(findings: Findings) -> Iterator[Piece]:
    """Both verdicts, and the chart with how to read it."""
    difference = Difference.of(findings)
    yield Heading(f"{difference.first} compared with {difference.second}", 2)
    yield Paragraph(
        f"{_average_sentence(findings, difference)} {_verdict_on_curves(findings, difference)} "
        "The chart subtracts one curve from the other: above zero, the effect is higher in "
        f"{difference.first}."
    )
    yield from chart_pieces(findings)
    yield Details(list(summary(findings)))


def caveat_on(findings: Findings, difference: Difference) -> str:
    """Why a difference that is clear in the model is no finding. "" if it is one, or is unclear."""
    claims = Claims.of(findings)
    averages_differ = not difference.average.could_be_zero
    if averages_differ and claims.p_between is not None and claims.between is Claim.NOTHING:
        return _LONE_PAIR
    return _CAVEATS.get(claims.of_model(averages_differ or _curves_differ(difference)), "")


def _average_sentence(findings: Findings, difference: Difference) -> str:
    record, average = findings.record, difference.average
    size = wording.gap(record, abs(average.value), precision_of(record, average))
    direction = "lower" if average.value < 0 else "higher"
    comparison = (
        f"the average effect of {wording.effect(record)} is {size} {direction} in "
        f"{difference.first} than in {difference.second}"
    )
    if average.could_be_zero:
        return f"{wording.capitalised(comparison)}, which is no more than chance would explain."
    if caveat_on(findings, difference):
        return f"In this model, {comparison}."
    return f"{wording.capitalised(comparison)}, which is more than chance would explain."


def _verdict_on_curves(findings: Findings, difference: Difference) -> str:
    """Whether the curves differ, followed by the caveat if there is one."""
    caveat = caveat_on(findings, difference)
    if is_constant(difference.curve):
        verdict = "The model gives the same difference at every percentile."
    elif _curves_differ(difference):
        whose = "The model's" if caveat else "The"
        verdict = f"{whose} two curves differ: the band of their difference leaves zero."
    else:
        verdict = "At no single percentile can the curves be told apart: their band holds zero."
    return f"{verdict} {caveat}".rstrip()


def _curves_differ(difference: Difference) -> bool:
    band = band_to_show(difference.curve[0])
    return any(row[band.lower] > 0 or row[band.upper] < 0 for row in difference.curve)
