"""A chart's heading and the titles of its axes, wrapped here because Vega wraps no text.

A line of small text that ends in a full stop ends a paragraph, so a heading can be wrapped again.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from sfx_duck.present import wording
from sfx_duck.present.charts.parts import GREY, Spec, safe_text
from sfx_duck.tables.run_record import RunRecord

_TITLE_SIZE, _PANEL_TITLE_SIZE, _AXIS_TITLE_SIZE, _SMALL_SIZE = 14, 12, 12, 11
# A character's width as a share of the font's size, with some room to spare.
_BOLD_WIDTH, _PLAIN_WIDTH = 0.56, 0.47
_AXIS_TITLE_OVERHANG = 30  # pixels, at both ends of the axis together


def compared_effect(record: RunRecord) -> str:
    """What follows "the effect of", with its comparison: "arm on spending, email vs control"."""
    if record.comparison is not None:
        return f"{wording.effect(record)}, {record.comparison}"
    if record.compare is None and record.scale != "elasticity":
        return f"{wording.effect(record)}, per unit"
    return wording.effect(record)


def who(record: RunRecord) -> str:
    """How a title asks for the rows: "Who", or "Which firms"."""
    return "Who" if record.noun is None else f"Which {record.noun}"


def heading(title: str, small_text: Sequence[str], pixels: int) -> Spec | None:
    """A title with paragraphs of small text below it, this wide. None if both are empty."""
    placement = {"anchor": "start", "offset": 12}
    if title:
        return _title_and_subtitle(title, _TITLE_SIZE, small_text, pixels) | placement
    lines = _wrapped(small_text, pixels, _SMALL_SIZE * _PLAIN_WIDTH)
    if not lines:
        return None
    style = {"fontSize": _SMALL_SIZE, "fontWeight": "normal", "color": GREY}
    return {"text": lines} | style | placement


def panel_heading(title: str, small_text: Sequence[str], pixels: int) -> Spec:
    """The title of one panel among several."""
    placement = {"anchor": "middle", "frame": "group", "offset": 6}
    return _title_and_subtitle(title, _PANEL_TITLE_SIZE, small_text, pixels) | placement


def heading_text(spec: Spec) -> tuple[str, list[str]]:
    """The title and the small text that `heading` was given for this chart."""
    drawn = spec.get("title") or {"text": []}
    if drawn.get("fontWeight") == "normal":
        return "", _paragraphs(drawn["text"])
    return " ".join(drawn["text"]), _paragraphs(drawn.get("subtitle", ()))


def with_heading(spec: Spec, title: str, small_text: Sequence[str], pixels: int) -> Spec:
    """The chart with this heading in place of its own."""
    drawn = heading(title, small_text, pixels)
    if drawn is None:
        return {key: value for key, value in spec.items() if key != "title"}
    return spec | {"title": drawn}


def axes_of(layers: Sequence[Spec]) -> Iterator[tuple[str, Spec]]:
    """Each axis that these layers define, after its channel."""
    for layer in layers:
        for channel, encoding in layer["encoding"].items():
            if isinstance(encoding, dict) and encoding.get("axis"):
                yield channel, encoding["axis"]


def wrap_axis_titles(layers: Sequence[Spec], width: int, height: int) -> None:
    """Break the titles that are longer than their axes. A unit in brackets gets its own line."""
    for channel, axis in axes_of(layers):
        title = on_one_line(axis.get("title"))
        if not title:
            continue
        pixels = (width if channel == "x" else height) + _AXIS_TITLE_OVERHANG
        character = _AXIS_TITLE_SIZE * _PLAIN_WIDTH
        if len(title) * character > pixels:
            words, bracket, unit = title.rpartition(" (")
            axis["title"] = _wrapped([words, bracket.strip() + unit], pixels, character)


def on_one_line(title: Any) -> Any:
    """An axis's title as it was before it was wrapped."""
    return " ".join(title) if isinstance(title, list) else title


def _title_and_subtitle(title: str, size: int, small_text: Sequence[str], pixels: int) -> Spec:
    spec: Spec = {"text": _wrapped(title.split("\n"), pixels, size * _BOLD_WIDTH), "fontSize": size}
    lines = _wrapped(small_text, pixels, _SMALL_SIZE * _PLAIN_WIDTH)
    if lines:
        spec |= {
            "subtitle": lines,
            "subtitleFontSize": _SMALL_SIZE,
            "subtitleFontWeight": "normal",
            "subtitleColor": GREY,
        }
    return spec


def _wrapped(paragraphs: Sequence[str], pixels: int, pixels_per_character: float) -> list[str]:
    characters = int(pixels / pixels_per_character)
    lines = []
    for paragraph in paragraphs:
        lines += textwrap.wrap(wording.visible(paragraph), characters, break_on_hyphens=False)
    return [safe_text(line) for line in lines]


def _paragraphs(lines: Sequence[str]) -> list[str]:
    paragraphs: list[str] = []
    for line in lines:
        if paragraphs and not paragraphs[-1].endswith("."):
            paragraphs[-1] += f" {line}"
        else:
            paragraphs.append(line)
    return paragraphs
