"""The chart of `segments`: a panel for each variable, from the clearest evidence down.

A number's segments stand at their mean values on a linear scale, and a factor's side by side.
Vega-Lite gives all panels of a facet the same kind of axis. So each panel's ticks and their labels
are rows of the data, and are drawn as marks.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from sfx_duck.analyses.segments.evidence import (
    VariableRows,
    by_evidence,
    clearly_differing,
    has_scores,
)
from sfx_duck.errors import OptionError
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import BLUE, VERMILION, Spec, field, layer, number_tip
from sfx_duck.present.numbers import p_equals
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_OUTCOMES = "What the outcomes show, with its interval"
_MODEL = "What the model predicts"
_DEFAULT_PANELS, _MAX_PANELS = 12, 36
_MAX_LEVELS = 16  # in one panel
_NAME_CHARACTERS, _LEVEL_CHARACTERS = 24, 20
_LEVEL_CHARACTERS_ACROSS = 32  # labels that need more than this across a panel are slanted
_MOST_STEPS = 5  # between the ticks of a number
_MARGIN = 0.08  # of a number's range, on either side
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

_IS_SEGMENT = "datum.role === 'segment'"
_IS_TICK = "datum.role === 'tick'"


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"segments": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """Panels of the variables that the user named, or else of the clearest."""
    record = findings.record
    no_rows: dict[str, list[Spec]] = {name: [] for name in findings.rows_by_population("segments")}
    chosen = Figure(replace(options, facet=None), no_rows, can_colour=False)
    variables = _chosen_variables(findings, options, chosen.populations)
    shown = variables[: _MAX_PANELS if options.columns else _DEFAULT_PANELS]
    if options.facet is False and len(shown) > 1:
        raise OptionError("segments draws a panel for each variable. Leave facet out, or name one.")
    is_one_number = len(shown) == 1 and _has_number_axis(shown[0])
    if options.x_limits is not None and not is_one_number:
        raise OptionError("x_limits needs a chart of one number, as in chart('age').")

    count = len(chosen.populations)
    titles = parts.distinct_labels(_panel_title(item, count, record.draws) for item in shown)
    limits = options.limits("x")
    data = {title: _panel_rows(item, limits) for title, item in zip(titles, shown, strict=True)}
    figure = Figure(replace(options, population=titles), data, can_colour=False)
    figure.remarks += chosen.remarks + _remarks(findings, shown, len(variables))

    subtitle = (
        f"Effect of {wording.effect(record)}{chosen.among(record)}. Each panel's "
        f"{wording.confidence(record)} intervals hold all at once."
    )
    title = "By what does the effect differ?" if figure.is_faceted else f"The effect by {titles[0]}"
    spec = figure.spec(_layers(findings, figure), title, subtitle)
    if figure.is_faceted:
        spec |= {"resolve": {"scale": {"x": "independent"}}, "align": "all"}
    return spec


def _chosen_variables(
    findings: Findings, options: ChartOptions, populations: Sequence[str]
) -> list[VariableRows]:
    variables = [item for item in by_evidence(findings) if item.population in populations]
    if not options.columns:
        return variables
    names = [variable.name for variable in variables]
    chosen = options.chosen_variables(findings.record, names, "This result has no segments of {!r}")
    return [variable for variable in variables if variable.name in chosen]


def _panel_title(variable: VariableRows, population_count: int, draws: int) -> str:
    title = wording.shortened(variable.name, _NAME_CHARACTERS)
    if population_count > 1:
        title += f", {variable.population}"
    if variable.p_equal is not None:
        title += f" ({p_equals(variable.p_equal, draws)})"
    return title


def _remarks(findings: Findings, shown: Sequence[VariableRows], available: int) -> list[str]:
    remarks = []
    if not has_scores(findings):
        remarks.append("These are the model's predictions, which take the formula as true.")
    if not any(variable in shown for variable in clearly_differing(findings)):
        remarks.append("No clear sign that these segments differ: this may be noise.")
    if len(shown) < available:
        remarks.append(
            f"The clearest {len(shown)} of {available:,} panels. Name others to see them."
        )
    if any(len(_drawn_rows(variable)) < len(variable.rows) for variable in shown):
        remarks.append(f"Only a variable's {_MAX_LEVELS} largest levels are drawn.")
    if any(len(variable.sound_rows) < len(variable.rows) for variable in shown):
        remarks.append("A segment without an interval is too thin for an estimate to be drawn.")
    return remarks


# A panel's data


def _has_number_axis(variable: VariableRows) -> bool:
    """Dates go by the names of their ranges, since their values count days."""
    first = variable.rows[0]
    return first["mean_value"] is not None and not _DATE.match(first["level"])


def _drawn_rows(variable: VariableRows) -> list[Row]:
    if _has_number_axis(variable):
        return list(variable.rows)
    largest = sorted(variable.rows, key=lambda row: -row["share"])[:_MAX_LEVELS]
    return [row for row in variable.rows if row in largest]


def _panel_rows(variable: VariableRows, limits: Sequence[float] | None) -> list[Spec]:
    """Rows of three roles: each segment, each tick, and the two ends of the axis."""
    rows = _drawn_rows(variable)
    is_number = _has_number_axis(variable)
    if is_number:
        places = [row["mean_value"] for row in rows]
        margin = _MARGIN * (max(places) - min(places)) or 1
        low, high = limits or (min(places) - margin, max(places) + margin)
        is_discrete = all(row["from_value"] == row["mean_value"] for row in rows)
        if is_discrete and len(rows) <= 2:
            ticks = {row["mean_value"]: row["level"] for row in rows}
        else:
            ticks = _round_ticks(low, high)
    else:
        places = list(range(len(rows)))
        low, high = -0.5, len(rows) - 0.5
        labels = [wording.shortened(_tick_label(row), _LEVEL_CHARACTERS) for row in rows]
        ticks = dict(zip(places, parts.distinct_labels(labels), strict=True))

    is_slanted = len(ticks) * max(map(len, ticks.values())) > _LEVEL_CHARACTERS_ACROSS
    data: list[Spec] = [{"role": "end", "x": low}, {"role": "end", "x": high}]
    for place, label in ticks.items():
        data.append({"role": "tick", "x": place, "label": label, "is_slanted": is_slanted})
    for place, row in zip(places, rows, strict=True):
        data.append({"role": "segment", "x": place, "is_number": is_number, **_numbers(row)})
    return data


def _tick_label(row: Row) -> str:
    """A level, or the start of a range of dates."""
    if row["from_value"] == row["to_value"]:
        return row["level"]
    return f"from {row['level'].partition(' to ')[0]}"


def _numbers(row: Row) -> Spec:
    """A thin segment's estimate may be far out, and would squeeze the scale for all others."""
    names = ["share", "predicted"]
    if row["se"] is not None:
        names += ["estimate", "lower", "upper"]
    label = parts.safe_text(wording.shortened(row["level"]))
    return {"label": label} | {name: parts.rounded(row[name]) for name in names}


