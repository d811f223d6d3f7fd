"""The chart of one variable's distribution function (CDF) among the most and the least affected."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.analyses.ca.tables import PAPERS_CDF_BAND
from sfx_duck.errors import OptionError, listing
from sfx_duck.present import wording
from sfx_duck.present.bands import Band, band_to_show
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec, field, layer, number_tip, text_tip
from sfx_duck.present.charts.titles import compared_effect
from sfx_duck.present.groups import GroupNames, group_names
from sfx_duck.present.numbers import is_finite, percent
from sfx_duck.present.variation import noise_remarks
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row, group_by

_MAX_STEPS = 500  # in a CDF with more, small steps are merged to keep the spec small
_SMALLEST_STEP = 0.002  # less than a pixel
_MAX_DOTS = 12  # a variable with more values is drawn as plain lines


def cdf_variables(findings: Findings) -> list[str]:
    """The names of the variables in the table ca_dist."""
    return findings.tables["ca_dist"]["variable"].unique().to_pylist()


def cdfs_spec(findings: Findings, options: ChartOptions) -> Spec:
    """Two step functions with their bands, for the variable that was named or else the first."""
    import pyarrow.compute as pc

    record = findings.record
    names = group_names(findings)
    variable = _chosen_variable(findings, options)
    rows = findings.tables["ca_dist"].filter(pc.field("variable") == variable).to_pylist()
    populations = group_by(rows, "population")
    data = {label: _population_data(populations[label], names) for label in populations}

    figure = Figure(record, options, data, can_colour=False)
    figure.remarks += noise_remarks(findings, figure.populations)
    all_steps = sum(len(populations[label]) for label in figure.populations)
    if len(figure.rows) < all_steps:
        figure.remarks.append(f"Steps lower than {percent(_SMALLEST_STEP)} are drawn merged.")

    title = f"Distribution of {variable}: {names.most} against {names.least}"
    subtitle = (
        f"The {percent(record.tail_share)} with the highest and the lowest effects of "
        f"{compared_effect(record)}{figure.among()}. Shading: {wording.confidence(record)} "
        f"{band_to_show(rows[0], PAPERS_CDF_BAND).name} bands."
    )
    return figure.spec(_layers(figure, variable, names), title, subtitle)


def _chosen_variable(findings: Findings, options: ChartOptions) -> str:
    if len(options.columns) > 1:
        raise OptionError(
            f"This chart draws one variable at a time, not {listing(options.columns)}."
        )
    variables = cdf_variables(findings)
    if not variables:
        return ""  # the figure then says that there is nothing to draw
    return (options.chosen_variables(findings.record, variables) or variables)[0]


def _population_data(rows: Sequence[Row], names: GroupNames) -> list[Spec]:
    """The chart's rows for both groups of one population."""
    data = []
    for side, cdf in group_by(rows, "affected").items():
        band = band_to_show(cdf[0], PAPERS_CDF_BAND)
        for row in _without_small_steps(cdf, band):
            if is_finite(row["value"]):
                step = {
                    "group": names.labels[side],
                    "value": row["value"],
                    "cdf": parts.rounded(row["cdf"]),
                    "lower": parts.rounded(row[band.lower]),
                    "upper": parts.rounded(row[band.upper]),
                }
                data.append(step)
    return data


def _without_small_steps(cdf: Sequence[Row], band: Band) -> Sequence[Row]:
    """Of a long CDF: both ends, and each row where it or an edge of its band has visibly risen."""
    if len(cdf) <= _MAX_STEPS:
        return cdf
    heights = ("cdf", band.lower, band.upper)
    kept = [cdf[0]]
    for row in cdf[1:-1]:
        if any(row[name] - kept[-1][name] >= _SMALLEST_STEP for name in heights):
            kept.append(row)
    return [*kept, cdf[-1]]


def _layers(figure: Figure, variable: str, names: GroupNames) -> list[Spec]:
    options = figure.options
    values = figure.values("value")
    x = field(
        "value",
        scale=parts.scale(options.limits("x"), zero=False, nice=False, padding=8),
        axis=parts.number_axis(options.x_title, variable, values, figure.width),
    )
    y = field(
        "cdf",
        scale=parts.scale(options.limits("y") or [0, 1]),
        axis=parts.axis(options.y_title, "Share at or below this value", format="~%", tickCount=5),
    )
    most, least = names.labels["most"], names.labels["least"]
    legend = parts.legend(symbolType="stroke", symbolSize=500, symbolStrokeWidth=2, symbolOpacity=1)
    colour = parts.styled_field("group", {most: parts.VERMILION, least: parts.BLUE}, legend)
    dash = parts.styled_field("group", {most: parts.SOLID, least: [5, 2]}, legend)
    tooltip = figure.tooltip(
        text_tip("group", "Group"),
        number_tip("value", "Value", ",.6~g"),
        number_tip("cdf", "Share at or below", ".1%"),
        number_tip("lower", "Lower edge", ".1%"),
        number_tip("upper", "Upper edge", ".1%"),
    )

    band = {"x": x, **parts.y_range(y), "color": colour}
    line = {"x": x, "y": y, "color": colour, "strokeDash": dash}
    dots = {"x": x, "y": y, "tooltip": tooltip, "color": colour}
    if len(set(values)) <= _MAX_DOTS:
        dots_layer = layer("circle", dots, aria=False, opacity=1, size=30)
    else:  # invisible, and large enough to point at for the tooltip
        dots_layer = layer("circle", dots, aria=False, opacity=0, size=150)
    return [
        layer("area", band, interpolate="step-after", opacity=0.2, aria=False),
        layer("line", line, interpolate="step-after", strokeWidth=2),
        dots_layer,
    ]
