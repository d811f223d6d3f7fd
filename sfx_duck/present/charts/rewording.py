"""Change the words of a stored chart of one analysis, which cannot be drawn again."""

from __future__ import annotations

import json
from collections.abc import Mapping

from sfx_duck.present.charts import titles
from sfx_duck.present.charts.hosts import for_storage
from sfx_duck.present.charts.parts import safe_text

_HEADING_PIXELS = 560


def reworded(spec_json: str, axis_titles: Mapping[str, str], phrases: Mapping[str, str]) -> str:
    """The chart with these titles of its axes, and these phrases of its heading, replaced."""
    spec = json.loads(spec_json)
    panel = spec.get("spec", spec)
    for _, axis in titles.axes_of(panel["layer"]):
        title = titles.on_one_line(axis.get("title"))
        if title in axis_titles:
            axis["title"] = safe_text(axis_titles[title])
    titles.wrap_axis_titles(panel["layer"], panel["width"], panel["height"])

    def edited(text: str) -> str:
        for old, new in phrases.items():
            text = text.replace(old, new)
        return text

    title, small_text = titles.heading_text(spec)
    spec = titles.with_heading(spec, edited(title), list(map(edited, small_text)), _HEADING_PIXELS)
    spec["description"] = edited(spec.get("description", ""))
    return json.dumps(for_storage(spec))
