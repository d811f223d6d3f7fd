"""Contrast: are the effects larger in one population than in another?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sfx_duck.analyses.analysis import Analysis
from sfx_duck.analyses.contrast.options import ContrastOptions
from sfx_duck.analyses.spe.chart import curve_layers, curve_rows
from sfx_duck.analyses.spe.words import curve_table, uncertainty
from sfx_duck.options import kinds
from sfx_duck.options.option import REQUIRED, Option
from sfx_duck.options.shared import US
from sfx_duck.present import wording
from sfx_duck.present.blocks import Block, Heading, Paragraph
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.numbers import number, p_equals
from sfx_duck.present.report_pieces import Details, Piece, charts
from sfx_duck.present.wording import Row, amount
from sfx_duck.tables.definitions import (
    BANDS,
    IMPUTED,
    POPULATION,
    ROBUST_BAND,
    SE,
    Table,
    numbers,
    texts,
)
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    pass

_GUIDE = """
Both curves come from one model and one set of draws, so their errors partly cancel: judge a
difference by the table `spe_contrast`, and not by whether two bands overlap.

    sfx.fit("y ~ d * (age + region)", "people.parquet", var="d", by="region").contrast("N", "S")
"""
_LABEL = kinds.Kind(None, "text")
_OPTIONS = (
    Option("a", REQUIRED, _LABEL, "A population, by its label or, under by, its value."),
    Option("b", REQUIRED, _LABEL, "The population to subtract."),
    US,
)
_TABLES = {
    "spe_contrast": Table(
        "One population's sorted and average effects, minus another's.",
        POPULATION
        | texts(
            minus_population="The population that is subtracted.",
            quantity="'spe' for a percentile, 'ape' for the average.",
        )
        | numbers(u="The percentile; NULL for the average.", estimate="The difference.")
        | SE
        | BANDS
        | numbers(
            p_pointwise="Two-sided p-value of this difference alone.",
            p_joint="Tests equal averages, or equal curves; there, rely on the robust band.",
        )
        | ROBUST_BAND
        | IMPUTED,
    ),
}


def _summary(findings: Findings) -> Iterator[Block]:
    record = findings.record
    curve, average = _parts(findings)
    first, second = record.of_analysis["contrast"]
    ends = average["pointwise_lower"], average["pointwise_upper"]
    if all(row["se"] == 0 == row["estimate"] for row in [*curve, average]):
        yield Paragraph(
            f"The effects of {wording.change(record)} are equal in {first} and {second}."
        )
        return
    yield Paragraph(
        f"The average effect of {wording.change(record)} in {first}, minus that in {second}, is "
        f"{number(average['estimate'], average['se'])} "
        f"({uncertainty(record, average['se'], *ends)}{_test(average)}). " + _whole_curves(curve)
    )
    yield curve_table(record, curve, "spe_contrast", "difference")


def _test(average: Row) -> str:
    return "" if average["p_joint"] is None else f"; {p_equals(average['p_joint'])}"


def _whole_curves(curve: list[Row]) -> str:
    band = wording.band_of(curve[0], "uniform_")
    if any(row[f"{band}lower"] > 0 or row[f"{band}upper"] < 0 for row in curve):
        return "The two curves differ: the band of their difference leaves zero."
    return "The two curves cannot be told apart: zero lies within the band of their difference."


def _parts(findings: Findings) -> tuple[list[Row], Row]:
    """The difference of the curves, and of the averages."""
    parts = wording.grouped(wording.rows_of(findings, "spe_contrast"), "quantity")
    return parts["spe"], parts["ape"][0]


def _chart(findings: Findings, options: ChartOptions) -> Spec:
    record, (curve, average) = findings.record, _parts(findings)
    first, second = record.of_analysis["contrast"]
    rows = curve_rows(curve, average, "pointwise_lower", "pointwise_upper")
    figure = Figure(options, {first: rows}, can_colour=False)
    about = (
        f"Effect of {wording.change(record)} on {wording.outcome(record)}. "
        "Where the band leaves zero, the curves differ."
    )
    layers = curve_layers(figure, record, "Difference between the effects", "difference")
    return figure.spec(layers, f"Sorted effects: {first} minus {second}", about)


def _average_gap(findings: Findings) -> str:
    record, (_, average) = findings.record, _parts(findings)
    first, second = record.of_analysis["contrast"]
    could_be_zero = average["pointwise_lower"] <= 0 <= average["pointwise_upper"]
    verdict = "is no more than" if could_be_zero else "is more than"
    return (
        f"The average effect of {wording.effect(record)} is "
        f"{amount(record, abs(average['estimate']), average['se'])} "
        f"{'lower' if average['estimate'] < 0 else 'higher'} in {first} than in {second}, "
        f"which {verdict} chance would explain."
    )


def _section(findings: Findings) -> Iterator[Piece]:
    record, (curve, _) = findings.record, _parts(findings)
    first, second = record.of_analysis["contrast"]
    yield Heading(f"{first} compared with {second}", 2)
    yield Paragraph(
        f"{_average_gap(findings)} {_whole_curves(curve)} "
        "The chart subtracts one curve from the other: above zero, the effect is higher in "
        f"{first}."
    )
    yield from charts(findings)
    yield Details(list(_summary(findings)))


ANALYSIS = Analysis(
    name="contrast",
    purpose="Population a's curve and average minus population b's.",
    guide=_GUIDE,
    options=_OPTIONS,
    options_type=ContrastOptions,
    tables=_TABLES,
    macros={"sfx_contrast": ("spe_contrast",)},
    statistics="sfx_duck.analyses.contrast.statistics",
    title="Contrast of the effects of {}",
    summary=_summary,
    chart=_chart,
    default_charts=lambda _: {"contrast": ChartOptions()},
    headline=_average_gap,
    section=_section,
    recorded={"contrast": ("VARCHAR[]", "The first population minus the second.")},
    flag_of="spe",
)
