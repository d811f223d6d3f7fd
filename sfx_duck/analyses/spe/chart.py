"""The chart of `spe`: the curve of sorted effects, with its band and the average effect."""

from __future__ import annotations

from dataclasses import replace

from sfx_duck.present import wording
from sfx_duck.present.averages import Average
from sfx_duck.present.charts.curve import curve_data, curve_layers
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.titles import compared_effect
from sfx_duck.present.variation import noise_remarks
from sfx_duck.tables.findings import Findings


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"curve": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """A curve for each population and comparison, in colours or in panels."""
    record = findings.record
    if record.has_several_comparisons:
        figure, among = _figure_of_comparisons(findings, options)
    else:
        figure = Figure(record, options, _curves(findings), can_colour=True)
        figure.remarks += noise_remarks(findings, figure.populations)
        among = figure.among()

    subtitle = f"Effect of {compared_effect(record)}{among}, from the lowest to the highest."
    if figure.is_coloured:  # the legend names the curves, so this explains the marks
        subtitle += (
            f" Shading: {wording.confidence(record)} bands. Dashed: the averages, with "
            "their intervals on the right."
        )
    layers = curve_layers(figure, wording.axis_title(record), "effect")
    return figure.spec(layers, f"Sorted effects of {wording.effect(record)}", subtitle)


def _curves(findings: Findings) -> dict[str, list[Spec]]:
    """The chart's rows for each population of one comparison."""
    curves = findings.rows_by_population("spe")
    data = {}
    for average in findings.rows("ape"):
        curve = curves[average["population"]]
        data[average["population"]] = curve_data(curve, Average.of(findings.record, average))
    return data


def _figure_of_comparisons(findings: Findings, options: ChartOptions) -> tuple[Figure, str]:
    """A figure whose series are the comparisons in each population, and words for a lone one."""
    record, comparisons = findings.record, findings.by_comparison()
    no_rows = dict.fromkeys(findings.rows_by_population("ape"), ())
    chosen = Figure(record, replace(options, facet=None), no_rows, can_colour=True)
    curves = {str(one.record.comparison): _curves(one) for one in comparisons}
    data = {}
    for population in chosen.populations:
        for comparison, by_population in curves.items():
            label = comparison if len(chosen.populations) == 1 else f"{comparison}, {population}"
            if population in by_population:
                data[label] = by_population[population]

    figure = Figure(record, replace(options, population=None), data, True, series="comparison")
    figure.remarks += chosen.remarks
    doubted: dict[str, list[str]] = {}
    for one in comparisons:
        for remark in noise_remarks(one, chosen.populations):
            doubted.setdefault(remark, []).append(str(one.record.comparison))
    for remark, labels in doubted.items():
        which = "" if len(labels) == len(comparisons) else f" ({wording.joined(labels, 3)})"
        figure.remarks.append(f"{remark.removesuffix('.')}{which}.")
    return figure, chosen.among()
