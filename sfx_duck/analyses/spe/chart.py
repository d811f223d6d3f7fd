"""The curve of sorted effects with its bands and its average."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.errors import OptionError
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import BLUE, VERMILION, Spec, field, layer
from sfx_duck.present.variation import doubts
from sfx_duck.present.wording import Row
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

_EDGES = [
    f"{kind}_{end}" for kind in ("robust", "uniform", "pointwise") for end in ("lower", "upper")
]
_CURVE_FIELDS = ["u", "estimate", "se", *_EDGES]
_ON_CURVE, _IS_AVERAGE = "isValid(datum.u)", "!isValid(datum.u)"
_DASH = [6, 4]
_DOTTED_UP_TO = 20


def curve_spec(findings: Findings, options: ChartOptions) -> Spec:
    record, curves = findings.record, wording.by_population(findings, "spe")
    known = {
        row["population"]: curve_rows(curves[row["population"]], row, "lower", "upper")
        for row in wording.rows_of(findings, "ape")
    }
    figure = Figure(options, known, can_colour=True)
    figure.remarks += doubts(findings, figure.populations)
    whose = figure.whose(record)
    about = f"Effect of {wording.change(record)}{whose}, from the lowest to the highest."
    if figure.is_coloured:
        about += (
            f" Shading: {wording.confidence(record)} bands. Dashed: the averages, with "
            "their intervals on the right."
        )
    layers = curve_layers(figure, record, f"Effect on {wording.outcome(record)}", "effect")
    return figure.spec(layers, f"Sorted effects of {wording.effect(record)}", about)


def curve_rows(curve: Sequence[Row], average: Row, lower: str, upper: str) -> list[Spec]:
    names = {"estimate": "estimate", "se": "se", "lower": lower, "upper": upper}
    return [
        *({name: parts.rounded(row[name]) for name in _CURVE_FIELDS} for row in curve),
        {name: parts.rounded(average[column]) for name, column in names.items()},
    ]


def curve_layers(figure: Figure, record: RunRecord, y_title: str, noun: str) -> list[Spec]:
    options = figure.options
    if options.columns:
        raise OptionError(
            f"The curve takes no column, but got {options.columns[0]!r}. To draw one population, "
            "use population=."
        )
    x_limits = options.limits("x") or [0, 1]
    if x_limits[0] < 0 or x_limits[1] > 1:
        raise OptionError(
            f"x_limits are percentiles from 0 to 1, such as (0.1, 0.9), not {options.x_limits!r}."
        )
    x_axis = parts.axis(options.x_title, "Percentile of the effect", format="~%")
    x = field("u", scale=parts.scale(x_limits), axis=x_axis | {"tickCount": figure.width // 50})
    band = wording.band_of(figure.rows[0], "uniform_")
    reach = options.limits("y") or figure.values(f"{band}lower", f"{band}upper")
    y = field(
        "estimate",
        scale=parts.scale(options.limits("y"), zero=True),
        axis=parts.number_axis(options.y_title, y_title, reach, figure.height * 3 // 2),
    )
    count, level = len(record.us or ()), wording.confidence(record)
    drawn = (
        _coloured(figure, x, y, band, count)
        if figure.is_coloured
        else _single(x, y, band, count, level, noun)
    )
    return [*drawn, parts.zero_line("y"), *_hover(figure, x, y, band, count, noun)]


def _span(y: Spec, prefix: str) -> Spec:
    return {"y": y | {"field": f"{prefix}lower"}, "y2": {"field": f"{prefix}upper"}}


def _band(x: Spec, y: Spec, band: str, count: int, paint: Spec, **style: float) -> Spec:
    # An area over a single percentile would have no width.
    mark, size = ("area", {}) if count > 1 else ("bar", {"size": 14})
    encoding = {"x": x, **_span(y, band), **paint}
    return layer(mark, encoding, _ON_CURVE, aria=False, **size, **style)


def _single(x: Spec, y: Spec, band: str, count: int, level: str, noun: str) -> list[Spec]:
    fills = {
        f"{level} {band[:-1]} band, for the whole curve": "#BFDAEE",
        f"{level} interval of the average": "rgba(213, 94, 0, 0.12)",
    }
    lines = {f"Sorted {noun}": BLUE, f"Average {noun}": VERMILION}
    stacked = {"direction": "vertical", "symbolOpacity": 1}

    squares = parts.legend(symbolType="square", symbolSize=160, symbolStrokeWidth=0, **stacked)
    strokes = parts.legend(symbolType="stroke", symbolSize=500, symbolStrokeWidth=2, **stacked)
    fill = {"fill": parts.keyed("band", fills, squares)}
    stroke = {
        "stroke": parts.keyed("line", lines, strokes),
        "strokeDash": parts.keyed("line", dict(zip(lines, ([1, 0], _DASH), strict=True)), strokes),
    }
    layers = [
        _band(x, y, band, count, fill),
        layer("rect", _span(y, "") | fill, _IS_AVERAGE, aria=False),
        layer("line", {"x": x, "y": y} | stroke, _ON_CURVE, strokeWidth=2),
        layer("rule", {"y": y} | stroke, _IS_AVERAGE, strokeWidth=1.5),
    ]
    for own, name in zip(layers, [*fills, *lines], strict=True):
        own["transform"].append(
            {"calculate": repr(name), "as": "band" if name in fills else "line"}
        )
    dots = layer("circle", {"x": x, "y": y}, _ON_CURVE, color=BLUE, opacity=1, size=28)
    return layers + [dots] * (count <= _DOTTED_UP_TO)


def _coloured(figure: Figure, x: Spec, y: Spec, band: str, count: int) -> list[Spec]:
    def paint(opacity: float) -> Spec:
        chosen = {"condition": {"param": "chosen", "value": opacity}, "value": opacity / 6}
        return {"color": figure.colour(), "opacity": chosen}

    choice = {"name": "chosen", "select": {"type": "point", "fields": ["population"]}}
    line = layer("line", {"x": x, "y": y} | paint(1), _ON_CURVE, strokeWidth=2)
    dots = layer("circle", {"x": x, "y": y} | paint(1), _ON_CURVE, size=28)
    margin = {"x": {"expr": f"{figure.width + 10} + 9 * datum.panel"}, "clip": False}
    # Outside the frame nothing is clipped, so the intervals are cut to the limits here.
    low, high = figure.options.limits("y") or (-1e308, 1e308)
    interval = layer("rule", _span(y, "cut_") | paint(1), _IS_AVERAGE, strokeWidth=3, **margin)
    interval["transform"] += [
        {"calculate": f"clamp(datum.{end}, {low}, {high})", "as": f"cut_{end}"}
        for end in ("lower", "upper")
    ]
    return [
        _band(x, y, band, count, paint(0.18)),
        layer("rule", {"y": y} | paint(1), _IS_AVERAGE, strokeDash=_DASH),
        interval,
        line | {"params": [choice | {"bind": "legend"}]},
        *[dots] * (count <= _DOTTED_UP_TO),
    ]


def _hover(figure: Figure, x: Spec, y: Spec, band: str, count: int, noun: str) -> list[Spec]:
    """Unseen marks that are easy to point at."""
    se = ("se", "Standard error", ".3~g")
    on_curve = figure.tooltip(
        ("u", "Percentile", ".4~p"),
        ("estimate", noun.capitalize(), ".4~g"),
        se,
        *((edge, edge.replace("_", " ").capitalize(), ".4~g") for edge in _EDGES),
    )
    on_average = figure.tooltip(
        ("estimate", f"Average {noun}", ".4~g"),
        se,
        ("lower", "Lower", ".4~g"),
        ("upper", "Upper", ".4~g"),
    )
    unseen = {"opacity": 0, "aria": False}
    bands = {"x": x, **_span(y, band), "tooltip": on_curve}
    return [
        layer("rule", bands, _ON_CURVE, strokeWidth=min(figure.width / count, 40), **unseen),
        layer("rule", {"y": y, "tooltip": on_average}, _IS_AVERAGE, strokeWidth=6, **unseen),
        layer("circle", {"x": x, "y": y, "tooltip": on_curve}, _ON_CURVE, size=120, **unseen),
    ]
