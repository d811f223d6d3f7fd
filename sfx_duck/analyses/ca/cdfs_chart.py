"""One variable's distribution among the most and the least affected."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec, field, layer
from sfx_duck.present.numbers import is_finite, percent
from sfx_duck.present.sides import sides_of
from sfx_duck.present.variation import doubts
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings

_MOST_STEPS = 500
_SMALLEST_STEP = 0.002
_HEIGHTS = ("cdf", "lower", "upper")
_DOTTED_UP_TO = 12


def cdf_variables(findings: Findings) -> list[str]:
    return findings.tables["ca_dist"]["variable"].unique().to_pylist()


def cdfs_spec(findings: Findings, options: ChartOptions) -> Spec:
    import pyarrow.compute as pc

    record, variable = findings.record, _variable(findings, options)
    table = findings.tables["ca_dist"]
    rows = table.filter(pc.field("variable") == variable).to_pylist()
    populations, sides = wording.grouped(rows, "population"), sides_of(findings)
    known = {
        name: [
            {"group": sides.labels[side], **step}
            for side, steps in wording.grouped(own, "affected").items()
            for step in _steps(steps)
        ]
        for name, own in populations.items()
    }
    figure = Figure(options, known, can_colour=False)
    figure.remarks += doubts(findings, figure.populations)
    if len(figure.rows) < sum(len(populations[name]) for name in figure.populations):
        figure.remarks.append(f"Steps lower than {percent(_SMALLEST_STEP)} are drawn merged.")
    whose = figure.whose(record)
    about = (
        f"The {percent(record.tail_share)} with the highest and the lowest effects of "
        f"{wording.effect(record)}{whose}. Shading: {wording.confidence(record)} "
        f"{wording.band_of(rows[0], 'uniform_')[:-1]} bands."
    )
    title = f"Distribution of {variable}: {sides.most} against {sides.least}"
    return figure.spec(_layers(figure, variable, sides.labels), title, about)


def _variable(findings: Findings, options: ChartOptions) -> str:
    variables = cdf_variables(findings)
    if len(options.columns) > 1:
        raise OptionError(
            f"This chart draws one variable at a time, not {listing(options.columns)}."
        )
    name = next(iter([*options.columns, *variables]), "")
    if variables and name not in variables:
        raise OptionError(f"{name!r} is not among the variables. {suggestion(name, variables)}")
    return name


def _steps(rows: Sequence[Row]) -> list[Spec]:
    band = wording.band_of(rows[0], "")
    kept = rows = [{**r, "lower": r[f"{band}lower"], "upper": r[f"{band}upper"]} for r in rows]
    if len(rows) > _MOST_STEPS:
        kept = [rows[0]]
        for row in rows[1:-1]:
            if any(row[name] - kept[-1][name] >= _SMALLEST_STEP for name in _HEIGHTS):
                kept.append(row)
        kept.append(rows[-1])
    return [
        {"value": row["value"]} | {name: parts.rounded(row[name]) for name in _HEIGHTS}
        for row in kept
        if is_finite(row["value"])
    ]


def _layers(figure: Figure, variable: str, groups: Mapping[str, str]) -> list[Spec]:
    options = figure.options
    x = field(
        "value",
        scale=parts.scale(options.limits("x"), zero=False, nice=False, padding=8),
        axis=parts.number_axis(options.x_title, variable, figure.values("value"), figure.width),
    )
    y = field(
        "cdf",
        scale=parts.scale(options.limits("y") or [0, 1]),
        axis=parts.axis(options.y_title, "Share at or below this value", format="~%", tickCount=5),
    )
    key = parts.legend(symbolType="stroke", symbolSize=500, symbolStrokeWidth=2, symbolOpacity=1)

    def by_group(*looks: object) -> Spec:
        return parts.keyed("group", dict(zip(groups.values(), looks, strict=True)), key)

    colours = (parts.VERMILION, parts.BLUE)
    band = {"x": x, "y": y | {"field": "lower"}, "y2": {"field": "upper"}}
    line = {"color": by_group(*colours), "strokeDash": by_group([1, 0], [5, 2])}
    fill = {"color": by_group(*colours)}
    tooltip = figure.tooltip(
        ("group", "Group"),
        ("value", "Value", ",.6~g"),
        ("cdf", "Share at or below", ".1%"),
        ("lower", "Lower edge", ".1%"),
        ("upper", "Upper edge", ".1%"),
    )
    is_sparse = len(set(figure.values("value"))) <= _DOTTED_UP_TO
    dots: Spec = {"opacity": 1, "size": 30} if is_sparse else {"opacity": 0, "size": 150}
    return [
        layer("area", band | fill, interpolate="step-after", opacity=0.2, aria=False),
        layer("line", {"x": x, "y": y} | line, interpolate="step-after", strokeWidth=2),
        layer("circle", {"x": x, "y": y, "tooltip": tooltip} | fill, aria=False, **dots),
    ]
