"""Charts of each analysis."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pyarrow as pa

from sfx_duck.errors import OptionError
from sfx_duck.output.contents import Contents
from sfx_duck.output.tables import TABLES

Request = dict


def draw(contents: Contents, request: Any) -> Any:
    import altair as alt

    rows = contents.tables["populations"].to_pylist()
    return alt.Chart(alt.InlineData(rows)).mark_bar().encode(x="rows:Q", y="population:N")


def stored_charts(contents: Contents) -> pa.Table:
    if "charts" in contents.tables:
        return contents.tables["charts"]
    spec = draw(contents, None).to_json()
    return TABLES["charts"].of([{"analysis": contents.analysis, "name": "rows", "spec": spec}])


def save_chart(chart: Any, path: str | Path) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".html", ".svg", ".png", ".json"):
        raise OptionError(f"Cannot save a chart as {suffix!r}. Use .html, .svg, .png or .json.")
    chart.save(str(path), format=suffix[1:], inline=suffix == ".html")
