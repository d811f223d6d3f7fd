"""The chart of `spe`: the curve of sorted effects, with its band and the average effect."""

from __future__ import annotations

from sfx_duck.present import wording
from sfx_duck.present.averages import Average
from sfx_duck.present.charts.curve import curve_data, curve_layers
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.variation import noise_remarks
from sfx_duck.tables.findings import Findings


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"curve": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """A curve for each population, in colours or in panels."""
    record = findings.record
    curves = findings.rows_by_population("spe")
    data = {}
    for average in findings.rows("ape"):
        curve = curves[average["population"]]
        data[average["population"]] = curve_data(curve, Average.of(record, average))

    figure = Figure(options, data, can_colour=True)
    figure.remarks += noise_remarks(findings, figure.populations)
    subtitle = (
        f"Effect of {wording.change(record)}{figure.among(record)}, from the lowest to the highest."
    )
    if figure.is_coloured:  # the legend names the populations, so this explains the marks
        subtitle += (
            f" Shading: {wording.confidence(record)} bands. Dashed: the averages, with "
            "their intervals on the right."
        )
    layers = curve_layers(figure, record, f"Effect on {wording.outcome(record)}", "effect")
    return figure.spec(layers, f"Sorted effects of {wording.effect(record)}", subtitle)
