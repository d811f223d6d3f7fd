"""The held-out check: real beside predicted effects in each tier, and the gain from targeting."""

from __future__ import annotations

from sfx_duck.errors import OptionError, listing
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import BLUE, VERMILION, Spec, field, layer
from sfx_duck.tables.findings import Findings

_ENDS = ("lower", "Lower", ".4~g"), ("upper", "Upper", ".4~g")
_KINDS = {"Real effect, with its interval": BLUE, "Predicted effect": VERMILION}


def tiers_spec(findings: Findings, options: ChartOptions) -> Spec:
    if options.columns not in ((), ("tiers",), ("gain",)):
        raise OptionError(f"validate draws 'tiers' or 'gain', not {listing(options.columns)}.")
    record, is_gain = findings.record, options.columns == ("gain",)
    table = wording.by_population(findings, "targeting" if is_gain else "validation_groups")
    known = {
        name: [{k: parts.rounded(v) for k, v in row.items() if k != "population"} for row in rows]
        for name, rows in table.items()
        if any(row["lower"] is not None for row in rows)
    }
    figure = Figure(options, known, can_colour=False)
    whose = figure.whose(record)
    about = (
        f"Effect of {wording.effect(record)}{whose}, on outcomes that the ranking had not seen, "
        f"with {wording.confidence(record)} intervals."
    )
    y = field(
        "gain" if is_gain else "estimate",
        scale=parts.scale(options.limits("y"), zero=True),
        axis=parts.number_axis(
            options.y_title,
            "Effect above the average" if is_gain else f"Effect on {wording.outcome(record)}",
            options.limits("y") or figure.values("lower", "upper"),
            figure.height * 3 // 2,
        ),
    )
    span = {"y": y | {"field": "lower"}, "y2": {"field": "upper"}}
    layers = [*(_gain if is_gain else _tiers)(figure, y, span), parts.zero_line("y")]
    title = "The gain from targeting" if is_gain else "Does the ranking hold up?"
    return figure.spec(layers, title, about)


def _tiers(figure: Figure, y: Spec, span: Spec) -> list[Spec]:
    figure.options.refuse_limits("x")
    title = "Tier, from the lowest predicted effects to the highest"
    x = field("tier", "ordinal", axis=parts.axis(figure.options.x_title, title, labelAngle=0))
    key = parts.legend(direction="vertical", symbolOpacity=1)
    shared = {
        "x": x,
        "color": parts.keyed("kind", _KINDS, key),
        "shape": parts.keyed("kind", dict(zip(_KINDS, ("circle", "diamond"), strict=True)), key),
        "tooltip": figure.tooltip(
            ("estimate", "Real effect", ".4~g"), *_ENDS, ("predicted", "Predicted", ".4~g")
        ),
    }
    dots = [
        layer(
            "point",
            shared | {"y": y | {"field": name}},
            filled=True,
            opacity=1,
            size=70,
            xOffset=at,
        )
        | {"transform": [{"calculate": repr(kind), "as": "kind"}]}
        for name, kind, at in zip(("estimate", "predicted"), _KINDS, (0, 11), strict=True)
    ]
    return [layer("rule", {"x": x, **span}, color=BLUE, strokeWidth=2), *dots]


def _gain(figure: Figure, y: Spec, span: Spec) -> list[Spec]:
    title = "Share treated, from the highest predicted effect down"
    shown = parts.axis(figure.options.x_title, title, format="~%", tickCount=figure.width // 50)
    x = field("share", scale=parts.scale(figure.options.limits("x") or [0, 1]), axis=shown)
    tooltip = figure.tooltip(("share", "Share", ".0%"), ("gain", "Gain", ".4~g"), *_ENDS)
    return [
        layer("area", {"x": x, **span}, color="#BFDAEE", aria=False),
        layer("line", {"x": x, "y": y}, color=BLUE, strokeWidth=2),
        layer("circle", {"x": x, "y": y, "tooltip": tooltip}, color=BLUE, opacity=1, size=40),
    ]
