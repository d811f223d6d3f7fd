"""The chart of `segments`: a panel for each variable, from the clearest evidence down.

A number's segments stand at their mean values on a linear scale, and a factor's side by side.
Each panel has its own x axis, and all share the scale of the effect.
"""

from __future__ import annotations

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
from sfx_duck.present.charts import parts, titles, units
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import BLUE, GREY, VERMILION, KeyEntry, Spec, field, layer
from sfx_duck.present.numbers import p_equals
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row

_OUTCOMES = "What the outcomes show, with its interval"
_MODEL = "What the model predicts"
_AVERAGE = "Average of the segments"
_DEFAULT_PANELS, _MAX_PANELS = 12, 36
_MAX_LEVELS = 16  # in one panel
_LEVEL_CHARACTERS = 28
_OWN_AXIS_PIXELS = 45  # that a panel gives up for its own y axis
_DATE = re.compile(r"\d{4}-\d\d-\d\d")

_IS_SEGMENT = "isValid(datum.x)"


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    return {"segments": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """Panels of the variables that the user named, or else of the clearest."""
    record = findings.record
    no_rows = dict.fromkeys(findings.rows_by_population("segments"), ())
    chosen = Figure(record, replace(options, facet=None), no_rows, can_colour=False)
    variables = _chosen_variables(findings, options, chosen.populations)
    shown = variables[: _MAX_PANELS if options.columns else _DEFAULT_PANELS]
    if options.facet is False and len(shown) > 1:
        raise OptionError("segments draws a panel for each variable. Leave facet out, or name one.")
    is_one_number = len(shown) == 1 and _has_number_axis(shown[0])
    if options.x_limits is not None and not is_one_number:
        raise OptionError("x_limits needs a chart of one number, as in chart('age').")

    names = [_panel_name(variable, len(chosen.populations)) for variable in shown]
    labels = parts.distinct_labels(names)
    data = dict(zip(labels, map(_panel_rows, shown), strict=True))
    figure = Figure(record, replace(options, population=labels), data, can_colour=False)
    figure.remarks += chosen.remarks + _remarks(findings, shown, len(variables))
    clear = clearly_differing(findings)
    verdicts = [_verdict(findings, variable, variable in clear) for variable in shown]
    effect = f"Effect of {titles.compared_effect(record)}{chosen.among()}."
    intervals = f"{wording.confidence(record)} intervals hold all at once."

    if not figure.is_faceted:
        subtitle = f"{effect} The {intervals}"
        figure.remarks.insert(0, f"{verdicts[0]}.")
        layers = _layers(findings, figure, shown[0])
        return figure.spec(layers, f"The effect by {names[0]}", subtitle)

    if not options.width:
        figure.width -= _OWN_AXIS_PIXELS * (figure.columns - 1) // figure.columns
    panels = []
    for variable, name, verdict in zip(shown, names, verdicts, strict=True):
        heading = titles.panel_heading(name, [verdict], figure.width + _OWN_AXIS_PIXELS // 2)
        panels.append((heading, _layers(findings, figure, variable)))
    subtitle = f"{effect} Each panel's {intervals}"
    return figure.spec_of_panels(panels, "By what does the effect differ?", subtitle)


def _chosen_variables(
    findings: Findings, options: ChartOptions, populations: Sequence[str]
) -> list[VariableRows]:
    variables = [item for item in by_evidence(findings) if item.population in populations]
    if not options.columns:
        return variables
    names = [variable.name for variable in variables]
    chosen = options.chosen_variables(findings.record, names, "This result has no segments of {!r}")
    return [variable for variable in variables if variable.name in chosen]


def _panel_name(variable: VariableRows, population_count: int) -> str:
    name = wording.shortened(variable.name)
    if population_count > 1:
        return f"{name}, {wording.shortened(variable.population)}"
    return name


def _verdict(findings: Findings, variable: VariableRows, is_clear: bool) -> str:
    if variable.p_equal is None:
        return "Too thin to compare"
    test = p_equals(variable.p_equal, findings.record.draws)
    if not is_clear:
        return f"Could be chance ({test})"
    if findings.record.scores_in_doubt:
        return f"Differs, but in doubt ({test})"
    return f"Differs ({test})" if has_scores(findings) else f"Differs in the model ({test})"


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


def _panel_rows(variable: VariableRows) -> list[Spec]:
    """A row for each segment, and one without `x` for their average."""
    rows = _drawn_rows(variable)
    if _has_number_axis(variable):
        places = [row["mean_value"] for row in rows]
    else:
        places = list(range(len(rows)))
    data = []
    for place, tick, row in zip(places, _tick_labels(variable), rows, strict=True):
        data.append({"x": place, "tick": tick, **_numbers(row)})

    estimated = [row for row in variable.rows if parts.rounded(row["estimate"]) is not None]
    share = sum(row["share"] for row in estimated)
    if share:
        average = sum(row["share"] * row["estimate"] for row in estimated) / share
        data.append({"estimate": parts.rounded(average)})
    return data


def _tick_labels(variable: VariableRows) -> list[str]:
    labels = map(_tick_label, _drawn_rows(variable))
    return parts.distinct_labels(wording.shortened(label, _LEVEL_CHARACTERS) for label in labels)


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


# A panel's layers


def _layers(findings: Findings, figure: Figure, variable: VariableRows) -> list[Spec]:
    record = findings.record
    y_title = units.effect_name(record) if figure.is_faceted else wording.axis_title(record)
    y = figure.effect_encoding("y", "estimate", y_title, ("lower", "upper", "predicted"))
    x = _x_encoding(figure, variable)
    tooltip = [
        parts.text_tip("label", "Segment"),
        parts.number_tip("share", "Share", ".1%"),
        figure.effect_tip("estimate", "Effect"),
        figure.effect_tip("lower", "Lower"),
        figure.effect_tip("upper", "Upper"),
        figure.effect_tip("predicted", "Predicted"),
    ]

    def marks(name: str, colour: str, **style: object) -> list[Spec]:
        """Dots, which a line joins if the variable is a number."""
        position = {"x": x, "y": y | {"field": name}}
        is_drawn = f"{_IS_SEGMENT} && isValid(datum.{name})"
        dots = position | {"tooltip": tooltip}
        layers = [layer("point", dots, is_drawn, color=colour, opacity=1, **style)]
        if x["type"] == "quantitative":
            line = layer("line", position, is_drawn, color=colour, strokeWidth=1, aria=False)
            layers.insert(0, line)
        return layers

    average = layer("rule", {"y": y}, f"!{_IS_SEGMENT}", color=GREY, strokeDash=parts.DASHED)
    layers = [parts.zero_line("y"), average]
    key = [KeyEntry.dot(_OUTCOMES if has_scores(findings) else _MODEL, BLUE)]
    if has_scores(findings):
        # It is hollow and larger, since the estimate often lies on it.
        layers += marks("predicted", VERMILION, shape="diamond", size=110, strokeWidth=1.3)
        key.append(KeyEntry.diamond(_MODEL, VERMILION))
    key.append(KeyEntry.line(_AVERAGE, GREY, parts.DASHED))
    interval = {"x": x} | parts.y_range(y)
    layers.append(layer("rule", interval, _IS_SEGMENT, color=BLUE, strokeWidth=1.5))
    layers += marks("estimate", BLUE, filled=True, size=50)
    return [*layers, parts.key_layer(key)]


def _x_encoding(figure: Figure, variable: VariableRows) -> Spec:
    options = figure.options
    title = "" if figure.is_faceted else variable.name
    limits = options.limits("x")
    has_two_values = len(variable.rows) <= 2 and not limits  # such as 0 and 1
    if has_two_values or not _has_number_axis(variable):
        layout = parts.level_layout(_tick_labels(variable), figure.width)
        axis = parts.level_axis(options.x_title, title, **layout)
        return parts.sorted_field("tick", "x", axis=axis)

    places = [row["mean_value"] for row in variable.rows]
    axis = parts.number_axis(options.x_title, title, places, figure.width) | {"grid": False}
    return field("x", scale=parts.scale(limits, zero=False, nice=False, padding=16), axis=axis)
