"""Numbers as text, with as many digits as their precision supports."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable

ABSENT = "-"  # stands for NULL, NaN and infinity
_MAX_DIGITS = 9
_DIGITS_WITHOUT_SE = 4
_SMALLEST_P_VALUE = 0.001


def is_finite(value: float | None) -> bool:
    """False for NULL, NaN and infinity."""
    return value is not None and math.isfinite(value)


def number(value: float | None, se: float | None = None) -> str:
    """Rounded at the second digit of its standard error, or to four digits where there is none."""
    if value is None or not math.isfinite(value):
        return ABSENT
    if not se or not math.isfinite(se):
        return _number_without_se(value)

    exponent = _exponent(max(abs(value), se))
    decimals = min(1 - _exponent(se), _MAX_DIGITS - 1 - exponent)
    is_moderate = -6 < exponent < 12 and se < 1e7
    # The format's "z" drops the sign of a negative number that rounds to zero.
    if is_moderate:
        return f"{value:z,.{max(decimals, 0)}f}"
    if value == 0:
        return "0"
    return f"{value:z.{max(decimals + exponent, 1)}e}"


def _exponent(value: float) -> int:
    """The power of ten of the first digit."""
    return math.floor(math.log10(abs(value)))


def _number_without_se(value: float) -> str:
    if 10_000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if 1_000 <= abs(value) < 10_000:
        return f"{value:.0f}"  # no comma, so that a year looks like one
    return f"{value:z.{_DIGITS_WITHOUT_SE}g}"


def interval(lower: float | None, upper: float | None, se: float | None) -> str:
    """An interval for a table's cell: "[0.12, 0.34]"."""
    return f"[{number(lower, se)}, {number(upper, se)}]"


def typical_se(standard_errors: Iterable[float | None]) -> float | None:
    """One standard error to round a whole table by: the median of those that are usable."""
    usable = [se for se in standard_errors if se and math.isfinite(se)]
    return statistics.median_low(usable) if usable else None


def p_value(p: float | None, draws: int | None = None) -> str:
    """A p-value for a table's cell: "0.032" or "<0.001". Give `draws` if it counts draws."""
    if p is None or math.isnan(p):
        return ABSENT
    bound = _p_value_bound(p, draws)
    return f"{p:.3f}" if bound is None else f"<{bound:.3f}"


def p_equals(p: float, draws: int | None = None) -> str:
    """A p-value for a sentence: "p = 0.032" or "p < 0.001". Give `draws` if it counts draws."""
    bound = _p_value_bound(p, draws)
    if bound is not None:
        return f"p < {bound:.3f}"
    decimals = 3 if p < 0.2 else 2
    return f"p = {p:.{decimals}f}"


def _p_value_bound(p: float, draws: int | None) -> float | None:
    """What to show p as less than, if it is tiny or at its floor of 1 / (draws + 1)."""
    if p <= _SMALLEST_P_VALUE:
        return _SMALLEST_P_VALUE
    if draws and math.isclose(p, 1 / (draws + 1)):
        return math.ceil(1000 / draws) / 1000
    return None


def percent(fraction: float) -> str:
    """A setting, such as a confidence level, in full: "90%" or "97.5%"."""
    return f"{100 * fraction:.6g}%"


def share(fraction: float | None) -> str:
    """A measured share, to one decimal: "10.0%"."""
    return f"{fraction:.1%}" if is_finite(fraction) else ABSENT


def ordinal(fraction: float) -> str:
    """A percentile's rank: "1st" for 0.01, and "97.5th" for 0.975."""
    digits = f"{100 * fraction:.6g}"
    if digits.endswith(("11", "12", "13")):
        return f"{digits}th"
    suffixes = {"1": "st", "2": "nd", "3": "rd"}
    return digits + suffixes.get(digits[-1], "th")
