"""The sorted effects in words: the summary, and the report's headline and section.

A *curve* is one population's rows of the table spe, from the lowest percentile to the highest.
An *average* is its row of the table ape. A curve's range is stated only where effects clearly vary.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph, TextTable, truncation_note
from sfx_duck.present.curves import curve_table
from sfx_duck.present.numbers import ABSENT, interval, number, ordinal, percent, typical_se
from sfx_duck.present.report_pieces import Details, Piece, chart_pieces
from sfx_duck.present.variation import varying_populations
from sfx_duck.present.wording import amount, span
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row
from sfx_duck.tables.run_record import RunRecord

# How many populations get...
_MAX_OVERVIEW_ROWS = 20  # a row of the overview
_MAX_CURVE_TABLES = 3  # a table of their curve
_MAX_IN_SENTENCES = 4  # sentences in the report


def summary(findings: Findings) -> Iterator[Block]:
    """The average effect and a table of the curve, for each population."""
    record = findings.record
    curves = findings.rows_by_population("spe")
    averages = findings.rows("ape")
    opening = f"{wording.cause(record)} changes {wording.outcome(record)}"

    if len(averages) == 1:
        average = averages[0]
        curve = curves[average["population"]]
        uncertainty = wording.uncertainty(record, average["se"], average["lower"], average["upper"])
        sentences = (
            f"{opening} by {number(average['estimate'], average['se'])} on average"
            f"{wording.among(record, average['population'])} ({uncertainty})."
        )
        if varying_populations(findings):
            sentences += f" {_range_sentence(curve)}"
        yield Paragraph(sentences)
        yield curve_table(record, curve, "spe", "effect")
        return

    yield Paragraph(f"{opening} by these amounts:")
    yield _overview(findings)
    if len(curves) > _MAX_CURVE_TABLES:
        yield Paragraph("Each population's whole curve is in the table spe.")
        return
    for population, curve in curves.items():
        yield Heading(population, 4)
        yield curve_table(record, curve, "spe", "effect")


def _range_sentence(curve: Sequence[Row]) -> str:
    se = typical_se(row["se"] for row in curve)
    lowest, highest = curve[0], curve[-1]
    low = f"{number(lowest['estimate'], se)} at the {ordinal(lowest['u'])}"
    high = f"{number(highest['estimate'], se)} at the {ordinal(highest['u'])}"
    if len(curve) == 1:
        return f"It is {low} percentile."
    if _is_flat(curve):
        return "It is the same at all of these percentiles."
    return f"The effect runs from {low} percentile to {high}."


def _overview(findings: Findings) -> TextTable:
    """Each population's average and, where effects vary, the two ends of its curve."""
    record = findings.record
    curves = findings.rows_by_population("spe")
    averages = findings.rows("ape")
    sizes = findings.population_sizes()
    varying = varying_populations(findings)
    se = typical_se(row["se"] for row in averages)

    ends = []  # the positions on the curve that get a column
    if varying:
        last = len(record.percentiles) - 1
        ends = sorted({0, last})
    header = ["population", "rows", "average", "se", f"{wording.confidence(record)} interval"]
    header += [f"{ordinal(record.percentiles[end])} percentile" for end in ends]

    lines = []
    for average in averages[:_MAX_OVERVIEW_ROWS]:
        population = average["population"]
        cells = [
            population,
            f"{sizes[population]:,}",
            number(average["estimate"], se),
            number(average["se"], se),
            interval(average["lower"], average["upper"], se),
        ]
        for end in ends:
            if population in varying:
                cells.append(number(curves[population][end]["estimate"], se))
            else:
                cells.append(ABSENT)
        lines.append(cells)
    caption = truncation_note(len(lines), len(averages), "populations", "ape")
    return TextTable(header, lines, caption)


def headline(findings: Findings) -> str:
    """The average effect and its range; or, of several populations, the two extreme averages."""
    record = findings.record
    subject = wording.headline_subject(record)
    averages = sorted(findings.rows("ape"), key=lambda row: row["estimate"])
    if len(averages) > 1:
        lowest, highest = averages[0], averages[-1]
        return (
            f"{subject} changes {wording.outcome(record)} on average by between "
            f"{amount(record, lowest['estimate'], lowest['se'])} (in {lowest['population']}) and "
            f"{amount(record, highest['estimate'], highest['se'])} (in {highest['population']})."
        )

    average = averages[0]
    curve = findings.rows("spe")
    verb = "lowers" if average["estimate"] < 0 else "raises"
    size = amount(record, abs(average["estimate"]), average["se"])
    text = (
        f"{subject} {verb} {wording.outcome(record)} by {size} on average"
        f"{wording.among(record, average['population'])}"
    )
    if varying_populations(findings) and not _is_flat(curve):
        share_between = percent(curve[-1]["u"] - curve[0]["u"])
        ends = span(record, curve[0]["estimate"], curve[-1]["estimate"], average["se"])
        text += f"; for {share_between} of cases the effect lies from {ends}"
    if _could_be_zero(average):
        return f"{text}. The average could be zero."
    return f"{text}."


def report_section(findings: Findings) -> Iterator[Piece]:
    """The chart, how to read it, and what it says of each population."""
    yield Heading("How much the effect varies", 2)
    yield Paragraph(
        "An average can hide large differences. The model gives every case its own effect, and "
        "the curve lines them up from the lowest, on the left, to the highest. A flat curve means "
        "the same effect for all, but noise alone gives it some slope. The dashed line is the "
        "average. The shaded band holds the whole true curve with "
        f"{wording.confidence(findings.record)} confidence."
    )
    yield from chart_pieces(findings)

    averages = findings.rows("ape")
    if len(averages) == 1:
        yield Bullets(_population_sentences(findings, averages[0]))
    elif len(averages) <= _MAX_IN_SENTENCES:
        bullets = []
        for average in averages:
            sentences = " ".join(_population_sentences(findings, average))
            bullets.append(f"{average['population']}: {sentences}")
        yield Bullets(bullets)
    else:
        yield _overview(findings)
    yield Details(list(summary(findings)))


def _population_sentences(findings: Findings, average: Row) -> list[str]:
    sentences = [_average_sentence(findings.record, average)]
    if average["population"] in varying_populations(findings):
        curve = findings.rows_by_population("spe")[average["population"]]
        sentences.append(_tails_sentence(findings.record, curve))
    return sentences


def _average_sentence(record: RunRecord, average: Row) -> str:
    se = average["se"]
    ending = ", so it could be zero." if _could_be_zero(average) else "."
    return (
        f"The average is {amount(record, average['estimate'], se)}, and with "
        f"{wording.confidence(record)} confidence lies from "
        f"{span(record, average['lower'], average['upper'], se)}{ending}"
    )


def _tails_sentence(record: RunRecord, curve: Sequence[Row]) -> str:
    lowest, highest = curve[0], curve[-1]
    if len(curve) == 1:
        size = amount(record, lowest["estimate"], lowest["se"])
        return f"At the {ordinal(lowest['u'])} percentile the effect is {size}."
    if _is_flat(curve):
        return "The model gives the same effect at all of these percentiles."
    se = typical_se(row["se"] for row in curve)
    return (
        f"For {percent(lowest['u'])} of cases the effect is "
        f"{amount(record, lowest['estimate'], se)} or less; for {percent(1 - highest['u'])} it is "
        f"{amount(record, highest['estimate'], se)} or more."
    )


def _is_flat(curve: Sequence[Row]) -> bool:
    return curve[0]["estimate"] == curve[-1]["estimate"]


def _could_be_zero(average: Row) -> bool:
    return average["lower"] <= 0 <= average["upper"]
