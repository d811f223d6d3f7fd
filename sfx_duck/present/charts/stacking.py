"""Put the charts of several comparisons into one, each above the next."""

from __future__ import annotations

import json
from collections.abc import Iterable

from sfx_duck.present.charts import hosts, titles
from sfx_duck.present.charts.parts import MAX_SPEC_BYTES, SCHEMA, Spec

_MAX_CHARTS = 6
_HEADING_PIXELS = 560


def stacked(specs: Iterable[Spec], count: int, title: str | None) -> Spec:
    """As many of these as fit, of `count` comparisons. Their axes of effects share one scale."""
    charts: list[Spec] = []
    for spec in specs:
        chart = {key: value for key, value in spec.items() if key not in ("$schema", "autosize")}
        if charts and len(json.dumps([*charts, chart])) > MAX_SPEC_BYTES:
            break
        charts.append(chart)
        if len(charts) == _MAX_CHARTS:
            break

    scales = dict.fromkeys(
        ("color", "fill", "stroke", "strokeDash", "shape", "size"), "independent"
    )
    stack = {
        "$schema": SCHEMA,
        "autosize": hosts.FIXED_PANELS,
        "vconcat": charts,
        "spacing": 32,
        "resolve": {"scale": scales | dict.fromkeys(_effect_channels(charts[0]), "shared")},
    }
    remarks = []
    if len(charts) < count:
        remarks.append(f"{len(charts)} of {count} comparisons. Name another to see it.")
    return titles.with_heading(stack, title or "", remarks, _HEADING_PIXELS)


def _effect_channels(chart: Spec) -> list[str]:
    """The axes that hold effects, which are those that reach to zero."""
    panel = chart["concat"][0] if "concat" in chart else chart.get("spec", chart)
    channels = []
    for layer in panel["layer"]:
        for channel in ("x", "y"):
            if layer["encoding"].get(channel, {}).get("scale", {}).get("zero"):
                channels.append(channel)
    return channels
