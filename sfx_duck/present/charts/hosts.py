"""Make a chart ready for a *host*: a dashboard or a page that sets its size.

A host may replace a spec's width, and supply the `autosize` that it lacks. Streamlit's takes the
height for that of the whole picture, of which a heading and a legend can leave nothing for the
marks. So every chart says how it is sized.
"""

from __future__ import annotations

import copy
from importlib import resources

from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.titles import heading_text, with_heading, wrap_axis_titles

# The width is that of the whole picture, and the height that of the panel.
FITTED_WIDTH = {"type": "fit-x", "contains": "padding"}
# Both are those of a panel. Vega-Lite cannot fit several panels to a width.
FIXED_PANELS = {"type": "pad", "contains": "padding"}

_NARROW_PIXELS = 320  # a phone, or one of two columns in a dashboard
_NARROW_PANEL_PIXELS = 260
_PADDING = 10


def for_storage(spec: Spec) -> Spec:
    """A chart of one panel with its text narrow, since what juts out is taken from the panel."""
    if spec.get("autosize") != FITTED_WIDTH:
        return spec
    layers = copy.deepcopy(spec["layer"])
    wrap_axis_titles(layers, _NARROW_PANEL_PIXELS, spec["height"])
    for layer in layers:
        for encoding in layer["encoding"].values():
            if isinstance(encoding, dict) and "columns" in (encoding.get("legend") or {}):
                encoding["legend"]["columns"] = 1
    return with_heading(spec | {"layer": layers}, *heading_text(spec), _NARROW_PIXELS)


def from_storage(spec: Spec) -> Spec:
    """A stored chart with its heading as wide as the chart again."""
    if spec.get("autosize") != FITTED_WIDTH:
        return spec
    return with_heading(spec, *heading_text(spec), text_pixels(spec["width"]))


def text_pixels(picture_pixels: int) -> int:
    """How wide text may be in a picture of this width."""
    return max(picture_pixels - _PADDING, _NARROW_PIXELS)


def drawing_script() -> str:
    """JavaScript that defines `drawChart(element, spec)`, which lays a chart out to fit."""
    return (resources.files(__package__) / "draw_chart.js").read_text(encoding="utf-8")
