"""Pieces of Vega-Lite that all charts share.

Users' text appears only as data, or as the title of a chart or an axis. Vega-Lite pastes field
names, a field's `title` and `sort` lists into expressions, so those are always our own words.
Nothing goes in `config`, which would stop Altair from putting two charts side by side.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sfx_duck.present.wording import shortened, visible

Spec = dict[str, Any]

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
PALETTE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_AXIS = {
    "labelFontSize": 11,
    "titleFontSize": 12,
    "titleFontWeight": "normal",
    "titlePadding": 8,
    "gridColor": "#ececec",
    "labelFlush": False,
    "labelLimit": 300,
    "titleLimit": 600,
}
_WHOLE_TICKS = {"tickMinStep": 1, "labelExpr": "datum.value % 1 ? '' : datum.label"}
_LEGEND = {"title": None, "orient": "bottom", "labelFontSize": 11, "labelLimit": 320, "padding": 4}
# Vega takes these for JavaScript's own names even in quotes, and then fails to draw.
_RESERVED = re.compile(
    "if|constructor|hasOwnProperty|isPrototypeOf|propertyIsEnumerable|to(Locale)?String|valueOf"
    "|__[A-Za-z]+__"
)


def inert(text: str) -> str:
    """A user's text as Vega can draw it. A space at the end does not show."""
    return f"{text} " if _RESERVED.fullmatch(text) else visible(text)


def rounded(value: float | None) -> float | None:
    """Short in JSON, yet far finer than a pixel. JSON has no NaN."""
    return float(f"{value:.8g}") if value is not None and math.isfinite(value) else None


def field(name: str, kind: str = "quantitative", **more: Any) -> Spec:
    return {"field": name, "type": kind, **more}


def in_order(name: str, order: str, **more: Any) -> Spec:
    return field(name, "nominal", sort={"field": order, "op": "min"}, **more)


def side_by_side(name: str, count: int) -> Spec:
    """An offset within a level, for the codes below `count`."""
    # Without a sort of its own, Vega-Lite writes the colours' labels into an expression.
    places = {"domain": list(range(count)), "padding": 1}
    return field(name, "ordinal", scale=places, sort="ascending")


def keyed(name: str, looks: Mapping[str, Any], shown: Spec | None) -> Spec:
    """A field whose every value has a fixed colour, dash or shape."""
    fixed = {"domain": list(looks), "range": list(looks.values())}
    return field(name, "nominal", scale=fixed, legend=shown)


def axis(title: str | None, default: str, **more: Any) -> Spec:
    return _AXIS | {"title": inert(default if title is None else title) or None} | more


def number_axis(
    title: str | None, default: str, values: Iterable[float | None], pixels: int
) -> Spec:
    sizes = [abs(value) for value in values if value]
    size = max(sizes, default=1)
    whole = _WHOLE_TICKS if sizes and all(value % 1 == 0 for value in sizes) else {}
    # No comma below 10,000, so that a year looks like one.
    style = "~e" if not 1e-4 < size < 1e10 else "~f" if size < 1e4 else ",~f"
    return axis(title, default, format=style, tickCount=max(pixels // 60, 4), **whole)


def scale(limits: Sequence[float] | None, **otherwise: Any) -> Spec:
    return {"domain": list(limits), "nice": False, "zero": False} if limits else otherwise


def legend(**more: Any) -> Spec:
    return _LEGEND | more


def layer(mark: str, encoding: Spec, where: str | None = None, **style: Any) -> Spec:
    filters = {"transform": [{"filter": where}]} if where else {}
    return {"mark": {"type": mark, "clip": True} | style, "encoding": encoding} | filters


def zero_line(channel: str) -> Spec:
    once = {"transform": [{"aggregate": [{"op": "count", "as": "rows"}]}]}
    return layer("rule", {channel: {"datum": 0}}, color="#888888", aria=False) | once


def tooltip(*lines: tuple[str, str] | tuple[str, str, str]) -> list[Spec]:
    """Each line is a field, its title and, for a number, its format."""
    return [
        field(name, title=title, format=style[0]) if style else field(name, "nominal", title=title)
        for name, title, *style in lines
    ]


def distinct_labels(labels: Iterable[str]) -> list[str]:
    """Shortened, and numbered where two would otherwise be drawn as one."""
    shown: dict[str, None] = {}
    for label in labels:
        short = candidate = inert(shortened(label)) if label.strip() else repr(label[:8])
        copies = 1
        while candidate in shown:
            copies += 1
            candidate = f"{short} ({copies})"
        shown[candidate] = None
    return list(shown)


def naming(code: str, name: str, labels: Iterable[str]) -> Spec:
    """A transform that gives each row's `code` its label, so that the spec holds a label once."""
    values = [{"code": at, name: label} for at, label in enumerate(distinct_labels(labels))]
    return {"lookup": code, "from": {"data": {"values": values}, "key": "code", "fields": [name]}}
