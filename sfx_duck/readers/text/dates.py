"""Patterns for dates and times as people and programs write them, and SQL that parses them.

A date's order is "dmy" (31/01/2024), "mdy" (01/31/2024) or "spelled". A spelled date shows its
order, because the month is named (31 Jan 2024) or the year comes first (2024/1/31).
"""

from __future__ import annotations

_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?|oct(ober)?"
    r"|(septem|novem|decem)ber|nov|dec)\.?"
)
_YEAR = r"\d\d(\d\d)?"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
TIME = r"(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
# What may follow a date. Group 1 is the time, and group 2 is AM or PM. A zone must be UTC.
_TIME_SUFFIX = rf"(?:(?:,? +|[T:])({TIME}) ?([AP]M)? ?(?:Z|UTC|GMT|[+-]00(?::?00)?)?)"

ISO_DATE = r"\d{4}-\d\d-\d\d"
ISO_TIMESTAMP = rf"{ISO_DATE}[T ]\d\d:[\d:.]+Z?"
# Day or month first. Hyphens need a long year, since in 23-01-15 the year may as well come first.
NUMERIC_DATE = rf"(?i)(\d\d?[-./]\d\d?[-./]\d{{4}}|(\d\d?/\d\d?/|\d\d\.\d\d\.)\d\d){_TIME_SUFFIX}?"
SPELLED_DATE = (
    rf"(?i)({_WEEKDAY})?(\d{{4}}[-/]\d\d?[-/]\d\d?|\d\d?[-/ ]?{_MONTH}[-/ ]?{_YEAR}"
    rf"|{_MONTH}[- ]\d\d?,?[- ]{_YEAR}){_TIME_SUFFIX}?"
)
# Anything that a person would take for a date, whether or not it can be parsed.
DATE_LIKE = (
    rf"(?i)({_WEEKDAY})?(\d{{1,4}}[-./]\d\d?[-./]{_YEAR}|(\d\d?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}})"
    r"([ T,:].{0,30})?"
)

# A short year is tried first, since %Y would take 24 for the year 24.
_STRPTIME_FORMATS = {
    "dmy": ["%d %m %y", "%d %m %Y"],
    "mdy": ["%m %d %y", "%m %d %Y"],
    "spelled": ["%d %b %y", "%d %b %Y", "%b %d %y", "%b %d %Y", "%Y %m %d"],
}
_HALF_DAY_MICROSECONDS = 12 * 3600 * 10**6


def parse_date_sql(cell: str, order: str, with_time: bool = False) -> str:
    """SQL for the cell as a TIMESTAMP, or NULL. It is at midnight unless `with_time` is set."""
    date_text = f"regexp_replace({cell}, '(?i)^{_WEEKDAY}|{_TIME_SUFFIX}$', '', 'g')"
    if order == "spelled":
        # Cut the month's name to three letters, and set it apart from the digits.
        date_text = rf"regexp_replace({date_text}, '(?i)([a-z]{{3}})[a-z]*', ' \1 ')"
    # With one space between the fields, few formats remain.
    date_text = f"trim(regexp_replace({date_text}, '[-./, ]+', ' ', 'g'))"
    midnight = f"try_strptime({date_text}, {_STRPTIME_FORMATS[order]})"
    if not with_time:
        return midnight
    return f"({midnight} + to_microseconds({_microseconds_since_midnight_sql(cell)}))"


def _microseconds_since_midnight_sql(cell: str) -> str:
    time_text = f"upper(regexp_extract({cell}, '(?i){_TIME_SUFFIX}$', 1))"
    am_or_pm = f"upper(regexp_extract({cell}, '(?i){_TIME_SUFFIX}$', 2))"
    as_written = f"coalesce(epoch_us(TRY_CAST(nullif({time_text}, '') AS TIME)), 0)"
    half_day = _HALF_DAY_MICROSECONDS
    from_12_hour_clock = f"{as_written} % {half_day} + if({am_or_pm} = 'PM', {half_day}, 0)"
    return f"if({am_or_pm} = '', {as_written}, {from_12_hour_clock})"
