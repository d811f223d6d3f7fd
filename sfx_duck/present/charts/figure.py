"""The frame around a chart's layers: which populations, in colours or panels, and the titles."""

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

_SCHEMA = "https://vega.github.io/schema/vega-lite/v6.json"
_DEFAULT_PANELS, _MOST_PANELS = 12, 36
_DEFAULT_COLOURS = 3
# With the labels and layers, a spec then stays under 1 MB.
_DATA_BYTES = 850_000
_REMARK = {"fontSize": 11, "fontWeight": "normal", "color": "#555555"}


class Figure:
    """Collects what a chart must say about itself while its layers are made."""

    def __init__(
        self, options: ChartOptions, known: Mapping[str, Sequence[Spec]], can_colour: bool
    ) -> None:
        """`known` has each population's rows, or none if they are yet to be fetched."""
        self.options = options
        self.remarks: list[str] = []
        self.populations = self._choose(known)
        self.rows = [
            {"panel": at, **row} for at, name in enumerate(self.populations) for row in known[name]
        ]
        count = len(self.populations)
        most_colours = len(parts.PALETTE) if can_colour else 1
        if options.facet is False and count > most_colours:
            raise OptionError(
                f"This chart cannot tell {count} populations apart by colour. Leave facet out, "
                f"or choose at most {most_colours} with population=."
            )
        wants_panels = count > _DEFAULT_COLOURS if options.facet is None else options.facet
        self.is_faceted = count > 1 and (wants_panels or not can_colour)
        self.is_coloured = count > 1 and not self.is_faceted
        self.columns = 1 if not self.is_faceted else 2 if count in (2, 4) else 3
        self.width = int(options.width or (520, 320, 230)[self.columns - 1])
        self.height = int(options.height or (320, 240, 170)[self.columns - 1])

    def _choose(self, known: Mapping[str, Sequence[Spec]]) -> list[str]:
        asked = self.options.population
        if not known:
            raise NothingToDraw("There is nothing to draw: this result has no rows. See its notes.")
        if asked is None:
            chosen = _fitting(known, list(known)[:_DEFAULT_PANELS])
            if len(chosen) < len(known):
                self.remarks.append(
                    f"The first {len(chosen)} of {len(known):,} populations. "
                    "Choose others with population=."
                )
            return chosen
        is_list = isinstance(asked, Iterable) and not isinstance(asked, str)
        chosen = list(dict.fromkeys(_label(own, known) for own in (asked if is_list else [asked])))
        if not chosen:
            raise OptionError("population is empty. Give at least one label, or leave it out.")
        if len(chosen) > (room := len(_fitting(known, chosen[:_MOST_PANELS]))):
            raise OptionError(
                f"{len(chosen):,} populations are too many for one chart of this result. "
                f"Give population= at most {room} at a time."
            )
        return chosen

    def colour(self) -> Spec:
        shown = parts.legend(columns=3, symbolOpacity=1, symbolType="circle")
        names = parts.distinct_labels(self.populations)
        return parts.keyed("population", dict(zip(names, parts.PALETTE, strict=False)), shown)

    def whose(self, record: RunRecord) -> str:
        """Words for its population. Several are named by the legend or the panels instead."""
        return among(record, self.populations[0]) if len(self.populations) == 1 else ""

    def values(self, *names: str) -> list[Any]:
        return [row.get(name) for row in self.rows for name in names]

    def tooltip(self, *lines: Any) -> list[Spec]:
        several = [("population", "Population")] * (len(self.populations) > 1)
        return parts.tooltip(*several, *lines)

    def spec(
        self, layers: list[Spec], title: str, about: str, derived: Sequence[Spec] = ()
    ) -> Spec:
        panel: Spec = {"layer": layers, "width": self.width, "height": self.height}
        if self.is_faceted:
            header = {"title": None, "labelFontSize": 12, "labelFontWeight": "bold"}
            header |= {"labelLimit": self.width, "labelPadding": 4}
            facet = parts.in_order("population", "panel", header=header)
            panel = {"facet": facet, "columns": self.columns, "spacing": 32, "spec": panel}
        return {
            "$schema": _SCHEMA,
            "description": visible(f"{title}. {about}"),
            **self._title(title, about),
            **panel,
            "transform": [parts.naming("panel", "population", self.populations), *derived],
            "data": {"values": self.rows},
        }

    def _title(self, default: str, about: str) -> Spec:
        title = default if self.options.title is None else self.options.title
        room = max(self.width * self.columns + 60, 360)
        remarks = _lines([about] * bool(title) + self.remarks, room * 2 // 11)
        place = {"anchor": "start", "offset": 12}
        if not title:
            # What was left out is said even where no title is wanted.
            return {"title": {"text": remarks} | _REMARK | place} if remarks else {}
        below = {f"subtitle{key[0].upper()}{key[1:]}": value for key, value in _REMARK.items()}
        text = _lines(title.split("\n"), room // 8)
        return {"title": {"text": text, "fontSize": 14, "subtitle": remarks} | below | place}


def _lines(paragraphs: Sequence[str], characters: int) -> list[str]:
    wrapped = (textwrap.wrap(visible(own), characters) for own in paragraphs)
    return [parts.inert(line) for lines in wrapped for line in lines]


def _fitting(known: Mapping[str, Sequence[Spec]], wanted: list[str]) -> list[str]:
    size = 0
    for at, name in enumerate(wanted):
        size += len(json.dumps(known[name])) + len('"panel": 99, ') * len(known[name])
        if at and size > _DATA_BYTES:
            return wanted[:at]
    return wanted


def _label(asked: Any, known: Mapping[str, Any]) -> str:
    """By its label, or under `by` by its value alone, as in `contrast`."""
    name = str(asked).lower() if isinstance(asked, bool) else str(asked)
    found = [name] if name in known else [own for own in known if own.endswith(f"={name}")]
    if len(found) != 1:
        raise OptionError(
            f"There is no one population {asked!r} to draw. {suggestion(name, known)}"
        )
    return found[0]
