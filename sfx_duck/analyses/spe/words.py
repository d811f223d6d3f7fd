"""The sorted effects in words: the summary, and its section of the report.

A *curve* is one population's rows of the table spe, from the lowest percentile to the highest.
Its average is in a row of the table ape. A curve's range is stated only where it is more than
noise, and as the model's unless the outcomes confirm that effects vary.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.present import wording
from sfx_duck.present.averages import (
    Average,
    has_relative_change,
    lift_sentence,
    precision_of,
    uncertainty,
)
from sfx_duck.present.blocks import Block, Bullets, Heading, Paragraph, TextTable, truncation_note
from sfx_duck.present.claims import Claim, Claims
from sfx_duck.present.curves import curve_table, is_constant
from sfx_duck.present.numbers import (
    ABSENT,
    interval,
    is_finite,
    number,
    ordinal,
    percent,
    typical_se,
)
from sfx_duck.present.report_pieces import GUIDE, Details, Piece, chart_pieces
from sfx_duck.present.wording import amount, bare_amount, span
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
    rows = findings.rows("ape")
    opening = f"{wording.cause(record)} changes {wording.outcome(record)}"
    if len(rows) == 1:
        yield Paragraph(f"{opening} {_size_sentences(findings, rows[0])}")
    else:
        yield Paragraph(f"{opening} by these amounts:")
        yield _overview(findings)
        if len(rows) <= _MAX_IN_SENTENCES:
            yield from _lift_bullets(record, rows)

    curves = {}
    for population, curve in findings.rows_by_population("spe").items():
        if not is_constant(curve):
            curves[population] = curve
    if len(curves) > _MAX_CURVE_TABLES:
        yield Paragraph("Each population's whole curve is in the table spe.")
    else:
        for population, curve in curves.items():
            if len(rows) > 1:
                yield Heading(population, 4)
            yield curve_table(record, curve, "spe", "effect")
    yield from _columns_note([Average.of(record, row) for row in rows])


def _size_sentences(findings: Findings, row: Row) -> str:
    """The only population's average, lift and range, from the word "by" on."""
    record, claims, population = findings.record, Claims.of(findings), row["population"]
    average = Average.of(record, row)
    sentences = [
        f"by {amount(record, average.value, precision_of(record, average))} on average"
        f"{wording.among(record, population)} ({uncertainty(record, average)}).",
        _arms_caveat(findings, row),
        lift_sentence(record, row),
    ]
    if population in claims.ranked:
        sentences.append(_range_sentence(record, findings.rows("spe"), claims.within(population)))
    return " ".join(filter(None, sentences))


def _range_sentence(record: RunRecord, curve: Sequence[Row], claim: Claim) -> str:
    se = typical_se(row["se"] for row in curve)
    subject = "The effect" if claim is Claim.FINDING else "In the model, the effect"
    lowest, highest = curve[0], curve[-1]
    low = f"{amount(record, lowest['estimate'], se)} at the {ordinal(lowest['u'])}"
    high = f"{bare_amount(record, highest['estimate'], se)} at the {ordinal(highest['u'])}"
    if len(curve) == 1:
        return f"{subject} is {low} percentile."
    if _is_flat(curve):
        return f"{subject} is the same at all of these percentiles."
    return f"{subject} runs from {low} percentile to {high}."


def _lift_bullets(record: RunRecord, rows: Sequence[Row]) -> Iterator[Block]:
    """Each population's average against its baseline. The overview has that where they are many."""
    lifts = [lift_sentence(record, row, names_population=True) for row in rows]
    if any(lifts):
        yield Bullets([lift for lift in lifts if lift])


def _columns_note(averages: Sequence[Average]) -> Iterator[Block]:
    """Where to find the printed numbers that are not ape's estimate, lower and upper."""
    columns = []
    if any(average.is_plain for average in averages):
        columns.append("the average is the column plain")
    if any(average.is_robust for average in averages):
        whose = "its" if columns else "the average's"
        columns.append(f"{whose} interval is robust_lower to robust_upper")
    if columns:
        yield Paragraph(f"In the table ape, {', and '.join(columns)}.", "aside")


