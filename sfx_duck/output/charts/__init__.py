"""Charts of each analysis. Each kind is a function from a result to a Vega-Lite spec."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

import pyarrow as pa

from sfx_duck.errors import OptionError
from sfx_duck.output.charts.cdfs import cdf_variables, cdfs_spec
from sfx_duck.output.charts.curve import contrast_spec, curve_spec
from sfx_duck.output.charts.differences import differences_spec
from sfx_duck.output.charts.parts import Spec
from sfx_duck.output.charts.projection import projection_spec
from sfx_duck.output.charts.request import Request
from sfx_duck.output.charts.saving import save_chart
from sfx_duck.output.contents import Contents
from sfx_duck.output.tables import TABLES

if TYPE_CHECKING:
    import altair as alt

__all__ = ["Request", "draw", "save_chart", "stored_charts"]

# By the table that is drawn: the stored chart's name, and what makes its spec.
_KINDS: dict[str, tuple[str, Callable[[Contents, Request], Spec]]] = {
    "spe": ("curve", curve_spec),
    "spe_contrast": ("contrast", contrast_spec),
    "ca_moments": ("differences", differences_spec),
    "ca_dist": ("", cdfs_spec),
    "subpop_stats": ("projection", projection_spec),
}


def draw(contents: Contents, request: Request) -> alt.LayerChart | alt.FacetChart:
    from sfx_duck.output.charts.altair_charts import as_chart

    if request.overlap and contents.analysis != "subpop":
        raise OptionError(
            f"overlap is for the sets of subpop. Leave it out for {contents.analysis}."
        )
    stored = contents.tables.get("charts")
    # A stored run may no longer have the columns that its projection was made from.
    if contents.analysis == "subpop" and stored and _is_plain(request):
        return as_chart(json.loads(stored["spec"][0].as_py()))
    return as_chart(_KINDS[_main_table(contents)][1](contents, request))


def stored_charts(contents: Contents) -> pa.Table:
    """An analysis's default charts, as rows of the table `charts`."""
    if "charts" in contents.tables:
        return contents.tables["charts"]
    table = _main_table(contents)
    name, make = _KINDS[table]
    if table == "ca_dist":
        requests = {variable: Request((variable,)) for variable in cdf_variables(contents)}
    else:
        requests = {name: Request()} if len(contents.tables[table]) else {}
    specs = {name: json.dumps(make(contents, request)) for name, request in requests.items()}
    return TABLES["charts"].of(
        [
            {"analysis": contents.analysis, "name": name, "spec": spec}
            for name, spec in specs.items()
        ]
    )


def _main_table(contents: Contents) -> str:
    return next(name for name in _KINDS if name in contents.tables)


def _is_plain(request: Request) -> bool:
    return not request.columns and all(
        value is None or value is False
        for name, value in vars(request).items()
        if name != "columns"
    )
