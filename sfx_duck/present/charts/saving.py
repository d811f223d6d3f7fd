"""Save charts as files that need no network."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sfx_duck.errors import OptionError

if TYPE_CHECKING:
    import altair as alt

_FORMATS = ("html", "svg", "png", "pdf", "json")
# The menu's link to the online editor would send the data away.
_EMBED_OPTIONS = {"renderer": "svg", "actions": {"export": True, "editor": False}}


class ScriptSafeEncoder(json.JSONEncoder):
    """JSON for a script element, which '</script>' would end even inside a string."""

    def encode(self, o: Any) -> str:
        return super().encode(o).replace("<", "\\u003c")


def with_offline_defaults(file_format: str | None, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of Altair's `save` or `to_html`, with our defaults for this format."""
    if file_format == "html":
        defaults = {"inline": True, "embed_options": dict(_EMBED_OPTIONS)}
        json_arguments = {"cls": ScriptSafeEncoder} | (arguments.get("json_kwds") or {})
        return defaults | arguments | {"json_kwds": json_arguments}
    if file_format == "png":
        return {"scale_factor": 2} | arguments
    return arguments


def save_chart(chart: alt.TopLevelMixin, path: str | Path) -> None:
    """Save an Altair chart as HTML, SVG, PNG, PDF or JSON, by the path's suffix."""
    file_format = Path(path).suffix.lower().removeprefix(".")
    if file_format not in _FORMATS:
        raise OptionError(
            f"Cannot tell how to save a chart as {str(path)!r}. "
            "End the name with .html, .svg, .png, .pdf or .json."
        )
    arguments = with_offline_defaults(file_format, {"format": file_format})
    try:
        chart.save(str(path), **arguments)
    except OSError as error:
        raise OptionError(
            f"Cannot write the chart to {str(path)!r}: {error.strerror}. Choose another path."
        ) from error
