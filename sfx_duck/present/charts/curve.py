"""The layers that draw a curve of sorted effects, or a difference of two, with its average.

The data has a row for each percentile `u`, and one row without `u` for the average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.errors import OptionError
from sfx_duck.present import wording
from sfx_duck.present.averages import Average
from sfx_duck.present.bands import Band, band_to_show
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.parts import BLUE, VERMILION, KeyEntry, Spec, field, layer, number_tip
from sfx_duck.tables.rows import Row

_EDGES = (
    "robust_lower",
    "robust_upper",
    "uniform_lower",
    "uniform_upper",
    "pointwise_lower",
    "pointwise_upper",
)
_CURVE_FIELDS = ("u", "estimate", "se", *_EDGES)
_ON_CURVE = "isValid(datum.u)"
_IS_AVERAGE = "!isValid(datum.u)"
_PALE_RED = "rgba(213, 94, 0, 0.15)"
_WIDE_KEY_PIXELS = 360  # narrower panels have the legend in one column
_MAX_DOTS = 20  # a curve with more percentiles is a plain line
_NO_LIMITS = (-1e308, 1e308)


@dataclass(frozen=True)
class _Curve:
    """What all layers of a curve share."""

    x: Spec  # the encoding of the percentile
    y: Spec  # the encoding of the estimate
    band: Band
    points: int  # how many percentiles it has
    noun: str  # what an estimate is: "effect" or "difference"

    @property
    def position(self) -> Spec:
        return {"x": self.x, "y": self.y}

    @property
    def band_position(self) -> Spec:
        return {"x": self.x} | parts.y_range(self.y, self.band.lower, self.band.upper)


def curve_data(curve: Sequence[Row], average: Average) -> list[Spec]:
    """One population's rows for the chart."""
    rows = []
    for row in curve:
        rows.append({name: parts.rounded(row[name]) for name in _CURVE_FIELDS})
    average_row = {
        "estimate": parts.rounded(average.value),
        "se": parts.rounded(average.se),
        "lower": parts.rounded(average.lower),
        "upper": parts.rounded(average.upper),
    }
    return [*rows, average_row]


def curve_layers(figure: Figure, y_title: str, noun: str) -> list[Spec]:
    """The layers for a figure whose rows are from `curve_data`. `noun` says what an estimate is."""
    if figure.options.columns:
        raise OptionError(
            f"The curve takes no column, but got {figure.options.columns[0]!r}. To draw one "
            "population, use population=."
        )
    record = figure.record
    band = band_to_show(figure.rows[0])
    curve = _Curve(
        x=_percentile_encoding(figure),
        y=figure.effect_encoding("y", "estimate", y_title, (band.lower, band.upper)),
        band=band,
        points=len(record.percentiles),
        noun=noun,
    )
    on_top = [parts.zero_line("y"), *_tooltip_layers(figure, curve)]
    if figure.is_coloured:
        return [*_layers_by_colour(figure, curve), *on_top]
    key_columns = 2 if figure.width * figure.columns >= _WIDE_KEY_PIXELS else 1
    key = _key_layer(curve, wording.confidence(record), key_columns)
    return [*_layers_of_one_population(curve), *on_top, key]


def _percentile_encoding(figure: Figure) -> Spec:
    options = figure.options
    low, high = options.limits("x") or [0, 1]
    if low < 0 or high > 1:
        raise OptionError(
            f"x_limits are percentiles from 0 to 1, such as (0.1, 0.9), not {options.x_limits!r}."
        )
    axis = parts.axis(options.x_title, "Percentile of the effect", format="~%", tickCount=5)
    return field("u", scale=parts.scale([low, high]), axis=axis)


def _key_layer(curve: _Curve, level: str, columns: int) -> Spec:
    """The legend of a blue curve: each line, and beside it or below it its shading."""
    entries = [
        KeyEntry.line(f"Sorted {curve.noun}", BLUE),
        KeyEntry.shading(f"{level} {curve.band.name} band, for the whole curve", parts.PALE_BLUE),
        KeyEntry.line(f"Average {curve.noun}", VERMILION, parts.DASHED),
        KeyEntry.shading(f"{level} interval of the average", _PALE_RED),
    ]
    return parts.key_layer(entries, columns)