def _overview(findings: Findings) -> TextTable:
    """Each population's average and, where they are more than noise, the two ends of its curve."""
    record, claims = findings.record, Claims.of(findings)
    curves = findings.rows_by_population("spe")
    rows = findings.rows("ape")
    sizes = findings.population_sizes()
    se = typical_se(precision_of(record, Average.of(record, row)) for row in rows)

    ends = []  # the positions on the curve that get a column
    if claims.ranked:
        last = len(record.percentiles) - 1
        ends = sorted({0, last})
    has_lift = len(rows) > _MAX_IN_SENTENCES and any(
        has_relative_change(record, row) for row in rows
    )
    header = ["population", "rows", "average", "se", f"{wording.confidence(record)} interval"]
    if has_lift:
        header += ["baseline", "change in %"]
    header += [f"{ordinal(record.percentiles[end])} percentile" for end in ends]

    lines = []
    for row in rows[:_MAX_OVERVIEW_ROWS]:
        population, average = row["population"], Average.of(record, row)
        cells = [
            population,
            f"{sizes[population]:,}",
            bare_amount(record, average.value, se),
            bare_amount(record, average.se, se),
            wording.bare_interval(record, average.lower, average.upper, se),
        ]
        if has_lift:
            cells += [bare_amount(record, row["baseline"], se), _relative_cell(row)]
        for end in ends:
            if population in claims.ranked:
                cells.append(bare_amount(record, curves[population][end]["estimate"], se))
            else:
                cells.append(ABSENT)
        lines.append(cells)

    caption = truncation_note(len(lines), len(rows), "populations", "ape")
    caption += wording.unit_note(record)
    if any(claims.within(population) is not Claim.FINDING for population in claims.ranked):
        caption += "The percentiles are the model's."
    return TextTable(header, lines, caption)


def _relative_cell(row: Row) -> str:
    """The relative change and its interval, in percent: "50 [30, 70]"."""
    if not is_finite(row["relative"]):
        return ABSENT
    lower, upper = 100 * row["relative_lower"], 100 * row["relative_upper"]
    width = upper - lower
    return f"{number(100 * row['relative'], width)} {interval(lower, upper, width)}"


def report_section(findings: Findings) -> Iterator[Piece]:
    """The chart, how to read it, and what it says of each population."""
    yield Heading("How much the effect varies", 2)
    yield Paragraph(
        "An average can hide large differences. The curve lines up all "
        f"{wording.noun(findings.record)} by the effect that the model gives them, from the "
        "lowest, on the left, to the highest. A flat curve means the same effect for all, but "
        "noise alone gives it some slope. The dashed line is the average. If the model is right, "
        "the shaded band holds the whole true curve with "
        f"{wording.confidence(findings.record)} confidence.",
        GUIDE,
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


def _population_sentences(findings: Findings, row: Row) -> list[str]:
    record, claims, population = findings.record, Claims.of(findings), row["population"]
    sentences = [_average_sentence(findings, row)]
    if population in claims.ranked:
        tails = _tails_sentence(record, findings.rows_by_population("spe")[population])
        if claims.within(population) is Claim.FINDING:
            sentences.append(wording.capitalised(tails))
        else:
            sentences.append(f"In the model, {tails}")
    return sentences


def _average_sentence(findings: Findings, row: Row) -> str:
    record = findings.record
    average = Average.of(record, row)
    precision = precision_of(record, average)
    ending = (
        ", so it could be zero." if average.could_be_zero else f". {_arms_caveat(findings, row)}"
    )
    return (
        f"The average is {amount(record, average.value, precision)}, and with "
        f"{wording.confidence(record)} confidence lies from "
        f"{span(record, average.lower, average.upper, precision)}{ending}"
    ).rstrip()


def _arms_caveat(findings: Findings, row: Row) -> str:
    """For an interval that excludes zero, although the average is not clear among several arms."""
    record = findings.record
    if record.comparison_count == 1 or Average.of(record, row).could_be_zero:
        return ""
    if Claims.of(findings).average_is_clear(row):
        return ""
    return f"Among {record.comparison_count} comparisons, chance could still explain that."


def _tails_sentence(record: RunRecord, curve: Sequence[Row]) -> str:
    lowest, highest = curve[0], curve[-1]
    if len(curve) == 1:
        size = amount(record, lowest["estimate"], lowest["se"])
        return f"at the {ordinal(lowest['u'])} percentile the effect is {size}."
    if _is_flat(curve):
        return "the effect is the same at all of these percentiles."
    se = typical_se(row["se"] for row in curve)
    return (
        f"for {percent(lowest['u'])} of {wording.noun(record)} the effect is "
        f"{amount(record, lowest['estimate'], se)} or less; for {percent(1 - highest['u'])} it is "
        f"{amount(record, highest['estimate'], se)} or more."
    )


def _is_flat(curve: Sequence[Row]) -> bool:
    return curve[0]["estimate"] == curve[-1]["estimate"]
