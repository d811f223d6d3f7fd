"""Charts as files that need no network."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from sfx_duck.errors import OptionError

_FORMATS = ("html", "svg", "png", "json")
# The menu's link to the online editor would send the data away.
_EMBED_OPTIONS = {"renderer": "svg", "actions": {"export": True, "editor": False}}


class ScriptSafeEncoder(json.JSONEncoder):
    """JSON for a script element, which '</script>' would end even inside a string."""

    def encode(self, o: Any) -> str:
        return super().encode(o).replace("<", "\\u003c")


def with_offline_defaults(kind: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of Altair's `save` or `to_html` for this kind of file."""
    if kind == "html":
        safe = {"json_kwds": {"cls": ScriptSafeEncoder} | (given.get("json_kwds") or {})}
        return {"inline": True, "embed_options": dict(_EMBED_OPTIONS)} | given | safe
    return {"scale_factor": 2} | given if kind == "png" else given


def save_chart(chart: Any, path: str | Path) -> None:
    """Save an Altair chart as HTML, SVG, PNG or JSON, by the path's suffix."""
    kind = Path(path).suffix.lower()[1:]
    if kind not in _FORMATS:
        raise OptionError(
            f"Cannot tell how to save a chart as {str(path)!r}. "
            "End the name with .html, .svg, .png or .json."
        )
    try:
        chart.save(str(path), format=kind, **with_offline_defaults(kind, {}))
    except OSError as error:
        raise OptionError(
            f"Cannot write the chart to {str(path)!r}: {error.strerror}. Choose another path."
        ) from error
