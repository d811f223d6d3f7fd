"""The two confidence sets, projected on any two columns."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from sfx_duck.analyses.subpop.chart_cells import Cells, Dimension
from sfx_duck.columns import Column
from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present import wording
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.figure import Figure
from sfx_duck.present.charts.options import ChartOptions
from sfx_duck.present.charts.parts import Spec, field, layer
from sfx_duck.present.numbers import is_finite, percent
from sfx_duck.present.sides import sides_of
from sfx_duck.present.traits import traits_among
from sfx_duck.present.variation import doubts
from sfx_duck.present.wording import Row, classified
from sfx_duck.sqltext import quote
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.run_record import RunRecord

if TYPE_CHECKING:
    from sfx_duck.engine.queries import Query

_EFFECT = "sfx_effect"
_ORDER_STATISTICS = ("min", "q1", "median", "q3", "max")
# The axis's format, by the days that it spans at most.
_DATE_TICKS = ((0.01, "%H:%M:%S"), (6, "%d %b %H:%M"), (180, "%d %b %Y"), (2_200, "%b %Y"))


def projection_spec(findings: Findings, options: ChartOptions) -> Spec:
    record, units = findings.record, _units(findings)
    if len(options.columns) not in (0, 2):
        raise OptionError(
            f"The sets are projected on two columns, not on {listing(options.columns)}. "
            f"Call chart(x, y); one of them may be {_EFFECT!r}."
        )
    types = units.engine.types(units.sql)
    names = options.columns or _telling_columns(findings, types)
    x, y = (
        _dimension(axis, _column(name, types, record), options)
        for axis, name in zip("xy", names, strict=True)
    )
    known = dict.fromkeys((row["population"] for row in classified(findings)), ())
    figure = Figure(options, known, can_colour=False)
    cells = Cells(units, (x, y), figure.populations, bool(options.overlap), wording.unit(record))
    figure.rows, sides = cells.rows, sides_of(findings)
    figure.remarks += doubts(findings, figure.populations) + cells.remarks
    sets = [*sides.labels.values(), "In both sets"][: 2 + cells.has_overlap]
    whose = figure.whose(record)
    about = (
        f"{wording.confidence(record)} confidence sets for the {percent(record.tail_share)} with "
        f"the highest and the lowest effects of {wording.effect(record)}{whose}."
    )
    labels = [parts.naming(o.name, f"{o.name}_label", o.labels) for o in (x, y) if o.labels]
    return figure.spec(
        [_points(figure, x, y, sets, wording.unit(record), cells.is_merged)],
        f"Who may be in each group: {sides.most} and {sides.least}",
        about,
        [parts.naming("side", "set", sets), *labels],
    )


def _units(findings: Findings) -> Query:
    units = findings.wide_units() if findings.wide_units else findings.units
    if units is None:
        raise OptionError(
            "This run's table of units is gone, so only its stored chart can be drawn. "
            "Call chart() with no other arguments, or run subpop again."
        )
    return units


def _column(name: str, types: Mapping[str, str], record: RunRecord) -> Column:
    if name not in types:
        own = [column for column in types if not column.startswith("sfx_")]
        if record.row_id and len(own) <= 1:
            raise OptionError(
                f"Cannot project on {name!r}: with row_id, the stored units keep only "
                f"{record.row_id!r} of the source's columns. Call chart() alone for the stored "
                "chart, or draw this one from a fresh subpop()."
            )
        raise OptionError(f"The data has no column {name!r}. {suggestion(name, [*own, _EFFECT])}")
    column = Column(name, quote(name), types[name])
    if not _is_drawable(column):
        raise OptionError(
            f"Cannot project on {name!r}, which is {column.type}. "
            "Choose a number, a date, a boolean or text."
        )
    return column


def _is_drawable(column: Column) -> bool:
    return column.is_number or column.is_time or column.is_factor


def _dimension(axis: str, column: Column, options: ChartOptions) -> Dimension:
    if column.is_factor:
        options.refuse_limits(axis)
    return Dimension(axis, column, options.limits(axis, column.is_time))


def _telling_columns(findings: Findings, types: Mapping[str, str]) -> list[str]:
    """The two variables that best tell the groups apart, or else the effect itself."""
    record = findings.record
    statistics = wording.grouped(wording.rows_of(findings, "subpop_stats"), "variable")

    def rank(name: str) -> tuple[bool, bool, float]:
        levels = [rows for key, rows in statistics.items() if key.startswith(f"{name}[")]
        own = [statistics[name]] if name in statistics else levels
        # A variable with few values would pile both sets on the same few spots.
        seen = {row[end] for row in statistics.get(name, [])[:2] for end in _ORDER_STATISTICS}
        gap = max(map(_separation, own), default=0)
        return not traits_among(findings, [{"variable": name}]), len(seen) < 7, -gap

    listed = list(json.loads(record.variables or "{}"))
    usable = [n for n in listed if n in types and _is_drawable(Column(n, n, types[n]))]
    empty = {n for n, rows in statistics.items() if not any(is_finite(r["mean"]) for r in rows)}
    usable = [name for name in usable if name not in empty]
    best = sorted(usable, key=rank)[:2]
    # With row_id a stored run lacks the variables, and the error should name one of them.
    if not best and record.row_id and "charts" in findings.tables:
        best = listed[:1]
    chosen = sorted(best, key=listed.index)
    return [*chosen, _EFFECT, _EFFECT][:2] if chosen else ["sfx_population", _EFFECT]


def _separation(rows: Sequence[Row]) -> float:
    """The gap between the first population's two means, as a share of their joint spread."""
    pair = [row for row in rows[:2] if is_finite(row["mean"])]
    if len(pair) < 2:
        return 0
    gap = abs(pair[0]["mean"] - pair[1]["mean"])
    spread = max(row["q3"] for row in pair) - min(row["q1"] for row in pair)
    spread = spread or max(row["max"] for row in pair) - min(row["min"] for row in pair)
    return gap / spread if spread else 0


