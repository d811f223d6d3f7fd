"""The chart of `subpop`: the members of the two confidence sets, placed by any two columns.

A mark stands for all members at its place, and its size shows how many they are. The columns are
chosen in chart_columns.py, and the members are counted in chart_cells.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sfx_duck.analyses.subpop.chart_cells import MILLISECONDS_PER_DAY, Cells, Dimension, count_cells
from sfx_duck.analyses.subpop.chart_columns import (
    EFFECT_COLUMN,
    checked_column,
    default_columns,
    limits_without_outliers,
)
from sfx_duck.errors import OptionError, listing
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec, field, layer, number_tip, text_tip
from sfx_duck.present.charts.titles import compared_effect, who
from sfx_duck.present.charts.units import effect_name
from sfx_duck.present.groups import classified_populations, group_names
from sfx_duck.present.numbers import percent
from sfx_duck.present.variation import noise_remarks
from sfx_duck.tables.findings import Findings

if TYPE_CHECKING:
    from sfx_duck.engine.queries import Query

_GREY = "#999999"
# For the most affected's set, the least affected's set, and the members of both.
_SET_COLOURS = (parts.VERMILION, parts.BLUE, _GREY)
_SET_SHAPES = ("circle", "diamond", "square")
_PIXELS_PER_LEVEL = 22  # at least, on the y axis
# A time axis's format, by the number of days that it spans at most.
_TIME_FORMATS = {0.01: "%H:%M:%S", 6: "%d %b %H:%M", 180: "%d %b %Y", 2_200: "%b %Y"}


def default_charts(findings: Findings) -> dict[str, ChartOptions]:
    """The charts that are stored with a run, by name."""
    if len(findings.tables["subpop_stats"]) == 0:  # as under aggregates_only
        return {}
    return {"projection": ChartOptions()}


def chart_spec(findings: Findings, options: ChartOptions) -> Spec:
    """The sets on the two columns that were named, or else on those that best tell them apart."""
    record = findings.record
    units = _units(findings, options)
    x, y = _dimensions(findings, units, options)
    populations = [row["population"] for row in classified_populations(findings)]
    figure = Figure(record, options, dict.fromkeys(populations, ()), can_colour=False)

    noun = wording.unit(record)
    stored_labels = [wording.column_name(record, label) for label in figure.populations]
    cells = count_cells(units, (x, y), stored_labels, bool(options.overlap), noun)
    figure.rows = cells.rows
    figure.remarks += noise_remarks(findings, figure.populations)
    figure.remarks += cells.remarks

    names = group_names(findings)
    set_labels = [names.labels["most"], names.labels["least"]]
    if cells.has_overlap:
        set_labels.append("In both sets")
    transforms = [parts.label_lookup("side", "set", set_labels)]
    for axis, levels in cells.levels.items():
        transforms.append(parts.label_lookup(axis, f"{axis}_label", levels))

    title = f"{who(record)} may be in each group: {names.most} and {names.least}"
    subtitle = (
        f"{wording.confidence(record)} confidence sets for the {percent(record.tail_share)} with "
        f"the highest and the lowest effects of {compared_effect(record)}{figure.among()}."
    )
    marks = _marks_layer(figure, cells, x, y, set_labels, noun)
    # The marks keep the sizes that suit the usual height, even where many levels add to it.
    if y.column.is_factor and not options.height:
        figure.height = max(figure.height, _PIXELS_PER_LEVEL * len(set(figure.values("y"))))
    return figure.spec([marks], title, subtitle, transforms)


def _units(findings: Findings, options: ChartOptions) -> Query:
    """The table `units`, with all of the source's columns if they can still be had."""
    if findings.wide_units is not None:
        return findings.wide_units(drawn=options.columns)
    if findings.units is None:
        raise OptionError(
            "This run's table of units is gone, so only its stored chart can be drawn. "
            "Call chart() with no other arguments, or run subpop again."
        )
    return findings.units


def _dimensions(findings: Findings, units: Query, options: ChartOptions) -> list[Dimension]:
    """The x axis and the y axis."""
    if len(options.columns) not in (0, 2):
        raise OptionError(
            f"The sets are projected on two columns, not on {listing(options.columns)}. "
            f"Call chart(x, y); one of them may be {EFFECT_COLUMN!r}."
        )
    types = units.engine.types(units.sql)
    names = options.columns or default_columns(findings, types)
    dimensions = []
    for axis, name in zip(("x", "y"), names, strict=True):
        column = checked_column(name, types, findings.record)
        if column.is_factor:
            options.refuse_limits(axis)
        label = findings.record.column_labels.get(name, name)
        limits = options.limits(axis, column.is_time)
        if limits is None and column.is_number and not options.columns:
            limits = limits_without_outliers(findings, name)
        dimensions.append(Dimension(axis, column, label, limits))
    return dimensions


