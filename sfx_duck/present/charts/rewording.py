"""Change the words of a finished chart, which cannot be drawn again."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping

from sfx_duck.present.charts.parts import Spec, safe_text
from sfx_duck.present.wording import visible

_SUBTITLE_CHARACTERS = 100  # in one line


def reworded(spec_json: str, axis_titles: Mapping[str, str], phrases: Mapping[str, str]) -> str:
    """The chart with these axis titles, and these phrases of its subtitle, replaced."""

    def edit(node: Spec) -> Spec:
        axis = node.get("axis")
        if isinstance(axis, dict) and axis.get("title") in axis_titles:
            axis["title"] = safe_text(axis_titles[axis["title"]])
        if "subtitle" in node:
            subtitle = " ".join(node["subtitle"])
            for old, new in phrases.items():
                subtitle = subtitle.replace(old, new)
            lines = textwrap.wrap(visible(subtitle), _SUBTITLE_CHARACTERS)
            node["subtitle"] = [safe_text(line) for line in lines]
        return node

    # The hook is given every object of the JSON, however deep it lies.
    return json.dumps(json.loads(spec_json, object_hook=edit))