def _position(figure: Figure, own: Dimension) -> tuple[Spec, Spec]:
    """An axis's encoding, and its line in the tooltip."""
    name, column = own.name, own.column
    title = getattr(figure.options, f"{name}_title")
    default = "Effect" if column.name == _EFFECT else column.name
    if column.is_factor:
        slant = {"labelAngle": -35 if len(own.labels) > 6 else 0} if name == "x" else {}
        shown = parts.axis(title, default, grid=True, tickBand="extent", **slant)
        tip = field(f"{name}_label", "nominal", title=name)
        return parts.in_order(f"{name}_label", name, axis=shown, scale={"padding": 0}), tip
    scale = parts.scale(own.limits, zero=False, nice=False, padding=18)
    values = figure.values(name)
    if column.is_time:
        days = (max(values, default=0) - min(values, default=0)) / 864e5
        ticks = next((style for longest, style in _DATE_TICKS if days < longest), "%Y")
        shown = parts.axis(title, default, tickCount=max(figure.width // 110, 3), format=ticks)
        style = "%Y-%m-%d" if column.type == "DATE" else "%Y-%m-%d %H:%M:%S"
        tip = field(name, "temporal", title=name, format=style, formatType="utc")
        return field(name, "temporal", scale=scale | {"type": "utc"}, axis=shown), tip
    shown = parts.number_axis(
        title, default, values, figure.width if name == "x" else figure.height
    )
    return field(name, scale=scale, axis=shown), field(name, title=name, format=",.6~g")


def _points(
    figure: Figure, x: Dimension, y: Dimension, sets: Sequence[str], noun: str, is_merged: bool
) -> Spec:
    key = parts.legend(symbolOpacity=1, symbolSize=70, direction="vertical")

    def by_set(*looks: str) -> Spec:
        return parts.keyed("set", dict(zip(sets, looks, strict=False)), key)

    (across, x_tip), (up, y_tip) = _position(figure, x), _position(figure, y)
    counted = f"{noun.capitalize()}s"
    encoding: Spec = {
        "x": across,
        "y": up,
        "color": by_set(parts.VERMILION, parts.BLUE, "#999999"),
        "shape": by_set("circle", "diamond", "square"),
        "tooltip": [*figure.tooltip(("set", "Set"), ("count", counted, ",d")), x_tip, y_tip],
    }
    largest = max(figure.values("count"), default=1)
    if largest > 1:
        room = figure.width * figure.height * len(figure.populations) // len(figure.rows)
        area = max(min(18 * largest, room * 2 // 3, 700 // figure.columns), 36)
        marks = sorted({1, *(10**k for k in range(1, len(str(largest // 2)))), largest})[-4:]
        sizes = {"domain": [1, largest], "range": [6 if is_merged else 18, area], "zero": False}
        shown = parts.legend(title=counted, values=marks, format=",d", titleFontWeight="normal")
        shown |= {"titleOrient": "left", "symbolFillColor": "#999999"}
        encoding["size"] = field("count", scale=sizes, legend=shown)
    # Side by side within a level or a bin, so that one set does not hide the other.
    style: Spec = {"size": 26, "filled": True, "opacity": 0.6, "aria": False}
    if dodged := next((own for own in (y, x) if own.labels), None):
        encoding[f"{dodged.name}Offset"] = parts.side_by_side("side", len(sets))
    elif is_merged:
        style["xOffset"] = {"expr": f"[-1, 1, 0][datum.side] * {figure.width / 200}"}
    if y.labels and not figure.options.height:
        figure.height = max(figure.height, 22 * len(set(figure.values("y"))))
    return layer("point", encoding, **style)
