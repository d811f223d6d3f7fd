"""Patterns for numbers and missing values, and SQL that tests or cleans one cell of text.

In the functions whose names end in `_sql`, the argument `cell` is SQL too.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from sfx_duck.sqltext import double, text

# What R, Stata, SAS and numpy write. Among numbers these need no note.
USUAL_MISSING = ("NA", ".", "NaN", "nan")
# As #DIV/0!, #NAME? and #SPILL! in any language, the usual spellings of #N/A, and LibreOffice's.
SPREADSHEET_ERROR = r"(?i:#[^\s#!?]+[!?]|#(n/[abd]|nv|getting_data)|err:\d{3})"
# "-" and "None" are left out, because both often mean zero.
OTHER_MISSING = (
    rf"(?i)n/?a|n\.a\.?|<na>|-?nan|null|missing|\\N|\?|\.\.+|\.[a-z]|{SPREADSHEET_ERROR}"
)

EXPONENT = r"([eE][+-]?\d+)"
WHOLE_NUMBER = r"[+-]?(0|[1-9]\d{0,14})"  # No leading zero, and exact as a DOUBLE.
POINT_NUMBER = rf"[+-]?(\d+\.\d*|\.\d+){EXPONENT}?"
POWER_NUMBER = rf"[+-]?(\d+{EXPONENT}|(?i:inf|infinity))"
BOOLEAN = r"(?i)true|false"
UNIT_SIGN = "[%$€£¥₹]"

_ANY_NUMBER = re.compile(rf"[-+\u2212]?{UNIT_SIGN}?[.,]?\d[\d.,' ]*{EXPONENT}?{UNIT_SIGN}?")
_UNICODE_MINUS = "\u2212"
_FULL_WIDTH_POINT = "\uff0e"
_FULL_WIDTH_DIGITS = "".join(chr(0xFF10 + digit) for digit in range(10))
_NO_BREAK_SPACES = "\xa0\u202f"
_BYTE_ORDER_MARK_AND_NUL = "\ufeff\0"
_SPACE_AT_EITHER_END = r"^[\s\pZ\x{200B}]+|[\s\pZ\x{200B}]+$"
_TRIMMED_ASCII = "[!-~]([ -~]*[!-~])?"


def looks_numeric(cell: str) -> bool:
    """Whether the cell could be a number, with any decimal mark, grouping or unit sign."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def looks_missing(cell: str) -> bool:
    """Whether the cell would be read as missing in a column of numbers."""
    return cell in USUAL_MISSING or bool(re.fullmatch(OTHER_MISSING, cell))


def matches_sql(cell: str, pattern: str) -> str:
    """Whether the whole cell matches a regular expression."""
    return f"regexp_full_match({cell}, {text(pattern)})"


def is_among_sql(cell: str, values: Iterable[str]) -> str:
    """Whether the cell is one of the values."""
    return f"{cell} IN ({', '.join(map(text, values))})"


def cleaned_sql(cell: str) -> str:
    """The cell trimmed, NULL if empty, and with one spelling for each accent and for the space."""
    # translate makes spaces of the first two characters, and deletes the others.
    respaced = f"translate({cell}, {text(_NO_BREAK_SPACES + _BYTE_ORDER_MARK_AND_NUL)}, '  ')"
    trimmed = f"regexp_replace({respaced}, '{_SPACE_AT_EITHER_END}', '', 'g')"
    # Most cells need no cleaning, and the test costs a tenth of the work.
    return (
        f"CASE WHEN {matches_sql(cell, _TRIMMED_ASCII)} THEN {cell} "
        f"ELSE nullif(nfc_normalize({trimmed}), '') END"
    )


def unless_missing_sql(cell: str, missing: tuple[str, ...] | None) -> str:
    """The cell, or NULL if the user calls its value missing. -99 also covers -99.0 and -99,0."""
    if not missing:
        return cell
    tests = [is_among_sql(cell, missing)]
    for value in missing:
        try:
            number = float(value)
        except ValueError:
            continue
        if number.is_integer():
            tests.append(matches_sql(cell, rf"{re.escape(value)}[.,]0{{1,2}}"))
        else:
            tests.append(f"TRY_CAST(replace({cell}, ',', '.') AS DOUBLE) = {double(number)}")
    return f"CASE WHEN {' OR '.join(tests)} THEN NULL ELSE {cell} END"


def bare_number_sql(cell: str) -> str:
    """A number without its currency or percent sign, in ASCII digits with an ASCII minus."""
    non_ascii = _UNICODE_MINUS + _FULL_WIDTH_POINT + _FULL_WIDTH_DIGITS
    in_ascii = f"translate({cell}, '{non_ascii}', '-.0123456789')"
    return rf"regexp_replace({in_ascii}, '^([+-]?){UNIT_SIGN} ?| ?{UNIT_SIGN}$', '\1')"
