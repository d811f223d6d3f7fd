"""Which display formats of Stata, SPSS and SAS mean a date or a time, and how those are counted.

All three programs store such a value as a plain number, and only its display format tells. A format
that shows a part of a date, such as SAS's MONYY, still belongs to a whole date.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from sfx_duck.sqltext import literal

# All in seconds, and moments are counted from 1970.
DAY = 86_400
_MILLISECOND = 0.001
_YEAR_1960 = -315_619_200  # The origin of Stata and SAS.
_YEAR_1582 = -12_219_379_200  # The origin of SPSS.


class TimeScale(NamedTuple):
    """How a stored number becomes a date or a time."""

    type: str  # DATE, TIMESTAMP or TIME.
    unit_seconds: float = 1
    origin: int = 0
    # For a TIME whose values run beyond one day: the origin of those moments, or None if they are
    # durations.
    origin_beyond_day: int | None = None

    def seconds_sql(self, stored: str) -> str:
        """SQL for the stored number in seconds since 1970."""
        return f"({stored} * {literal(self.unit_seconds)} + {literal(self.origin)})"


# A pattern matches the whole format, and the first that does so counts.
# In Stata, any details of display follow the letters. %ty holds the year itself, so it is a number.
_STATA_CLOCK = r"(HH|Hh|hH|hh|MM|mm|SS|ss|\.s+|[aApP]\.?[mM]\.?|[:._ ])+"
_STATA = {
    r"%-?t?d.*": TimeScale("DATE", DAY, _YEAR_1960),
    rf"%-?t[cC]{_STATA_CLOCK}": TimeScale("TIME", _MILLISECOND, origin_beyond_day=_YEAR_1960),
    r"%-?t[cC].*": TimeScale("TIMESTAMP", _MILLISECOND, _YEAR_1960),
}
# These count whole periods, which a model can use as they are. So they stay numbers.
_STATA_PERIODS = {"w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}


def _any_of(*names: str) -> str:
    """A pattern for these names in any letter case, with a width as in DATETIME20.3."""
    return rf"(?i)({'|'.join(names)})[\d.]*"


# WKDAY and MONTH hold 1 to 7 and 1 to 12, so they are numbers.
_SPSS = {
    _any_of("[AEJS]?DATE", "QYR", "MOYR", "WKYR"): TimeScale("DATE", 1, _YEAR_1582),
    _any_of("DATETIME", "YMDHMS"): TimeScale("TIMESTAMP", 1, _YEAR_1582),
    _any_of("[DM]?TIME"): TimeScale("TIME"),
}

# Names are matched in full, since users name their own formats alike: YEARF may label codes.
_SAS_DATES = _any_of(
    "DATE|DAY|DOWNAME|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON",
    "(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?",  # The last letter chooses a separator.
    "WEEKDAT[EX]|WORDDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]",
    "JULDAY|JULIAN|PDJUL[GI]|NENGO|MINGUO|HDATE|HEBDATE|YYQZ",
    "NLDATE[A-Z]*",
    "[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",  # EUR or a language comes first.
    "(B|E|IS)8601DA",
)
_SAS_MOMENTS = _any_of(
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)",
    "NLDATM[A-Z]*",
    "[A-Z]{3}DFDT",
    "(B|E|IS)8601(D[NTXZ]|LX)",
)
_SAS_CLOCKS = _any_of("TOD|TIMEAMPM|NLTIME|NLTIMAP")
_SAS_TIMES = _any_of("TIME|HHMM|HOUR|MMSS", "(B|E|IS)8601(T[MXZ]|LZ)")
_SAS = {
    _SAS_DATES: TimeScale("DATE", DAY, _YEAR_1960),
    _SAS_MOMENTS: TimeScale("TIMESTAMP", 1, _YEAR_1960),
    _SAS_CLOCKS: TimeScale("TIME", origin_beyond_day=_YEAR_1960),
    _SAS_TIMES: TimeScale("TIME"),
}

_BY_FILE_FORMAT = {"stata": _STATA, "spss": _SPSS, "por": _SPSS, "sas": _SAS, "xpt": _SAS}


def time_scale(file_format: str, display_format: str | None) -> TimeScale | None:
    """The scale of a numeric variable, or None if it is neither a date nor a time."""
    for pattern, scale in _BY_FILE_FORMAT[file_format].items():
        if re.fullmatch(pattern, display_format or ""):
            return scale
    return None


def counted_period(file_format: str, display_format: str | None) -> str | None:
    """What a variable counts since the start of 1960, such as "months", if it counts periods."""
    match = re.match(r"%-?t([wmqh])", display_format or "")
    if file_format == "stata" and match:
        return _STATA_PERIODS[match[1]]
    return None
