"""The chart of `contrast`: one population's curve of sorted effects minus another's."""

from __future__ import annotations

from sfx_duck.analyses.contrast.tables import Difference
from sfx_duck.analyses.contrast.words import caveat_on
from sfx_duck.present.charts.curve import curve_data, curve_layers
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.titles import compared_effect
from sfx_duck.present.charts.units import unit_of
from sfx_duck.tables.findings import Findings


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"contrast": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """The difference of the curves with its band, and the difference of the averages."""
    record = findings.record
    difference = Difference.of(findings)
    data = curve_data(difference.curve, difference.average)
    figure = Figure(record, options, {difference.first: data}, can_colour=False)
    figure.unit = unit_of(record, is_gap=True)
    caveat = caveat_on(findings, difference)
    if caveat:
        figure.remarks.append(caveat)

    title = f"Sorted effects: {difference.first} minus {difference.second}"
    subtitle = (
        f"Effect of {compared_effect(record)}. "
        "Where the band leaves zero, the model's curves differ."
    )
    layers = curve_layers(figure, "Difference between the effects", "difference")
    return figure.spec(layers, title, subtitle)
