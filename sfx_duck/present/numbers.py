"""Numbers as text, with as many digits as their precision supports."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable

ABSENT = "-"
_MOST_DIGITS = 9
_DIGITS_WITHOUT_SE = 4


def is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def number(value: float | None, se: float | None = None) -> str:
    """Rounded at the second digit of `se`, or to four digits where there is none."""
    if value is None or not math.isfinite(value):
        return ABSENT
    if not se or not math.isfinite(se):
        return _plain(value)
    size = _magnitude(max(abs(value), se))
    decimals = min(1 - _magnitude(se), _MOST_DIGITS - 1 - size)
    if -6 < size < 12 and se < 1e7:
        return f"{value:z,.{max(decimals, 0)}f}"
    return f"{value:z.{max(decimals + size, 1)}e}" if value else "0"


def _plain(value: float) -> str:
    if 10**_DIGITS_WITHOUT_SE / 10 <= abs(value) < 1e12:
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"
    return f"{value:z.{_DIGITS_WITHOUT_SE}g}"


def typical(ses: Iterable[float | None]) -> float | None:
    """One standard error to round a whole table by."""
    known = [se for se in ses if se and math.isfinite(se)]
    return statistics.median_low(known) if known else None


def p_value(p: float | None) -> str:
    if p is None or math.isnan(p):
        return ABSENT
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def p_equals(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.{3 if p < 0.2 else 2}f}"


def percent(share: float) -> str:
    """A setting, such as a confidence level, in full."""
    return f"{100 * share:.6g}%"


def share(value: float | None) -> str:
    """A measured share."""
    return f"{value:.1%}" if is_finite(value) else ABSENT


def ordinal(u: float) -> str:
    digits = f"{100 * u:.6g}"
    is_teen = digits[-2:-1] == "1"
    return digits + {"1": "st", "2": "nd", "3": "rd"}.get("" if is_teen else digits[-1], "th")
