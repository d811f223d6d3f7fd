"""Write names and values as SQL text in DuckDB's dialect, and read the scripts kept in `sql/`."""

from __future__ import annotations

import datetime
import functools
import hashlib
import math
import numbers
import uuid
from collections.abc import Sequence
from pathlib import Path

# Columns that we add beside those of the source.
POSITION = "__sfx_position"  # a row's place in the source
WINDOW_PREFIX = "__sfx_window_"  # the value of a window function

_LONGEST_CHAIN = 8  # of operands that `balanced` joins without inner brackets


def quote(name: str) -> str:
    """The name of a column or a table, in double quotes."""
    return '"' + name.replace('"', '""') + '"'


def text(value: str) -> str:
    """A string literal. A NUL is written as chr(0), since it would end the statement early."""
    pieces = ["'" + piece.replace("'", "''") + "'" for piece in value.split("\0")]
    if len(pieces) == 1:
        return pieces[0]
    return "(" + " || chr(0) || ".join(pieces) + ")"


def double(value: float) -> str:
    """A DOUBLE literal that keeps every bit. A negative one is in brackets."""
    digits = repr(float(value))
    if not math.isfinite(value):
        return f"CAST('{digits}' AS DOUBLE)"
    if "e" not in digits:
        # Without an exponent the literal would be a DECIMAL, which rounds and overflows.
        digits += "e0"
    return f"({digits})" if digits.startswith("-") else digits


def literal(value: object) -> str:
    """A Python value as a literal. A date, and any type not named here, is written as text."""
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, numbers.Integral):
        return f"({value})" if int(value) < 0 else str(value)
    if isinstance(value, float):
        return double(value)
    if isinstance(value, datetime.date):
        return text(value.isoformat())
    return text(str(value))


def with_binary_collation(text_sql: str) -> str:
    """SQL for text that is compared letter for letter, whatever the connection's collation."""
    return f"({text_sql} COLLATE C)"


def is_utf8(value: str) -> bool:
    """False for the lone surrogates that undecodable bytes on a command line turn into."""
    return not any("\ud800" <= character <= "\udfff" for character in value)


def balanced(operator: str, operands: Sequence[str]) -> str:
    """The operands joined by the operator, as a balanced tree of brackets.

    A plain chain of hundreds would exceed the depth that a parser allows.
    """
    if len(operands) <= _LONGEST_CHAIN:
        return "(" + f" {operator} ".join(operands) + ")"
    half = len(operands) // 2
    left = balanced(operator, operands[:half])
    right = balanced(operator, operands[half:])
    return f"({left} {operator} {right})"


def window_name(sql: str) -> str:
    """The name of the column that holds a window function. The same SQL gets the same name."""
    return WINDOW_PREFIX + hashlib.sha256(sql.encode()).hexdigest()[:16]


def scratch_name(purpose: str) -> str:
    """A name for a temporary table or view that cannot collide with a user's."""
    return f"sfx_{purpose}_{uuid.uuid4().hex[:12]}"


@functools.cache
def script(name: str) -> str:
    """The text of `sql/<name>.sql`."""
    package = Path(__file__).parent
    folder = package / "sql"  # in a wheel
    if not folder.is_dir():
        folder = package.parent / "sql"  # in a checkout
    return (folder / f"{name}.sql").read_text(encoding="utf-8")
