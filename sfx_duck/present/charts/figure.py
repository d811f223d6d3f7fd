"""The frame around a chart's layers: which populations, in colours or in panels, and the titles.

An analysis makes a `Figure`, builds layers that suit its layout, and calls `spec` for the whole
chart. Each row of the data has a field `panel`, which is its population's position among those
drawn, even where the populations share one panel and differ by colour.
"""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sfx_duck.errors import OptionError, suggestion
from sfx_duck.present.charts import parts
from sfx_duck.present.charts.options import ChartOptions, NothingToDraw
from sfx_duck.present.charts.parts import Spec
from sfx_duck.present.wording import among, visible
from sfx_duck.tables.run_record import RunRecord

RowsByPopulation = Mapping[str, Sequence[Spec]]

_SCHEMA = "https://vega.github.io/schema/vega-lite/v6.json"
_DEFAULT_PANELS = 12
_MAX_PANELS = 36
_DEFAULT_COLOURS = 3  # more populations than this get a panel each
_MAX_DATA_BYTES = 850_000  # with the labels and layers, a spec then stays under 1 MB
_PANEL_SIZES = {1: (520, 320), 2: (320, 240), 3: (230, 170)}  # by the number of columns
_AXIS_PIXELS = 60  # beside the panels; the titles may reach over them
_MIN_TITLE_PIXELS = 360
_TITLE_PIXELS_PER_CHARACTER = 8
_REMARK_PIXELS_PER_CHARACTER = 5.5
_REMARK_FONT_SIZE = 11
_REMARK_COLOUR = "#555555"


class Figure:
    """A chart's data and layout. Its builder may change the rows and the size, and add remarks."""

    def __init__(
        self, options: ChartOptions, rows_by_population: RowsByPopulation, can_colour: bool
    ) -> None:
        """Choose the populations and their layout.

        rows_by_population: the data of every population that could be drawn. Where the data
            depends on which are chosen, give each no rows, and set `rows` afterwards.
        can_colour: False if the chart needs colour for something other than the population.
        """
        self.options = options
        self.remarks: list[str] = []  # under the title: what was left out, or may be noise

        self.populations = _chosen_populations(options.population, rows_by_population)
        count = len(self.populations)
        if options.population is None and count < len(rows_by_population):
            self.remarks.append(
                f"The first {count} of {len(rows_by_population):,} populations. "
                "Choose others with population=."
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

    def population_colour(self) -> Spec:
        """The encoding that gives each population its colour."""
        legend = parts.legend(columns=3, symbolOpacity=1, symbolType="circle")
        labels = parts.distinct_labels(self.populations)
        colours = dict(zip(labels, parts.PALETTE, strict=False))
        return parts.styled_field("population", colours, legend)

    def among(self, record: RunRecord) -> str:
        """Words for its one population: " in region=north". The legend or panels name several."""
        if len(self.populations) > 1:
            return ""
        return among(record, self.populations[0])

    def values(self, *fields: str) -> list[Any]:
        """All values of these fields, with None where a row lacks one."""
        values: list[Any] = []
        for row in self.rows:
            values.extend(row.get(name) for name in fields)
        return values

    def tooltip(self, *lines: Spec) -> list[Spec]:
        """These lines, led by the population if there are several."""
        if len(self.populations) > 1:
            return [parts.text_tip("population", "Population"), *lines]
        return list(lines)

    def spec(
        self, layers: list[Spec], title: str, subtitle: str, transforms: Sequence[Spec] = ()
    ) -> Spec:
        """The whole chart. `title` gives way to the user's, and `transforms` add fields."""
        spec: Spec = {"$schema": _SCHEMA, "description": visible(f"{title}. {subtitle}")}
        heading = self._heading(title, subtitle)
        if heading:
            spec["title"] = heading
        spec |= self._panels(layers)
        population_labels = parts.label_lookup("panel", "population", self.populations)
        spec["transform"] = [population_labels, *transforms]
        spec["data"] = {"values": self.rows}
        return spec

    def _panels(self, layers: list[Spec]) -> Spec:
        panel = {"layer": layers, "width": self.width, "height": self.height}
        if not self.is_faceted:
            return panel
        header = {
            "title": None,
            "labelFontSize": 12,
            "labelFontWeight": "bold",
            "labelLimit": self.width,
            "labelPadding": 4,
        }
        facet = parts.sorted_field("population", "panel", header=header)
        return {"facet": facet, "columns": self.columns, "spacing": 32, "spec": panel}

    def _heading(self, default_title: str, subtitle: str) -> Spec | None:
        """The title, the subtitle and the remarks, wrapped to the chart's width."""
        title = default_title if self.options.title is None else self.options.title
        pixels = max(self.width * self.columns + _AXIS_PIXELS, _MIN_TITLE_PIXELS)
        remark_characters = int(pixels / _REMARK_PIXELS_PER_CHARACTER)
        placement = {"anchor": "start", "offset": 12}
        if title:
            return {
                "text": _wrapped(title.split("\n"), pixels // _TITLE_PIXELS_PER_CHARACTER),
                "fontSize": 14,
                "subtitle": _wrapped([subtitle, *self.remarks], remark_characters),
                "subtitleFontSize": _REMARK_FONT_SIZE,
                "subtitleFontWeight": "normal",
                "subtitleColor": _REMARK_COLOUR,
                **placement,
            }
        if self.remarks:  # what was left out is said even where no title is wanted
            return {
                "text": _wrapped(self.remarks, remark_characters),
                "fontSize": _REMARK_FONT_SIZE,
                "fontWeight": "normal",
                "color": _REMARK_COLOUR,
                **placement,
            }
        return None


def _wrapped(paragraphs: Sequence[str], characters: int) -> list[str]:
    lines = []
    for paragraph in paragraphs:
        lines += textwrap.wrap(visible(paragraph), characters)
    return [parts.safe_text(line) for line in lines]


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


def _chosen_populations(requested: Any, available: RowsByPopulation) -> list[str]:
    """The labels of those that the user asked for, or else of the first few."""
    if not available:
        raise NothingToDraw("There is nothing to draw: this result has no rows. See its notes.")
    if requested is None:
        return _as_many_as_fit(list(available)[:_DEFAULT_PANELS], available)

    if isinstance(requested, str) or not isinstance(requested, Iterable):
        requested = [requested]
    labels = [_matching_label(name, list(available)) for name in requested]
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


def _matching_label(requested: object, labels: Sequence[str]) -> str:
    """A population is named by its label or, under `by`, by its value alone, as in `contrast`."""
    name = str(requested).lower() if isinstance(requested, bool) else str(requested)
    if name in labels:
        return name
    matches = [label for label in labels if label.endswith(f"={name}")]
    if len(matches) != 1:
        raise OptionError(
            f"There is no one population {requested!r} to draw. {suggestion(name, labels)}"
        )
    return matches[0]
