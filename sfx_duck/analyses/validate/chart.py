"""The two charts of `validate`.

"tiers" puts the real effect beside the predicted one, in each tier of the held-out ranking.
"gain" shows how far the effect exceeds the average when only the top of the ranking is treated.
"""

from __future__ import annotations

from sfx_duck.errors import OptionError, listing
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import BLUE, VERMILION, Spec, field, layer, number_tip
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_REAL = "Real effect, with its interval"
_PREDICTED = "Predicted effect"
_DRAWN_COLUMNS = ("tier", "share", "predicted", "estimate", "gain", "se", "lower", "upper")


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"tiers": ChartOptions(columns=("tiers",)), "gain": ChartOptions(columns=("gain",))}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """The chart that the user named: by default, "tiers"."""
    record = findings.record
    if options.columns in ((), ("tiers",)):
        title = "Does the ranking hold up?"
        figure = _figure(findings, "validation_groups", options)
        layers = _tier_layers(figure, f"Effect on {wording.outcome(record)}")
    elif options.columns == ("gain",):
        title = "The gain from targeting"
        figure = _figure(findings, "targeting", options)
        layers = _gain_layers(figure)
    else:
        raise OptionError(f"validate draws 'tiers' or 'gain', not {listing(options.columns)}.")

    subtitle = (
        f"Effect of {wording.effect(record)}{figure.among(record)}, on outcomes that the ranking "
        f"had not seen, with {wording.confidence(record)} intervals."
    )
    return figure.spec([*layers, parts.zero_line("y")], title, subtitle)


def _figure(findings: Findings, table: str, options: ChartOptions) -> Figure:
    """A figure of the table's rows, without the populations that have no intervals."""
    data = {}
    for population, rows in findings.rows_by_population(table).items():
        if any(row["lower"] is not None for row in rows):
            data[population] = [_numbers(row) for row in rows]
    return Figure(options, data, can_colour=False)


def _numbers(row: Row) -> Spec:
    return {name: parts.rounded(row[name]) for name in _DRAWN_COLUMNS if name in row}


def _y_encoding(figure: Figure, name: str, title: str) -> Spec:
    limits = figure.options.limits("y")
    values = limits or figure.values("lower", "upper")
    axis = parts.number_axis(figure.options.y_title, title, values, figure.height * 3 // 2)
    return field(name, scale=parts.scale(limits, zero=True), axis=axis)


def _tier_layers(figure: Figure, y_title: str) -> list[Spec]:
    y = _y_encoding(figure, "estimate", y_title)
    figure.options.refuse_limits("x")
    x_title = "Tier, from the lowest predicted effects to the highest"
    x = field("tier", "ordinal", axis=parts.axis(figure.options.x_title, x_title, labelAngle=0))
    legend = parts.legend(direction="vertical", symbolOpacity=1)
    shared = {
        "x": x,
        "color": parts.styled_field("kind", {_REAL: BLUE, _PREDICTED: VERMILION}, legend),
        "shape": parts.styled_field("kind", {_REAL: "circle", _PREDICTED: "diamond"}, legend),
        "tooltip": figure.tooltip(
            number_tip("estimate", "Real effect"),
            number_tip("lower", "Lower"),
            number_tip("upper", "Upper"),
            number_tip("predicted", "Predicted"),
        ),
    }

    def dots(name: str, kind: str, offset: int) -> Spec:
        encoding = shared | {"y": y | {"field": name}}
        spec = layer("point", encoding, filled=True, opacity=1, size=70, xOffset=offset)
        spec["transform"] = [parts.constant_field("kind", kind)]
        return spec

    return [
        layer("rule", {"x": x} | parts.y_range(y), color=BLUE, strokeWidth=2),
        dots("estimate", _REAL, offset=0),
        dots("predicted", _PREDICTED, offset=11),
    ]


def _gain_layers(figure: Figure) -> list[Spec]:
    options = figure.options
    y = _y_encoding(figure, "gain", "Effect above the average")
    x_title = "Share treated, from the highest predicted effect down"
    x_axis = parts.axis(options.x_title, x_title, format="~%", tickCount=figure.width // 50)
    x = field("share", scale=parts.scale(options.limits("x") or [0, 1]), axis=x_axis)
    tooltip = figure.tooltip(
        number_tip("share", "Share", ".0%"),
        number_tip("gain", "Gain"),
        number_tip("lower", "Lower"),
        number_tip("upper", "Upper"),
    )
    return [
        layer("area", {"x": x} | parts.y_range(y), color=parts.PALE_BLUE, aria=False),
        layer("line", {"x": x, "y": y}, color=BLUE, strokeWidth=2),
        layer("circle", {"x": x, "y": y, "tooltip": tooltip}, color=BLUE, opacity=1, size=40),
    ]
