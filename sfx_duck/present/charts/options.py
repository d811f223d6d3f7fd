"""What a user may ask of a chart, and the checks of it."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError, listing, suggestion
from sfx_duck.present.wording import column_name
from sfx_duck.tables.run_record import RunRecord

_MIN_PIXELS = 50
_MAX_PIXELS = 4_000


class NothingToDraw(OptionError):
    """A chart would be empty. A default chart is then left out."""


@dataclass(frozen=True)
class ChartOptions:
    """The arguments of `Result.chart`, whose docstring explains them."""

    columns: tuple[str, ...] = ()
    population: str | Sequence[str] | None = None
    facet: bool | None = None
    overlap: bool = False
    title: str | None = None
    subtitle: str | None = None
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
        _check_text("title", self.title)
        _check_text("subtitle", self.subtitle)
        _check_text("x_title", self.x_title)
        _check_text("y_title", self.y_title)
        _check_flag("facet", self.facet)
        _check_flag("overlap", self.overlap)
        _check_pixels("width", self.width)
        _check_pixels("height", self.height)

    @property
    def is_default(self) -> bool:
        """Whether the user asked for nothing that would change a chart of panels."""
        settings = [value for name, value in vars(self).items() if name != "columns"]
        return not self.columns and all(value is None or value is False for value in settings)

    def chosen_variables(
        self,
        record: RunRecord,
        variables: Iterable[str],
        lack: str = "{!r} is not among the variables",
    ) -> list[str]:
        """Those of the shown variables that `columns` names, by real name or by label.

        lack: how the error for any other name begins.
        """
        by_name = {column_name(record, shown): shown for shown in variables}
        known = {shown: shown for shown in by_name.values()} | by_name
        for name in self.columns:
            if name not in known:
                raise OptionError(f"{lack.format(name)}. {suggestion(name, by_name)}")
        return [known[name] for name in self.columns]

    def axis_title(self, axis: str) -> str | None:
        """The title that was asked for the axis "x" or "y"."""
        return self.x_title if axis == "x" else self.y_title

    def limits(self, axis: str, is_time: bool = False) -> list[float] | None:
        """The limits of the axis "x" or "y" as numbers; for a time, in milliseconds since 1970.

        They are checked only here, because the chart decides what kind of values an axis has.
        """
        given = self._given_limits(axis)
        if given is None:
            return None
        convert = _as_milliseconds if is_time else _as_number
        try:
            low, high = map(convert, given)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            kind = "dates, such as ('2020-01-01', '2021-01-01')" if is_time else "numbers"
            raise OptionError(
                f"{axis}_limits must be (low, high), two rising {kind}, not {given!r}."
            )
        return [low, high]

    def refuse_limits(self, axis: str) -> None:
        """Raise if limits were given for this axis, which holds labels."""
        if self._given_limits(axis) is not None:
            raise OptionError(f"The {axis} axis holds labels, so it takes no {axis}_limits.")

    def _given_limits(self, axis: str) -> Sequence[Any] | None:
        return self.x_limits if axis == "x" else self.y_limits


def _check_text(name: str, given: object) -> None:
    if not isinstance(given, str | None):
        raise OptionError(f"{name} must be text, not {given!r}.")


def _check_flag(name: str, given: object) -> None:
    if given not in (True, False, None):
        raise OptionError(f"{name} must be True or False, not {given!r}.")


def _check_pixels(name: str, given: object) -> None:
    if given is None:
        return
    if not (isinstance(given, numbers.Integral) and _MIN_PIXELS <= int(given) <= _MAX_PIXELS):
        raise OptionError(
            f"{name} must be a whole number of pixels from {_MIN_PIXELS} to {_MAX_PIXELS:,}, "
            f"not {given!r}."
        )


def _as_number(value: Any) -> float:
    return math.nan if isinstance(value, str) else float(value)


def _as_milliseconds(value: Any) -> float:
    """A time without a zone is taken as UTC."""
    moment = datetime.datetime.fromisoformat(str(value))
    return 1000 * moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
