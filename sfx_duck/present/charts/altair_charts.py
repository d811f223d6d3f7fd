"""Turn a Vega-Lite spec into an Altair chart. This is the only module that imports Altair."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import altair as alt

from sfx_duck.errors import refuse_connection_text
from sfx_duck.present.charts.address_space import require_room_to_draw
from sfx_duck.present.charts.hosts import FITTED_WIDTH, FIXED_PANELS
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.saving import ScriptSafeEncoder, with_offline_defaults

AltairChart = alt.LayerChart | alt.FacetChart | alt.ConcatChart | alt.VConcatChart

_PICTURE_FORMATS = ("png", "svg", "pdf")


class _Offline:
    """A mixin for Altair's charts, whose HTML loads scripts from the web and escapes no data."""

    _sizing = FIXED_PANELS

    def to_dict(self, *args: Any, **kwargs: Any) -> Spec:
        """With `autosize`, unless it is inside another chart. Altair combines none that has it."""
        is_outermost = (kwargs.get("context") or {}).get("top_level", True)
        spec = super().to_dict(*args, **kwargs)  # type: ignore[misc]
        if is_outermost and kwargs.get("format") != "vega":
            spec.setdefault("autosize", dict(self._sizing))
        return spec

    def save(self, fp: Any, format: str | None = None, *args: Any, **kwargs: Any) -> None:
        if format is None and isinstance(fp, str | Path):
            format = Path(fp).suffix.lower().removeprefix(".")
        if isinstance(fp, str | Path):
            refuse_connection_text(fp, "A chart")
        arguments = with_offline_defaults(format, kwargs)
        if format in _PICTURE_FORMATS or arguments.get("inline"):
            require_room_to_draw()
        super().save(fp, format, *args, **arguments)  # type: ignore[misc]

    def to_html(self, *args: Any, **kwargs: Any) -> str:
        arguments = with_offline_defaults("html", kwargs)
        if arguments["inline"]:
            require_room_to_draw()
        return super().to_html(*args, **arguments)  # type: ignore[misc]

    def to_url(self, **kwargs: Any) -> str:
        require_room_to_draw()
        return super().to_url(**kwargs)  # type: ignore[misc]

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> Any:
        """What a notebook shows, with the spec escaped for the script that holds it."""
        bundle = super()._repr_mimebundle_(*args, **kwargs)  # type: ignore[misc]
        if isinstance(bundle, dict) and "text/html" in bundle:
            spec = self.to_dict(context={"pre_transform": False})  # type: ignore[attr-defined]
            escaped_spec = json.dumps(spec, cls=ScriptSafeEncoder)
            bundle["text/html"] = bundle["text/html"].replace(json.dumps(spec), escaped_spec)
        return bundle


class OfflineLayerChart(_Offline, alt.LayerChart):  # type: ignore[misc]
    """A chart of one panel."""


class OfflineFittedChart(OfflineLayerChart):
    """A chart of one panel, whose width includes its axes."""

    _sizing = FITTED_WIDTH


class OfflineFacetChart(_Offline, alt.FacetChart):  # type: ignore[misc]
    """A chart with a panel for each population."""


class OfflineConcatChart(_Offline, alt.ConcatChart):  # type: ignore[misc]
    """A chart whose panels have axes of their own."""


class OfflineVConcatChart(_Offline, alt.VConcatChart):  # type: ignore[misc]
    """The charts of several comparisons, each above the next."""


def as_chart(spec: Spec) -> AltairChart:
    """Built by hand, since Altair's `from_dict` takes seconds to match every row to its schema."""
    properties = {key: value for key, value in spec.items() if key not in ("$schema", "autosize")}
    if "facet" in spec:
        properties["spec"] = as_chart(spec["spec"])
        return OfflineFacetChart(**properties)
    if "concat" in spec:
        properties["concat"] = list(map(as_chart, spec["concat"]))
        return OfflineConcatChart(**properties)
    if "vconcat" in spec:
        properties["vconcat"] = list(map(as_chart, spec["vconcat"]))
        return OfflineVConcatChart(**properties)
    properties["layer"] = [_altair_layer(layer) for layer in spec["layer"]]
    if spec.get("autosize") == FITTED_WIDTH:
        return OfflineFittedChart(**properties)
    return OfflineLayerChart(**properties)


def _altair_layer(layer: Spec) -> alt.Chart:
    properties = dict(layer)
    encoding = alt.FacetedEncoding(**properties.pop("encoding"))
    selections = properties.pop("params", ())
    chart = alt.Chart(encoding=encoding, **properties)
    for selection in selections:
        parameter = alt.selection_point(
            selection["name"], fields=selection["select"]["fields"], bind=selection["bind"]
        )
        chart = chart.add_params(parameter)
    return chart
