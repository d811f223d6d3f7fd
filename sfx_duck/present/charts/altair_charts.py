"""Specs as Altair charts. This is the only module that imports Altair."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import altair as alt

from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.saving import ScriptSafeEncoder, with_offline_defaults


class _Offline:
    """Altair's own pages load their scripts from the web, and do not escape the data."""

    def save(self, fp: Any, format: str | None = None, *args: Any, **kwargs: Any) -> None:
        if format is None and isinstance(fp, str | Path):
            format = Path(fp).suffix.lower()[1:]
        super().save(fp, format, *args, **with_offline_defaults(format, kwargs))  # type: ignore[misc]

    def to_html(self, *args: Any, **kwargs: Any) -> str:
        return super().to_html(*args, **with_offline_defaults("html", kwargs))  # type: ignore[misc]

    def _repr_mimebundle_(self, *args: Any, **kwargs: Any) -> Any:
        bundle = super()._repr_mimebundle_(*args, **kwargs)  # type: ignore[misc]
        if isinstance(bundle, dict) and "text/html" in bundle:
            spec = self.to_dict(context={"pre_transform": False})  # type: ignore[attr-defined]
            safe = json.dumps(spec, cls=ScriptSafeEncoder)
            bundle["text/html"] = bundle["text/html"].replace(json.dumps(spec), safe)
        return bundle


class OfflineLayerChart(_Offline, alt.LayerChart):  # type: ignore[misc]
    pass


class OfflineFacetChart(_Offline, alt.FacetChart):  # type: ignore[misc]
    pass


def as_chart(spec: Spec) -> alt.LayerChart | alt.FacetChart:
    """Built by hand: `from_dict` takes seconds to match every row against the schema."""
    own = {key: value for key, value in spec.items() if key != "$schema"}
    if "facet" not in own:
        return OfflineLayerChart(**_with_layers(own))
    own["spec"] = alt.LayerChart(**_with_layers(own["spec"]))
    return OfflineFacetChart(**own)


def _with_layers(spec: Spec) -> Spec:
    return spec | {"layer": [_layer(**own) for own in spec["layer"]]}


def _layer(encoding: Spec, params: Any = (), **spec: Any) -> alt.Chart:
    chart = alt.Chart(encoding=alt.FacetedEncoding(**encoding), **spec)
    for own in params:
        fields = own["select"]["fields"]
        chart = chart.add_params(alt.selection_point(own["name"], fields=fields, bind=own["bind"]))
    return chart
