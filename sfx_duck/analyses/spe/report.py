"""The finding in a sentence, and the report's sections on the curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.analyses.spe.words import overview, spe_blocks
from sfx_duck.present import wording
from sfx_duck.present.blocks import Bullets, Heading, Paragraph
from sfx_duck.present.numbers import ordinal, percent, typical
from sfx_duck.present.report_pieces import Details, Piece, charts
from sfx_duck.present.variation import varying
from sfx_duck.present.wording import Row, amount, classified, span
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_DESCRIBED = 4


def _start(record: RunRecord) -> str:
    return f"In this model, {wording.cause(record)[0].lower()}{wording.cause(record)[1:]}"


def groups_headline(findings: Findings) -> str:
    record = findings.record
    clear, tail = varying(findings), percent(record.tail_share)
    group = next((row for row in classified(findings) if row["population"] in clear), None)
    if group is None:
        return "So this report names no group as more affected than another."
    return (
        f"{_start(record)} changes {wording.outcome(record)} by "
        f"{amount(record, group['most_threshold'], None)} or more for the top {tail} of cases"
        f"{wording.among(record, group['population'])}, and by "
        f"{amount(record, group['least_threshold'], None)} or less for the bottom {tail}."
    )


def curve_headline(findings: Findings) -> str:
    record, start = findings.record, _start(findings.record)
    averages = sorted(wording.rows_of(findings, "ape"), key=lambda row: row["estimate"])
    low, high = averages[0], averages[-1]
    if len(averages) > 1:
        return (
            f"{start} changes {wording.outcome(record)} on average by between "
            f"{amount(record, low['estimate'], low['se'])} (in {low['population']}) and "
            f"{amount(record, high['estimate'], high['se'])} (in {high['population']})."
        )
    curve, size = wording.rows_of(findings, "spe"), amount(record, abs(low["estimate"]), low["se"])
    ends = span(record, curve[0]["estimate"], curve[-1]["estimate"], low["se"])
    between = percent(curve[-1]["u"] - curve[0]["u"])
    spread = f"; for {between} of cases the effect lies from {ends}"
    spread *= bool(varying(findings)) and not _is_flat(curve)
    doubt = " The average could be zero." * (low["lower"] <= 0 <= low["upper"])
    return (
        f"{start} {'lowers' if low['estimate'] < 0 else 'raises'} {wording.outcome(record)} by "
        f"{size} on average{wording.among(record, low['population'])}{spread}.{doubt}"
    )


def _is_flat(curve: Sequence[Row]) -> bool:
    return curve[0]["estimate"] == curve[-1]["estimate"]


def curve_section(findings: Findings) -> Iterator[Piece]:
    record, curves = findings.record, wording.by_population(findings, "spe")
    yield Heading("How much the effect varies", 2)
    yield Paragraph(
        "An average can hide large differences. The model gives every case its own effect, and "
        "the curve lines them up from the lowest, on the left, to the highest. A flat curve means "
        "the same effect for all, but noise alone gives it some slope. The dashed line is the "
        "average. The shaded band holds the whole true curve with "
        f"{wording.confidence(record)} confidence."
    )
    yield from charts(findings)
    averages = wording.rows_of(findings, "ape")
    shown = {name: curve if name in varying(findings) else [] for name, curve in curves.items()}
    readings = [_reading(record, row, shown[row["population"]]) for row in averages[:_DESCRIBED]]
    if len(averages) == 1:
        yield Bullets(readings[0])
    elif len(averages) <= _DESCRIBED:
        yield Bullets([f"{n}: {' '.join(own)}" for n, own in zip(curves, readings, strict=True)])
    else:
        yield overview(findings)
    yield Details(list(spe_blocks(findings)))


def _reading(record: RunRecord, average: Row, curve: Sequence[Row]) -> list[str]:
    """`curve` is empty where its range is no finding."""
    se, could_be_zero = average["se"], average["lower"] <= 0 <= average["upper"]
    said = [
        f"The average is {amount(record, average['estimate'], se)}, and with "
        f"{wording.confidence(record)} confidence lies from "
        f"{span(record, average['lower'], average['upper'], se)}"
        + (", so it could be zero." if could_be_zero else ".")
    ]
    if not curve:
        return said
    lowest, highest = curve[0], curve[-1]
    if len(curve) == 1:
        size = amount(record, lowest["estimate"], lowest["se"])
        return [*said, f"At the {ordinal(lowest['u'])} percentile the effect is {size}."]
    if _is_flat(curve):
        return [*said, "The model gives the same effect at all of these percentiles."]
    se = typical(row["se"] for row in curve)
    return [
        *said,
        f"For {percent(lowest['u'])} of cases the effect is "
        f"{amount(record, lowest['estimate'], se)} or less; for {percent(1 - highest['u'])} it is "
        f"{amount(record, highest['estimate'], se)} or more.",
    ]
