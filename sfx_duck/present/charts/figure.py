"""The frame around a chart's layers: which populations, in colours or in panels, and the titles.

An analysis makes a `Figure`, builds layers that suit its layout, and calls `spec` for the whole
chart. Each row of the data has a field `panel`, which is its population's position among those
drawn, even where the populations share one panel and differ by colour.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sfx_duck.errors import OptionError, suggestion
from sfx_duck.present.charts import hosts, parts, titles
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.charts.units import PERCENTAGE_POINTS, unit_of
from sfx_duck.present.wording import among, column_name, visible
from sfx_duck.tables.run_record import RunRecord

RowsByPopulation = Mapping[str, Sequence[Spec]]

_DEFAULT_PANELS = 12
_MAX_PANELS = 36
_DEFAULT_COLOURS = 3  # more populations than this get a panel each
_MAX_DATA_BYTES = 850_000  # with the labels and layers, a spec then stays under 1 MB
_PANEL_SIZES = {1: (520, 320), 2: (290, 220), 3: (190, 160)}  # by the number of columns
_SPACING = 20  # between panels
_AXIS_PIXELS = 60


class Figure:
    """A chart's data and layout. Its builder may change its rows, unit, size and remarks."""

    def __init__(
        self,
        record: RunRecord,
        options: ChartOptions,
        rows_by_population: RowsByPopulation,
        can_colour: bool,
        series: str = "population",
    ) -> None:
        """Choose the populations and their layout.

        rows_by_population: the data of every population that could be drawn. Where the data
            depends on which are chosen, give each no rows, and set `rows` afterwards.
        can_colour: False if the chart needs colour for something other than the population.
        series: what to call a population, where something else takes their place.
        """
        self.record = record
        self.options = options
        self.unit = unit_of(record)  # of the effects that it shows
        self._series = series
        self._in_hundredths: dict[str, str] = {}  # the fields that tooltips show so, by source
        self.remarks: list[str] = []  # under the title: what was left out, or may be noise

        self.populations = _chosen_populations(record, options.population, rows_by_population)
        count = len(self.populations)
        if options.population is None and count < len(rows_by_population):
            self.remarks.append(
                f"The first {count} of {len(rows_by_population):,} {series}s. "
                "Name others to see them."
            )

        self.rows: list[Spec] = []
        for panel, population in enumerate(self.populations):
            for row in rows_by_population[population]:
                self.rows.append({"panel": panel, **row})

        self.is_faceted = _needs_panels(count, options.facet, can_colour)
        self.is_coloured = count > 1 and not self.is_faceted
        self.columns = _panel_columns(count) if self.is_faceted else 1
        default_width, default_height = _PANEL_SIZES[self.columns]
        self.width = int(options.width or default_width)  # of one panel, in pixels
        self.height = int(options.height or default_height)
        self.axis_pixels = _AXIS_PIXELS  # beside the panels, for the labels of the y axis

    def population_colour(self) -> Spec:
        """The encoding that gives each population its colour."""
        legend = parts.legend(columns=3, symbolOpacity=1, symbolType="circle")
        labels = parts.distinct_labels(self.populations)
        colours = dict(zip(labels, parts.PALETTE, strict=False))
        return parts.styled_field("population", colours, legend)

    def among(self) -> str:
        """Words for its one population: " in region=north". The legend or panels name several."""
        if len(self.populations) > 1:
            return ""
        return among(self.record, self.populations[0])

    def values(self, *fields: str) -> list[Any]:
        """All values of these fields, with None where a row lacks one."""
        values: list[Any] = []
        for row in self.rows:
            values.extend(row.get(name) for name in fields)
        return values

    def tooltip(self, *lines: Spec) -> list[Spec]:
        """These lines, led by the population if there are several."""
        if len(self.populations) > 1:
            return [parts.text_tip("population", self._series.capitalize()), *lines]
        return list(lines)

    def effect_encoding(self, axis: str, name: str, title: str, extent: Sequence[str]) -> Spec:
        """Effects on the axis "x" or "y". `extent` has the fields that reach furthest."""
        limits = self.options.limits(axis)
        guide = self.effect_axis(axis, title, limits or self.values(*extent))
        return parts.field(name, scale=parts.scale(limits, zero=True), axis=guide)

    def effect_axis(self, axis: str, title: str, values: Iterable[float | None]) -> Spec:
        """An axis for these effects, in the unit that the sentences use."""
        pixels = self.width if axis == "x" else self.height * 5 // 4
        given, unit = self.options.axis_title(axis), self.unit
        if unit is None:
            return parts.number_axis(given, title, values, pixels)
        # The user's title may not name the unit, so the ticks then do.
        symbol = "" if given is None and unit is PERCENTAGE_POINTS else unit.symbol
        ticks = {"format": ",~%", "labelExpr": f"replace(datum.label, '%', '{symbol}')"}
        return parts.number_axis(given, unit.after(title), (), pixels) | ticks

    def effect_tip(self, name: str, title: str) -> Spec:
        """A line of a tooltip that shows an effect, in the unit of the axis."""
        unit = self.unit
        if unit is None:
            return parts.number_tip(name, title)
        self._in_hundredths[name] = f"{name}_shown"
        return parts.number_tip(f"{name}_shown", f"{title} ({unit.symbol.strip()})")

    def spec(
        self, layers: list[Spec], title: str, subtitle: str, transforms: Sequence[Spec] = ()
    ) -> Spec:
        """The whole chart. The titles give way to the user's, and `transforms` add fields."""
        panel = self._panel(layers)
        if self.is_faceted:
            header = {
                "title": None,
                "labelFontSize": 12,
                "labelFontWeight": "bold",
                "labelLimit": self.width,
                "labelPadding": 4,
            }
            facet = parts.sorted_field("population", "panel", header=header)
            view = {"facet": facet, "columns": self.columns, "spacing": _SPACING, "spec": panel}
        else:
            view = panel | parts.own_key(layers)
            if not self.options.width:
                view |= {"width": self._picture_width, "autosize": hosts.FITTED_WIDTH}
        return self._whole(view, title, subtitle, transforms)

    def spec_of_panels(
        self, panels: Sequence[tuple[Spec, list[Spec]]], title: str, subtitle: str
    ) -> Spec:
        """The whole chart, of panels that each have their own heading, layers and x axis."""
        views = []
        for position, (heading, layers) in enumerate(panels):
            own_rows = [{"filter": f"datum.panel == {position}"}]
            views.append(self._panel(layers) | {"title": heading, "transform": own_rows})
        view = {
            "concat": views,
            "columns": self.columns,
            "spacing": _SPACING,
            "resolve": {"scale": {"y": "shared"}},
        }
        return self._whole(view, title, subtitle, ())

    @property
    def _picture_width(self) -> int:
        return self.width * self.columns + self.axis_pixels

    def _panel(self, layers: list[Spec]) -> Spec:
        titles.wrap_axis_titles(layers, self.width, self.height)
        return {"layer": layers, "width": self.width, "height": self.height}

    def _whole(self, view: Spec, title: str, subtitle: str, transforms: Sequence[Spec]) -> Spec:
        record, options = self.record, self.options
        if record.comparison_count > 1 and record.comparison is not None:
            title = f"{title} ({record.comparison})"
        small_text = [subtitle, *self.remarks]
        spec: Spec = {
            "$schema": parts.SCHEMA,
            "description": visible(" ".join([f"{title}.", *small_text])),
            "autosize": hosts.FIXED_PANELS,
        }
        if options.subtitle is not None:
            small_text = options.subtitle.split("\n")
        elif options.title == "":  # what was left out is said even where no title is wanted
            small_text = self.remarks
        title = title if options.title is None else options.title
        spec = titles.with_heading(spec, title, small_text, hosts.text_pixels(self._picture_width))

        labels = parts.label_lookup("panel", "population", self.populations)
        hundredths = []
        for name, shown in self._in_hundredths.items():
            value = f"isValid(datum.{name}) ? 100 * datum.{name} : null"
            hundredths.append({"calculate": value, "as": shown})
        data = {"transform": [labels, *transforms, *hundredths], "data": {"values": self.rows}}
        return spec | view | data


