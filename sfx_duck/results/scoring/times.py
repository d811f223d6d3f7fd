"""DuckDB's dates and times, in Ibis operations that backends agree on.

Distances are computed from the calendar's fields. Each backend's own functions for them round in
their own ways, or read a time in the zone of the session.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable

import ibis
from ibis.expr.types import Value

from sfx_duck.columns import days_since_1970
from sfx_duck.results.scoring import numbers
from sfx_duck.results.scoring.dialects import UntranslatableError

_MILLISECONDS_PER_DAY = 86_400_000
# The function that gives an instant's local time, from a zone and that instant.
_LOCAL_TIME_FUNCTIONS = {
    "duckdb": "timezone",
    "postgres": "timezone",
    "pyspark": "convert_timezone",
    "snowflake": "convert_timezone",
}


def _weekday(time: Value) -> Value:
    """0 for Monday. 1970 began on a Thursday."""
    days = epoch_days(time) + 3
    return days - 7 * numbers.floor(days / numbers.double(7))


FIELDS: dict[str, Callable[[Value], Value]] = {
    "year": lambda time: time.year(),
    "quarter": lambda time: time.quarter(),
    "month": lambda time: time.month(),
    "day": lambda time: time.day(),
    "dayofmonth": lambda time: time.day(),
    "dayofyear": lambda time: time.day_of_year(),
    "doy": lambda time: time.day_of_year(),
    "dayofweek": lambda time: (_weekday(time).cast("int32") + 1) % 7,
    "dow": lambda time: (_weekday(time).cast("int32") + 1) % 7,
    "dayofweekiso": lambda time: _weekday(time).cast("int32") + 1,
    "isodow": lambda time: _weekday(time).cast("int32") + 1,
    "hour": lambda time: time.cast("timestamp").hour(),
    "minute": lambda time: time.cast("timestamp").minute(),
}


def field(name: str, time: Value) -> Value:
    """A field of the calendar, such as "year"."""
    if name.lower() not in FIELDS:
        raise UntranslatableError(f"the field {name.lower()} of a time has no translation")
    return FIELDS[name.lower()](as_time(time))


def as_time(value: Value) -> Value:
    """A date or a timestamp. A backend without those types holds them as text."""
    return value if value.type().is_temporal() else value.cast("timestamp")


def constant(text: str) -> Value:
    """A date, or a time without a zone, from its ISO text."""
    if days_since_1970(text) is None:
        raise UntranslatableError(f"{text!r} is not a date in the form '2020-01-31'")
    time = datetime.datetime.fromisoformat(text)
    if time.tzinfo is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return ibis.literal(time.date() if time.time() == datetime.time() else time)


def epoch_days(time: Value) -> Value:
    """Whole days since 1970, as a double."""
    year = numbers.as_double(time.year())

    def years_between(first: int, every: int) -> Value:
        return numbers.floor((year - (first + 1 - every)) / numbers.double(every))

    leap_days = years_between(1972, 4) - years_between(2000, 100) + years_between(2000, 400)
    return (year - 1970) * 365 + leap_days + time.day_of_year() - 1


def epoch_milliseconds(time: Value) -> Value:
    """As a double."""
    known = getattr(time.op(), "value", None)
    if isinstance(known, datetime.date):
        return numbers.double(round((days_since_1970(known) or 0) * _MILLISECONDS_PER_DAY))
    whole_days = epoch_days(time) * _MILLISECONDS_PER_DAY
    if time.type().is_date():
        return whole_days
    seconds = (numbers.as_double(time.hour()) * 60 + time.minute()) * 60 + time.second()
    return whole_days + seconds * 1000 + time.millisecond()


def boundaries_crossed(unit: str, start: Value, end: Value) -> Value:
    """DuckDB's `date_diff`."""
    counters: dict[str, Callable[[Value], Value]] = {
        "day": epoch_days,
        "month": lambda time: time.year() * 12 + time.month(),
        "year": lambda time: time.year(),
    }
    count = counters.get(unit.lower().removesuffix("s"))
    if count is None:
        raise UntranslatableError("date_diff is translated for days, months and years only")
    return (count(as_time(end)) - count(as_time(start))).cast("int64")


def local_time(instant: Value, zone: str, dialect: str) -> Value:
    """What the clocks of a zone show at an instant, whatever the zone of the session."""
    if dialect == "sqlite" and zone in ("UTC", "Etc/UTC"):
        return numbers.cast(instant, "timestamp")  # its functions of time all work in UTC
    if dialect not in _LOCAL_TIME_FUNCTIONS:
        raise UntranslatableError(f"it cannot read a time in the zone {zone}")
    instant = as_time(instant)
    signature = ((ibis.dtype("string"), instant.type()), ibis.dtype("timestamp"))

    @ibis.udf.scalar.builtin(name=_LOCAL_TIME_FUNCTIONS[dialect], signature=signature)
    def in_zone(zone: Value, instant: Value) -> Value: ...

    return in_zone(zone, instant)