def _round_ticks(low: float, high: float) -> dict[float, str]:
    """Multiples of 1, 2 or 5 times a power of ten, with their labels."""
    exponent = math.floor(math.log10((high - low) / _MOST_STEPS))
    steps = [multiple * 10.0**exponent for multiple in (1, 2, 5, 10)]
    step = next(step for step in steps if (high - low) / step <= _MOST_STEPS + 0.5)
    ticks = {}
    for count in range(math.ceil(low / step), math.floor(high / step) + 1):
        place = count * step
        # No comma below 10,000, so that a year looks like one.
        ticks[place] = f"{place:,.12g}" if max(-low, high) >= 10_000 else f"{place:.12g}"
    return ticks


# Its layers


def _layers(findings: Findings, figure: Figure) -> list[Spec]:
    options = figure.options
    y_limits = options.limits("y")
    y_title = f"Effect on {wording.outcome(findings.record)}"
    if figure.is_faceted:
        y_title = "Effect"
    y_values = y_limits or figure.values("lower", "upper", "predicted")
    y_axis = parts.number_axis(options.y_title, y_title, y_values, figure.height * 3 // 2)
    y = field("estimate", scale=parts.scale(y_limits, zero=True), axis=y_axis)
    x_axis = parts.axis(options.x_title, "", labels=False, ticks=False, grid=False, titlePadding=28)
    x = field("x", scale=parts.scale(options.limits("x"), zero=False, nice=False), axis=x_axis)

    kinds = {"estimate": _MODEL}
    if has_scores(findings):
        kinds = {"predicted": _MODEL, "estimate": _OUTCOMES}
    colours = {"estimate": BLUE, "predicted": VERMILION}
    shapes = {"estimate": "circle", "predicted": "diamond"}
    legend = parts.legend(direction="vertical", symbolOpacity=1)
    shared = {
        "x": x,
        "color": parts.styled_field("kind", {kinds[name]: colours[name] for name in kinds}, legend),
        "shape": parts.styled_field("kind", {kinds[name]: shapes[name] for name in kinds}, legend),
        "tooltip": [
            parts.text_tip("label", "Segment"),
            number_tip("share", "Share", ".1%"),
            number_tip("estimate", "Effect"),
            number_tip("lower", "Lower"),
            number_tip("upper", "Upper"),
            number_tip("predicted", "Predicted"),
        ],
    }

    layers = [parts.zero_line("y"), *_axis_layers(x, figure.height)]
    layers.append(
        layer("rule", {"x": x} | parts.y_range(y), _IS_SEGMENT, color=BLUE, strokeWidth=2)
    )
    for name, kind in kinds.items():
        position = {"x": x, "y": y | {"field": name}}
        is_joined = f"datum.is_number && isValid(datum.{name})"
        line = layer("line", position, is_joined, color=colours[name], strokeWidth=1, aria=False)
        dots = layer("point", shared | position, _IS_SEGMENT, filled=True, opacity=1, size=60)
        dots["transform"].append(parts.constant_field("kind", kind))
        if name == "predicted":  # or the estimate would often hide it
            dots["mark"]["size"] = 130
        layers += [line, dots]
    return layers


def _axis_layers(x: Spec, height: int) -> list[Spec]:
    """Ticks and labels below the panel. Unseen marks at the two ends stretch its scale."""
    at_bottom = {"x": x, "y": {"value": height}}
    tick_end = {"y2": {"value": height + 5}}
    label = at_bottom | {"text": field("label", "nominal")}
    style = {"clip": False, "fontSize": 11, "baseline": "top", "dy": 7, "aria": False}
    return [
        layer("point", at_bottom, "datum.role === 'end'", opacity=0, aria=False),
        layer("rule", at_bottom | tick_end, _IS_TICK, color="#888888", clip=False, aria=False),
        layer("text", label, f"{_IS_TICK} && !datum.is_slanted", **style),
        layer(
            "text",
            label,
            f"{_IS_TICK} && datum.is_slanted",
            angle=315,
            align="right",
            dx=-7,
            **style,
        ),
    ]