def _needs_panels(populations: int, facet: bool | None, can_colour: bool) -> bool:
    max_colours = len(parts.PALETTE) if can_colour else 1
    if facet is False and populations > max_colours:
        raise OptionError(
            f"This chart cannot tell {populations} populations apart by colour. Leave facet out, "
            f"or choose at most {max_colours} with population=."
        )
    if populations == 1:
        return False
    if not can_colour:
        return True
    return populations > _DEFAULT_COLOURS if facet is None else bool(facet)


def _panel_columns(panels: int) -> int:
    return 2 if panels in (2, 4) else 3


def _chosen_populations(
    record: RunRecord, requested: Any, available: RowsByPopulation
) -> list[str]:
    """The labels of those that the user asked for, or else of the first few."""
    if not available:
        raise NothingToDraw("There is nothing to draw: this result has no rows. See its notes.")
    if requested is None:
        return _as_many_as_fit(list(available)[:_DEFAULT_PANELS], available)

    if isinstance(requested, str) or not isinstance(requested, Iterable):
        requested = [requested]
    labels = [_matching_label(record, name, list(available)) for name in requested]
    chosen = list(dict.fromkeys(labels))
    if not chosen:
        raise OptionError("population is empty. Give at least one label, or leave it out.")
    capacity = len(_as_many_as_fit(chosen[:_MAX_PANELS], available))
    if len(chosen) > capacity:
        raise OptionError(
            f"{len(chosen):,} populations are too many for one chart of this result. "
            f"Give population= at most {capacity} at a time."
        )
    return chosen


def _as_many_as_fit(populations: list[str], rows_by_population: RowsByPopulation) -> list[str]:
    """The first populations whose data together fits in one chart, and always at least one."""
    data_bytes = 0
    for position, population in enumerate(populations):
        rows = rows_by_population[population]
        data_bytes += len(json.dumps(rows)) + len('"panel": 99, ') * len(rows)
        if position > 0 and data_bytes > _MAX_DATA_BYTES:
            return populations[:position]
    return populations


def _matching_label(record: RunRecord, requested: object, labels: Sequence[str]) -> str:
    """A population is named by its label or, under `by`, by its value alone, as in `contrast`."""
    name = str(requested).lower() if isinstance(requested, bool) else str(requested)
    if name in labels:
        return name
    matches = [label for label in labels if column_name(record, label) == name]
    if not matches:
        matches = [label for label in labels if label.endswith(f"={name}")]
    if len(matches) != 1:
        raise OptionError(
            f"There is no one population {requested!r} to draw. {suggestion(name, labels)}"
        )
    return matches[0]
