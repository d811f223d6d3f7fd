"""Pieces of Vega-Lite that all charts share: fields, axes, legends, layers and labels.

Users' text appears only as data, or as the title of a chart or an axis. Vega-Lite pastes field
names, a field's `title` and `sort` lists into expressions, so those are always our own words.
Nothing goes in `config`, which would stop Altair from putting two charts side by side.

A host may have a dark theme. So text takes the host's colour, and whatever is pale is translucent.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck.present.wording import shortened, visible

Spec = dict[str, Any]  # a Vega-Lite spec, any part of one, or a row of its data

SCHEMA = "https://vega.github.io/schema/vega-lite/v6.json"
MAX_SPEC_BYTES = 990_000

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
GREY = "#767676"  # in place of their black: it can be read on white and on black
PALETTE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00", "#56B4E9", GREY)
PALE_BLUE = "rgba(0, 125, 205, 0.28)"  # for a band around a blue line
SOLID = [1, 0]  # the dash pattern of an unbroken line
DASHED = [6, 4]

_AXIS_STYLE = {
    "labelFontSize": 11,
    "titleFontSize": 12,
    "titleFontWeight": "normal",
    "titlePadding": 8,
    "gridColor": "rgba(128, 128, 128, 0.16)",
    "labelPadding": 4,
    "labelSeparation": 4,
    "labelLimit": 300,
    "titleLimit": 600,
}
_LEGEND_STYLE = {
    "title": None,
    "orient": "bottom",
    "labelFontSize": 11,
    "labelLimit": 320,
    "padding": 4,
}
_WHOLE_NUMBER_TICKS = {"tickMinStep": 1, "labelExpr": "datum.value % 1 ? '' : datum.label"}
_PIXELS_PER_TICK = 60
_MIN_TICKS = 4
_PIXELS_PER_CHARACTER = 6  # of a tick's label
_MAX_LABEL_LINES = 3
_SLANTED_LABEL_PIXELS = 16  # along the axis
# Vega takes these for JavaScript's own names even in quotes, and then fails to draw.
_RESERVED_WORDS = re.compile(
    "if|constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf"
    "|__[A-Za-z]+__"
)


# Data


def rounded(value: float | None) -> float | None:
    """Short in JSON, yet far finer than a pixel. JSON has no NaN or infinity, so they are None."""
    if value is None or not math.isfinite(value):
        return None
    return float(f"{value:.8g}")


def safe_text(text: str) -> str:
    """A user's text as Vega can draw it."""
    if _RESERVED_WORDS.fullmatch(text):
        return f"{text} "  # the space does not show
    return visible(text)


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """Labels as they are drawn: shortened, and numbered where two would otherwise be equal."""
    drawn: list[str] = []
    for label in labels:
        # A blank label is put in quotes, so that there is something to see.
        short = safe_text(shortened(label)) if label.strip() else repr(label[:8])
        candidate, copies = short, 1
        while candidate in drawn:
            copies += 1
            candidate = f"{short} ({copies})"
        drawn.append(candidate)
    return drawn


def label_lookup(code_field: str, label_field: str, labels: Iterable[str]) -> Spec:
    """A transform that gives each row the label whose position is in its `code_field`.

    The spec then holds each label once, and not in every row.
    """
    table = [
        {"code": code, label_field: label} for code, label in enumerate(distinct_labels(labels))
    ]
    source = {"data": {"values": table}, "key": "code", "fields": [label_field]}
    return {"lookup": code_field, "from": source}


# Encodings


def field(name: str, kind: str = "quantitative", **properties: Any) -> Spec:
    """The encoding of a channel by one field of the data."""
    return {"field": name, "type": kind, **properties}


def sorted_field(name: str, sort_by: str, **properties: Any) -> Spec:
    """A field of labels, in the order of another field."""
    return field(name, "nominal", sort={"field": sort_by, "op": "min"}, **properties)


def styled_field(name: str, styles: Mapping[str, Any], legend: Spec) -> Spec:
    """A field whose every value has a fixed colour, dash or shape."""
    fixed_scale = {"domain": list(styles), "range": list(styles.values())}
    return field(name, "nominal", scale=fixed_scale, legend=legend)


def offset_field(name: str, count: int) -> Spec:
    """An offset that puts marks side by side within a level, by a field of codes below `count`."""
    places = {"domain": list(range(count)), "padding": 1}
    # Without a sort of its own, Vega-Lite writes the colours' labels into an expression.
    return field(name, "ordinal", scale=places, sort="ascending")


def y_range(y: Spec, lower: str = "lower", upper: str = "upper") -> Spec:
    """The channels of a mark that reaches from one field to another, on the axis of `y`."""
    return {"y": y | {"field": lower}, "y2": {"field": upper}}


def text_tip(name: str, title: str) -> Spec:
    """A line of a tooltip that shows a label."""
    return field(name, "nominal", title=title)


def number_tip(name: str, title: str, number_format: str = ".4~g") -> Spec:
    """A line of a tooltip that shows a number, in one of d3's formats."""
    return field(name, title=title, format=number_format)


# Axes, scales and legends


def axis(title: str | None, default_title: str, **properties: Any) -> Spec:
    """An axis with the user's title, if one was given. An empty title means none."""
    text = safe_text(default_title if title is None else title)
    return _AXIS_STYLE | {"title": text or None} | properties


