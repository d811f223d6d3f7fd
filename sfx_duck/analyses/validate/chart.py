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
from sfx_duck.present.charts.parts import BLUE, VERMILION, KeyEntry, Spec, field, layer, number_tip
from sfx_duck.present.charts.titles import compared_effect
from sfx_duck.present.charts.units import unit_of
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
        layers = _tier_layers(figure)
    elif options.columns == ("gain",):
        title = "The gain from targeting"
        figure = _figure(findings, "targeting", options)
        figure.unit = unit_of(record, is_gap=True)
        layers = _gain_layers(figure)
    else:
        raise OptionError(f"validate draws 'tiers' or 'gain', not {listing(options.columns)}.")

    subtitle = (
        f"Effect of {compared_effect(record)}{figure.among()}, on outcomes that the ranking "
        f"had not seen, with {wording.confidence(record)} intervals."
    )
    return figure.spec([*layers, parts.zero_line("y")], title, subtitle)


def _figure(findings: Findings, table: str, options: ChartOptions) -> Figure:
    """A figure of the table's rows, without the populations that have no intervals."""
    data = {}
    for population, rows in findings.rows_by_population(table).items():
        if any(row["lower"] is not None for row in rows):
            data[population] = [_numbers(row) for row in rows]
    return Figure(findings.record, options, data, can_colour=False)


def _numbers(row: Row) -> Spec:
    return {name: parts.rounded(row[name]) for name in _DRAWN_COLUMNS if name in row}


def _tier_layers(figure: Figure) -> list[Spec]:
    y_title = wording.axis_title(figure.record)
    y = figure.effect_encoding("y", "estimate", y_title, ("lower", "upper"))
    figure.options.refuse_limits("x")
    x_title = "Tier, from the lowest predicted effects to the highest"
    x = field("tier", "ordinal", axis=parts.axis(figure.options.x_title, x_title, labelAngle=0))
    tooltip = figure.tooltip(
        figure.effect_tip("estimate", "Real effect"),
        figure.effect_tip("lower", "Lower"),
        figure.effect_tip("upper", "Upper"),
        figure.effect_tip("predicted", "Predicted"),
    )
    real = {"x": x, "y": y, "tooltip": tooltip}
    predicted = real | {"y": y | {"field": "predicted"}}
    diamond: Spec = {"shape": "diamond", "size": 80, "strokeWidth": 1.3, "xOffset": 11}
    return [
        layer("rule", {"x": x} | parts.y_range(y), color=BLUE, strokeWidth=2),
        layer("circle", real, color=BLUE, opacity=1, size=70),
        layer("point", predicted, color=VERMILION, opacity=1, **diamond),
        parts.key_layer([KeyEntry.dot(_REAL, BLUE), KeyEntry.diamond(_PREDICTED, VERMILION)]),
    ]


def _gain_layers(figure: Figure) -> list[Spec]:
    options = figure.options
    y = figure.effect_encoding("y", "gain", "Effect above the average", ("lower", "upper"))
    x_title = "Share treated, from the highest predicted effect down"
    x_axis = parts.axis(options.x_title, x_title, format="~%", tickCount=10)
    x = field("share", scale=parts.scale(options.limits("x") or [0, 1]), axis=x_axis)
    tooltip = figure.tooltip(
        number_tip("share", "Share", ".0%"),
        figure.effect_tip("gain", "Gain"),
        figure.effect_tip("lower", "Lower"),
        figure.effect_tip("upper", "Upper"),
    )
    return [
        layer("area", {"x": x} | parts.y_range(y), color=parts.PALE_BLUE, aria=False),
        layer("line", {"x": x, "y": y}, color=BLUE, strokeWidth=2),
        layer("circle", {"x": x, "y": y, "tooltip": tooltip}, color=BLUE, opacity=1, size=40),
    ]
