"""Summaries of the sorted effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Heading, Paragraph, TextTable, shown_of
from sfx_duck.present.numbers import number, ordinal, percent, typical
from sfx_duck.present.variation import varying
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_PERCENTILES = 11
_OVERVIEW_ROWS = 20
_CURVES_IN_FULL = 3


def spe_blocks(findings: Findings) -> Iterator[Block]:
    record, curves = findings.record, wording.by_population(findings, "spe")
    averages = wording.rows_of(findings, "ape")
    changes = f"{wording.cause(record)} changes {wording.outcome(record)}"
    if len(averages) == 1:
        (average,) = averages
        curve = curves[average["population"]]
        yield Paragraph(
            f"{changes} by {number(average['estimate'], average['se'])} on average"
            f"{wording.among(record, average['population'])} "
            f"({uncertainty(record, average['se'], average['lower'], average['upper'])})."
            + (_spread(curve) if varying(findings) else "")
        )
        yield curve_table(record, curve, "spe")
        return
    yield Paragraph(f"{changes} by these amounts:")
    yield overview(findings)
    if len(curves) > _CURVES_IN_FULL:
        yield Paragraph("Each population's whole curve is in the table spe.")
        return
    for population, curve in curves.items():
        yield Heading(population, 4)
        yield curve_table(record, curve, "spe")


def overview(findings: Findings) -> TextTable:
    """Each population's average and, where effects vary, the two ends of its curve."""
    clear = varying(findings)
    curves, averages = wording.by_population(findings, "spe"), wording.rows_of(findings, "ape")
    sizes = {row["population"]: row["rows"] for row in wording.rows_of(findings, "populations")}
    us, se = findings.record.us or (), typical(row["se"] for row in averages)
    ends = [0, -1][: len(us) * bool(clear)]
    rows = [
        [
            row["population"],
            f"{sizes[row['population']]:,}",
            number(row["estimate"], se),
            number(row["se"], se),
            _interval(row["lower"], row["upper"], se),
            *(
                number(curves[name][end]["estimate"] if name in clear else None, se)
                for name in [row["population"]]
                for end in ends
            ),
        ]
        for row in averages[:_OVERVIEW_ROWS]
    ]
    header = [
        "population",
        "rows",
        "average",
        "se",
        f"{wording.confidence(findings.record)} interval",
    ]
    header += [f"{ordinal(us[end])} percentile" for end in ends]
    return TextTable(header, rows, shown_of(len(rows), len(averages), "populations", "ape"))


def uncertainty(record: RunRecord, se: float, lower: float, upper: float) -> str:
    ends = f"{number(lower, se)} to {number(upper, se)}"
    return f"se {number(se, se)}; {wording.confidence(record)} interval {ends}"


def _interval(lower: float, upper: float, se: float | None) -> str:
    return f"[{number(lower, se)}, {number(upper, se)}]"


def _spread(curve: Sequence[Row]) -> str:
    se = typical(row["se"] for row in curve)
    low, high = (
        f"{number(row['estimate'], se)} at the {ordinal(row['u'])}" for row in (curve[0], curve[-1])
    )
    if len(curve) == 1:
        return f" It is {low} percentile."
    if curve[0]["estimate"] == curve[-1]["estimate"]:
        return " It is the same at all of these percentiles."
    return f" The effect runs from {low} percentile to {high}."


def curve_table(
    record: RunRecord, curve: Sequence[Row], table: str, noun: str = "effect"
) -> TextTable:
    shown, level = _landmarks(curve), wording.confidence(record)
    se = typical(row["se"] for row in shown)
    band = wording.band_of(curve[0], "uniform_")
    header = ["percentile", noun, "se", f"{level} {band[:-1]} band"]
    rows = [
        [
            percent(row["u"]),
            number(row["estimate"], se),
            number(row["se"], se),
            _interval(row[f"{band}lower"], row[f"{band}upper"], se),
        ]
        for row in shown
    ]
    caption = shown_of(len(shown), len(curve), "percentiles", table)
    if band == "robust_":
        caption += (
            f"The band holds the whole true curve with {level} confidence. "
            f"The paper's bands are in the table {table}."
        )
    return TextTable(header, rows, caption, labels=0)


def _landmarks(curve: Sequence[Row]) -> list[Row]:
    """Both ends, and the percentiles nearest to even steps between them."""
    if len(curve) <= _PERCENTILES + 2:
        return list(curve)
    low, high = curve[0]["u"], curve[-1]["u"]
    start, stop = (0, 1) if high - low > 0.7 else (low, high)
    targets = [start + (stop - start) * k / (_PERCENTILES - 1) for k in range(_PERCENTILES)]
    places = {min(range(len(curve)), key=lambda at: abs(curve[at]["u"] - u)) for u in targets}
    return [curve[at] for at in sorted(places)]