def number_axis(
    title: str | None, default_title: str, values: Iterable[float | None], pixels: int
) -> Spec:
    """An axis of this length, whose ticks and their format suit the values on it."""
    magnitudes = [abs(value) for value in values if value]
    largest = max(magnitudes, default=1)
    if not 1e-4 < largest < 1e10:
        number_format = "~e"
    elif largest < 1e4:
        number_format = "~f"  # no comma, so that a year looks like one
    else:
        number_format = ",~f"

    tick_count = max(pixels // _PIXELS_PER_TICK, _MIN_TICKS)
    spec = axis(title, default_title, format=number_format, grid=True, tickCount=tick_count)
    if magnitudes and all(magnitude % 1 == 0 for magnitude in magnitudes):
        spec |= _WHOLE_NUMBER_TICKS
    return spec


def level_axis(title: str | None, default_title: str, **properties: Any) -> Spec:
    """An axis of labels, of which a host's theme may neither drop nor shift any."""
    return axis(title, default_title, labelOverlap=False, labelFlush=False, **properties)


def level_layout(labels: Sequence[str], pixels: int) -> Spec:
    """How these labels fit along an x axis: upright, with a word on each line, or turned."""
    characters = pixels / len(labels) / _PIXELS_PER_CHARACTER
    if max(map(len, labels)) <= characters:
        return {"labelAngle": 0}
    words = [label.split(" ") for label in labels]
    longest_word = max(len(max(of_label, key=len)) for of_label in words)
    if longest_word <= characters and max(map(len, words)) <= _MAX_LABEL_LINES:
        return {"labelAngle": 0, "labelExpr": "split(datum.label, ' ')"}
    return {"labelAngle": -45 if pixels / len(labels) >= _SLANTED_LABEL_PIXELS else -90}


def label_pixels(labels: Iterable[str]) -> int:
    """About how wide the longest of these labels is drawn."""
    return _PIXELS_PER_CHARACTER * max(map(len, distinct_labels(labels)))


def scale(limits: Sequence[float] | None, **without_limits: Any) -> Spec:
    """A scale that runs exactly between the limits, if there are any."""
    if not limits:
        return without_limits
    return {"domain": list(limits), "nice": False, "zero": False}


def legend(**properties: Any) -> Spec:
    """A legend below the chart, without a title."""
    return _LEGEND_STYLE | properties


# Layers


def layer(mark: str, encoding: Spec, where: str | None = None, **style: Any) -> Spec:
    """Marks of one type, for the rows that pass the Vega expression `where`."""
    spec: Spec = {"mark": {"type": mark, "clip": True} | style, "encoding": encoding}
    if where:
        spec["transform"] = [{"filter": where}]
    return spec


def zero_line(channel: str) -> Spec:
    """A grey line at zero on the axis "x" or "y"."""
    line = layer("rule", {channel: {"datum": 0}}, color=GREY, aria=False)
    # Counting leaves one row, so the line is drawn once.
    line["transform"] = [{"aggregate": [{"op": "count", "as": "rows"}]}]
    return line


@dataclass(frozen=True)
class KeyEntry:
    """A line of a *key*: one legend for marks of different kinds, which is therefore aligned."""

    label: str
    shape: str  # an SVG path within the square from -1 to 1
    fill: str = "transparent"
    stroke: str = "transparent"
    dash: Sequence[int] = tuple(SOLID)

    @classmethod
    def line(cls, label: str, colour: str, dash: Sequence[int] = tuple(SOLID)) -> KeyEntry:
        return cls(label, "M-1,0H1", stroke=colour, dash=dash)

    @classmethod
    def shading(cls, label: str, colour: str) -> KeyEntry:
        return cls(label, "M-1,-0.42H1V0.42H-1Z", fill=colour)

    @classmethod
    def dot(cls, label: str, colour: str) -> KeyEntry:
        return cls(label, "M-0.3,0A0.3,0.3 0 1 0 0.3,0A0.3,0.3 0 1 0 -0.3,0Z", fill=colour)

    @classmethod
    def diamond(cls, label: str, colour: str) -> KeyEntry:
        return cls(label, "M-0.36,0L0,-0.36L0.36,0L0,0.36Z", stroke=colour)


def key_layer(entries: Sequence[KeyEntry], columns: int = 1) -> Spec:
    """A layer without marks, whose legend has these entries, row by row."""
    guide = legend(
        columns=columns,
        direction="horizontal",
        symbolSize=676,
        symbolStrokeWidth=1.6,
        symbolOpacity=1,
        clipHeight=14,
        rowPadding=2,
        columnPadding=16,
    )
    styles: dict[str, Spec] = {
        "shape": {entry.label: entry.shape for entry in entries},
        "fill": {entry.label: entry.fill for entry in entries},
        "stroke": {entry.label: entry.stroke for entry in entries},
        "strokeDash": {entry.label: list(entry.dash) for entry in entries},
    }
    encoding = {channel: styled_field("key", style, guide) for channel, style in styles.items()}
    return layer("point", encoding, "false", aria=False)


def own_key(layers: Sequence[Spec]) -> Spec:
    """What keeps a panel's key apart from the scales of a chart that a user puts beside it."""
    for candidate in layers:
        if candidate["encoding"].get("shape", {}).get("field") == "key":
            return {"resolve": {"scale": dict.fromkeys(candidate["encoding"], "independent")}}
    return {}