def _band_layer(curve: _Curve, colouring: Spec) -> Spec:
    encoding = curve.band_position | colouring
    if curve.points > 1:
        return layer("area", encoding, _ON_CURVE, aria=False)
    # An area over a single percentile would have no width.
    return layer("bar", encoding, _ON_CURVE, aria=False, size=14)


def _layers_of_one_population(curve: _Curve) -> list[Spec]:
    """A blue curve and a red average, each with its shading."""
    band = _band_layer(curve, {"color": {"value": parts.PALE_BLUE}})
    interval = layer("rect", parts.y_range(curve.y), _IS_AVERAGE, color=_PALE_RED, aria=False)
    line = layer("line", curve.position, _ON_CURVE, color=BLUE, strokeWidth=2)
    dashed: Spec = {"color": VERMILION, "strokeDash": parts.DASHED, "strokeWidth": 1.5}
    average = layer("rule", {"y": curve.y}, _IS_AVERAGE, **dashed)

    layers = [band, interval, line, average]
    if curve.points <= _MAX_DOTS:
        layers.append(layer("circle", curve.position, _ON_CURVE, color=BLUE, opacity=1, size=28))
    return layers


def _layers_by_colour(figure: Figure, curve: _Curve) -> list[Spec]:
    """Several populations in one panel. A click on one in the legend fades the others."""
    opaque = _population_colouring(figure, opacity=1)
    band = _band_layer(curve, _population_colouring(figure, opacity=0.18))
    average = layer("rule", {"y": curve.y} | opaque, _IS_AVERAGE, strokeDash=parts.DASHED)
    line = layer("line", curve.position | opaque, _ON_CURVE, strokeWidth=2)
    line["params"] = [
        {"name": "chosen", "select": {"type": "point", "fields": ["population"]}, "bind": "legend"}
    ]

    layers = [band, average, _intervals_in_margin(figure, curve, opaque), line]
    if curve.points <= _MAX_DOTS:
        layers.append(layer("circle", curve.position | opaque, _ON_CURVE, size=28))
    return layers


def _population_colouring(figure: Figure, opacity: float) -> Spec:
    fading = {"condition": {"param": "chosen", "value": opacity}, "value": opacity / 6}
    return {"color": figure.population_colour(), "opacity": fading}


def _intervals_in_margin(figure: Figure, curve: _Curve, colouring: Spec) -> Spec:
    """The averages' intervals, side by side on the right of the frame."""
    encoding = parts.y_range(curve.y, "cut_lower", "cut_upper") | colouring
    place: Spec = {"x": "width", "xOffset": {"expr": "10 + 9 * datum.panel"}}
    intervals = layer("rule", encoding, _IS_AVERAGE, strokeWidth=3, clip=False, **place)
    # Outside the frame nothing is clipped, so the intervals are cut to the limits here.
    low, high = figure.options.limits("y") or _NO_LIMITS
    intervals["transform"] += [
        {"calculate": f"clamp(datum.lower, {low}, {high})", "as": "cut_lower"},
        {"calculate": f"clamp(datum.upper, {low}, {high})", "as": "cut_upper"},
    ]
    return intervals


def _tooltip_layers(figure: Figure, curve: _Curve) -> list[Spec]:
    """Invisible marks that are easy to point at: on the band, the average and each percentile."""
    se_tip = figure.effect_tip("se", "Standard error")
    edge_tips = [figure.effect_tip(edge, edge.replace("_", " ").capitalize()) for edge in _EDGES]
    curve_tooltip = figure.tooltip(
        number_tip("u", "Percentile", ".4~p"),
        figure.effect_tip("estimate", curve.noun.capitalize()),
        se_tip,
        *edge_tips,
    )
    average_tooltip = figure.tooltip(
        figure.effect_tip("estimate", f"Average {curve.noun}"),
        se_tip,
        figure.effect_tip("lower", "Lower"),
        figure.effect_tip("upper", "Upper"),
    )

    on_band = curve.band_position | {"tooltip": curve_tooltip}
    on_average = {"y": curve.y, "tooltip": average_tooltip}
    on_point = curve.position | {"tooltip": curve_tooltip}
    strip_width = min(figure.width / curve.points, 40)
    return [
        layer("rule", on_band, _ON_CURVE, strokeWidth=strip_width, opacity=0, aria=False),
        layer("rule", on_average, _IS_AVERAGE, strokeWidth=6, opacity=0, aria=False),
        layer("circle", on_point, _ON_CURVE, size=120, opacity=0, aria=False),
    ]