def _marks_layer(
    figure: Figure, cells: Cells, x: Dimension, y: Dimension, set_labels: Sequence[str], noun: str
) -> Spec:
    legend = parts.legend(symbolOpacity=1, symbolSize=70, direction="vertical")
    colours = dict(zip(set_labels, _SET_COLOURS, strict=False))
    shapes = dict(zip(set_labels, _SET_SHAPES, strict=False))
    count_title = f"{noun.capitalize()}s"
    encoding: Spec = {
        "x": _position(figure, cells, x),
        "y": _position(figure, cells, y),
        "color": parts.styled_field("set", colours, legend),
        "shape": parts.styled_field("set", shapes, legend),
        "tooltip": figure.tooltip(
            text_tip("set", "Set"),
            number_tip("count", count_title, ",d"),
            _position_tip(figure, x),
            _position_tip(figure, y),
        ),
    }
    largest_count = max(figure.values("count"))
    if largest_count > 1:
        encoding["size"] = _size_encoding(figure, largest_count, count_title, cells.is_merged)

    # The sets lie side by side within a level or a bin, so that one does not hide the other.
    style: Spec = {"size": 26, "filled": True, "opacity": 0.6, "aria": False}
    if y.column.is_factor:
        encoding["yOffset"] = parts.offset_field("side", len(set_labels))
    elif x.column.is_factor:
        encoding["xOffset"] = parts.offset_field("side", len(set_labels))
    elif cells.is_merged:
        style["xOffset"] = {"expr": f"[-1, 1, 0][datum.side] * {figure.width / 200}"}
    return layer("point", encoding, **style)


def _size_encoding(figure: Figure, largest_count: int, title: str, is_merged: bool) -> Spec:
    """A mark's area in square pixels grows with its count, as far as the panel has room."""
    pixels_per_mark = figure.width * figure.height * len(figure.populations) // len(figure.rows)
    largest_area = min(18 * largest_count, pixels_per_mark * 2 // 3, 700 // figure.columns)
    smallest_area = 6 if is_merged else 18
    areas = [smallest_area, max(largest_area, 36)]
    scale = {"domain": [1, largest_count], "range": areas, "zero": False}

    # The legend shows the largest count, and up to three powers of ten that are well below it.
    examples = [1]
    while examples[-1] * 10 <= largest_count // 2:
        examples.append(examples[-1] * 10)
    legend = parts.legend(
        title=title,
        values=[*examples[-3:], largest_count],
        format=",d",
        titleFontWeight="normal",
        titleFontSize=11,
        titleOrient="left",
        symbolFillColor=_GREY,
    )
    return field("count", scale=scale, legend=legend)


def _position(figure: Figure, cells: Cells, dimension: Dimension) -> Spec:
    """The encoding of one axis, which holds levels, times or numbers."""
    name, column = dimension.axis, dimension.column
    title = figure.options.axis_title(name)
    default_title = dimension.label
    if column.is_factor:
        axis = parts.level_axis(title, default_title, grid=True, tickBand="extent")
        drawn = [cells.levels[name][code] for code in set(figure.values(name))]
        if name == "x":
            axis |= parts.level_layout(drawn, figure.width)
        else:
            figure.axis_pixels += parts.label_pixels(drawn)
        return parts.sorted_field(f"{name}_label", name, axis=axis, scale={"padding": 0})

    limits = figure.options.limits(name, column.is_time)
    scale = parts.scale(limits, zero=False, nice=False, padding=18)
    values = figure.values(name)
    if column.is_time:
        tick_count = max(figure.width // 110, 3)
        axis = parts.axis(title, default_title, tickCount=tick_count, format=_time_format(values))
        return field(name, "temporal", scale=scale | {"type": "utc"}, axis=axis)

    if column.name == EFFECT_COLUMN:
        axis = figure.effect_axis(name, effect_name(figure.record), values)
        return field(name, scale=scale, axis=axis)
    pixels = figure.width if name == "x" else figure.height
    return field(name, scale=scale, axis=parts.number_axis(title, default_title, values, pixels))


def _time_format(milliseconds: Sequence[float]) -> str:
    days = (max(milliseconds) - min(milliseconds)) / MILLISECONDS_PER_DAY
    for max_days, time_format in _TIME_FORMATS.items():
        if days < max_days:
            return time_format
    return "%Y"


def _position_tip(figure: Figure, dimension: Dimension) -> Spec:
    """An axis's line in the tooltip. Its title is "x" or "y", since it may hold no user's text."""
    name, column = dimension.axis, dimension.column
    if column.is_factor:
        return text_tip(f"{name}_label", name)
    if column.is_time:
        time_format = "%Y-%m-%d" if column.type == "DATE" else "%Y-%m-%d %H:%M:%S"
        return field(name, "temporal", title=name, format=time_format, formatType="utc")
    if column.name == EFFECT_COLUMN:
        return figure.effect_tip(name, name)
    return number_tip(name, name, ",.6~g")
