"""What a user may ask of a chart, checked."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError, listing

_SMALLEST, _LARGEST = 50, 4_000


class NothingToDraw(OptionError):
    """A chart would be empty. A default chart is then left out."""


@dataclass(frozen=True)
class ChartOptions:
    """The arguments of `Result.chart`."""

    columns: tuple[str, ...] = ()
    population: str | Sequence[str] | None = None
    facet: bool | None = None
    overlap: bool = False
    title: str | None = None
    x_title: str | None = None
    y_title: str | None = None
    x_limits: Sequence[Any] | None = None
    y_limits: Sequence[Any] | None = None
    width: int | None = None
    height: int | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(column, str) for column in self.columns):
            raise OptionError(
                f"chart takes names, one to an argument, as in chart('age', 'income'), "
                f"not {listing(self.columns)}."
            )
        for name in ("title", "x_title", "y_title"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(f"{name} must be text, not {getattr(self, name)!r}.")
        for name, value in (("facet", self.facet), ("overlap", self.overlap)):
            if value not in (True, False, None):
                raise OptionError(f"{name} must be True or False, not {value!r}.")
        for name, size in (("width", self.width), ("height", self.height)):
            if size is not None and not (
                isinstance(size, numbers.Integral) and _SMALLEST <= size <= _LARGEST
            ):
                raise OptionError(
                    f"{name} must be a whole number of pixels from {_SMALLEST} to {_LARGEST:,}, "
                    f"not {size!r}."
                )

    def limits(self, axis: str, is_time: bool = False) -> list[float] | None:
        """An axis's limits as numbers; for a time, in milliseconds since 1970."""
        given = getattr(self, f"{axis}_limits")
        if given is None:
            return None
        try:
            low, high = map(_milliseconds if is_time else _number, given)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            kind = "dates, such as ('2020-01-01', '2021-01-01')" if is_time else "numbers"
            raise OptionError(
                f"{axis}_limits must be (low, high), two rising {kind}, not {given!r}."
            )
        return [low, high]

    def refuse_limits(self, axis: str) -> None:
        if getattr(self, f"{axis}_limits") is not None:
            raise OptionError(f"The {axis} axis holds labels, so it takes no {axis}_limits.")


def _number(value: Any) -> float:
    return math.nan if isinstance(value, str) else float(value)


def _milliseconds(value: Any) -> float:
    moment = datetime.datetime.fromisoformat(str(value))
    return 1000 * moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
