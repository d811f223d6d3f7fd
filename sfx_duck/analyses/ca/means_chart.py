"""How the effect goes with each trait, with all traits on one scale."""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.present.charts.parts import Spec, field, layer
from sfx_duck.present.sides import sides_of
from sfx_duck.present.traits import clear_rows, traits_among
from sfx_duck.present.variation import doubts, is_tested
from sfx_duck.present.wording import Row, standardised
from sfx_duck.tables.findings import Findings

_MOST_LINES = 50
_VERDICTS = ["Clear, even allowing for noise and all the comparisons", "Could be chance"]
Key = tuple[str, str | None]


def differences_spec(findings: Findings, options: ChartOptions) -> Spec:
    record, rows = findings.record, wording.rows_of(findings, "ca_moments")
    options.refuse_limits("y")
    variables = list(wording.grouped(rows, "variable"))
    for name in options.columns:
        if name not in variables:
            raise OptionError(f"{name!r} is not among the variables. {suggestion(name, variables)}")
    rows = wording.without_mirrors(rows)
    if options.columns:
        rows = [row for row in rows if row["variable"] in options.columns]
    elif any(standardised(row) is not None for row in traits_among(findings, rows)):
        rows = traits_among(findings, rows)
    populations = wording.grouped(rows, "population")
    figure = Figure(options, dict.fromkeys(populations, ()), can_colour=True)
    figure.remarks += doubts(findings, figure.populations)
    names = _fill(figure, [populations[name] for name in figure.populations], findings)
    step = 12 + 10 * len(figure.populations) if figure.is_coloured else 20
    figure.height = int(options.height or max(step * len(names), 60))
    figure.width = int(options.width or min(figure.width, 440))
    whose = figure.whose(record)
    about = (
        f"Effect of {wording.effect(record)}{whose}. "
        f"Lines are {wording.confidence(record)} pointwise intervals."
    )
    verdict = {"calculate": "datum.clear ? {!r} : {!r}".format(*_VERDICTS), "as": "verdict"}
    derived = [parts.naming("line", "variable", names), verdict]
    return figure.spec(_layers(figure, findings), "Which traits go with the effect", about, derived)


def _fill(figure: Figure, panels: Sequence[Sequence[Row]], findings: Findings) -> list[str]:
    """Give the figure its rows, and return the lines' names from the top down."""
    column, test = ("slope", "p_robust") if is_tested(findings) else ("diff", "p_joint")
    means = {side: f"{side}_plain" if is_tested(findings) else side for side in wording.SIDES}
    shown = means | {column: column, test: test}
    sizes: dict[Key, list[float]] = {}
    names: dict[Key, str] = {}
    constant: dict[str, None] = {}
    for row in (row for panel in panels for row in panel):
        if (size := standardised(row, column)) is None:
            constant[wording.shortened(wording.feature(row))] = None
        else:
            sizes.setdefault(_key(row), []).append(size)
            names[_key(row)] = wording.feature(row)
    kept = sorted(sizes, key=lambda key: -max(map(abs, sizes[key])))[:_MOST_LINES]
    kept.sort(key=lambda key: -sum(sizes[key]) / len(sizes[key]))
    lines = {key: at for at, key in enumerate(kept)}
    if len(kept) < len(sizes):
        figure.remarks.append(
            f"The {len(kept)} largest of {len(sizes):,} traits. Name variables to see others."
        )
    if not kept:
        raise NothingToDraw(
            f"There is nothing to draw: {listing(constant, 6)} is constant or missing. "
            "Choose other variables."
        )
    if constant:
        figure.remarks.append(f"Left out where constant or missing: {listing(constant, 6)}.")
    clear = {id(row) for panel in panels for row in clear_rows(findings, panel)}
    figure.rows = [
        {"panel": at, "line": lines[_key(row)], "clear": id(row) in clear}
        | {name: parts.rounded(row[source]) for name, source in shown.items()}
        | {
            f"scaled{end}": parts.rounded(standardised(row, f"{column}{end}"))
            for end in ("", "_lower", "_upper")
        }
        for at, panel in enumerate(panels)
        for row in panel
        if _key(row) in lines and standardised(row, column) is not None
    ]
    return [names[key] for key in kept]


def _key(row: Row) -> Key:
    return row["variable"], row["level"]


def _layers(figure: Figure, findings: Findings) -> list[Spec]:
    options, groups = figure.options, sides_of(findings).labels
    if is_tested(findings):
        x_title = "Change in the effect per standard deviation of the trait"
        tips = ("slope", "Change per unit", ",.4~g"), ("p_robust", "Robust p-value", ".3f")
    else:
        x_title = "Most minus least, in standard deviations"
        tips = ("diff", "Difference", ",.4~g"), ("p_joint", "Joint p-value", ".3f")
    x = field(
        "scaled",
        scale=parts.scale(options.limits("x"), zero=True),
        axis=parts.number_axis(
            options.x_title, x_title, figure.values("scaled_upper"), figure.width
        ),
    )
    y_axis = parts.axis(options.y_title, "", grid=True, ticks=False, labelPadding=6)
    shared: Spec = {
        "y": parts.in_order("variable", "line", axis=y_axis),
        "tooltip": figure.tooltip(
            ("variable", "Variable"),
            *((side, label, ",.4~g") for side, label in groups.items()),
            *tips,
        ),
    }
    if figure.is_coloured:
        shared["yOffset"] = parts.side_by_side("panel", len(figure.populations))
        shared["y"] |= {"scale": {"padding": 0}, "axis": y_axis | {"tickBand": "extent"}}
    key = parts.legend(direction="vertical", symbolStrokeColor="#333333", symbolOpacity=1)
    verdict = parts.keyed("verdict", {_VERDICTS[0]: "#333333", _VERDICTS[1]: "white"}, key)
    colour = figure.colour() if figure.is_coloured else {"value": parts.BLUE}
    span = {"x": x | {"field": "scaled_lower"}, "x2": {"field": "scaled_upper"}}
    dot: Spec = {"size": 55, "opacity": 1, "strokeWidth": 1.5}
    return [
        parts.zero_line("x"),
        layer("rule", shared | span | {"color": colour}, strokeWidth=2),
        layer("point", shared | {"x": x, "color": colour, "fill": verdict}, **dot),
        layer("circle", shared | {"x": x, "color": colour}, "datum.clear", aria=False, **dot),
    ]
