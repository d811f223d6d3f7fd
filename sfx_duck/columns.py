"""A column of the data, and the SQL that reads it as a number, a level or an identifier.

A `Column` holds no values. It is a name, a piece of SQL and a type, so it can as well stand for an
expression such as `age > 65`. All SQL here is in DuckDB's dialect.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sfx_duck.errors import DataError
from sfx_duck.notes import Notes
from sfx_duck.sqltext import literal, window_name, with_binary_collation

DOUBLE_DIGITS = 15  # a double keeps any number of this many digits
DECIMAL_DIGITS = 38  # the most that DuckDB's decimals hold

_FITS_IN_BIGINT = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER")
_INTEGERS = (*_FITS_IN_BIGINT, "UBIGINT", "HUGEINT", "UHUGEINT", "BIGNUM")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MILLISECONDS_PER_DAY = 864e5
# A whole float below this is written in all its digits, like an integer of 64 bits.
_LARGEST_WHOLE_LEVEL = 1e19


@dataclass(frozen=True)
class Column:
    """A column or an expression. Two are equal if their name, SQL and type are."""

    name: str
    sql: str
    type: str  # as DuckDB names it
    # Of an expression: its text as the user gave it.
    written: str | None = field(default=None, compare=False)
    # The columns of the source that it reads.
    reads: tuple[str, ...] = field(default=(), compare=False)
    # The name and SQL of each window function that it needs beside those, innermost first.
    windows: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    # Remarks on how the expression was read.
    notes: Notes = field(default=(), compare=False)
    # Under a collation of its own: SQL for one spelling of all the values that it holds equal.
    spelling: str | None = field(default=None, compare=False)

    @property
    def definition(self) -> str:
        """What the user wrote: the expression, or else the name."""
        return self.written or self.name

    def collated(self) -> Column:
        """The column with a `spelling`, for a collation under which 'a' and 'A' may be equal."""
        window = f"min({with_binary_collation(self.sql)}) OVER (PARTITION BY {self.sql})"
        name = window_name(window)
        return replace(self, spelling=name, windows=(*self.windows, (name, window)))

    def set_to(self, value: Any) -> Column:
        """The column as if every row held this value: one of its levels, or a number."""
        if self.is_time:
            return Column(self.name, f"CAST({literal(value)} AS TIMESTAMP)", "TIMESTAMP")
        if self.reads_as_number:
            return Column(self.name, literal(float(value)), "DOUBLE")
        return Column(self.name, literal(value), "VARCHAR")

    # What its type is.

    @property
    def is_float(self) -> bool:
        return self.type in ("FLOAT", "DOUBLE")

    @property
    def is_integer(self) -> bool:
        """Decimals without places count too, if they are long enough to hold ids."""
        whole_decimal = re.fullmatch(r"DECIMAL\((\d+), ?0\)", self.type)
        if whole_decimal:
            return int(whole_decimal[1]) > DOUBLE_DIGITS
        return self.type in _INTEGERS

    @property
    def is_number(self) -> bool:
        return self.is_float or self.is_integer or self._is_of_family("DECIMAL")

    @property
    def is_time(self) -> bool:
        """Whether it holds dates or timestamps."""
        return self.type == "DATE" or self._is_of_family("TIMESTAMP")

    @property
    def is_instant(self) -> bool:
        """Whether it holds timestamps with a time zone."""
        return self.type == "TIMESTAMP WITH TIME ZONE"

    @property
    def is_text(self) -> bool:
        return self.type in ("VARCHAR", "UUID") or self._is_of_family("ENUM")

    @property
    def is_factor(self) -> bool:
        """Whether a formula takes it for categorical without being told."""
        return self.is_text or self.type == "BOOLEAN"

    @property
    def reads_as_number(self) -> bool:
        return self.is_number or self.is_time or self.type == "BOOLEAN"

    @property
    def kind(self) -> str:
        """The type in words, to follow "it is" in a message."""
        if self._is_of_family("ENUM"):
            return "categorical"
        if self.is_text:
            return "text"
        return f"of type {self.type:.40}"

    def _is_of_family(self, family: str) -> bool:
        """DECIMAL(9,2) is of the family DECIMAL, but the list DECIMAL(9,2)[] is not."""
        return self.type.startswith(family) and not self.type.endswith("]")

    # SQL that reads it.

    @property
    def value(self) -> str:
        """SQL for the column with NaN as NULL. SQL would otherwise rank NaN above every number."""
        if self.is_float:
            return f"(CASE WHEN NOT isnan({self.sql}) THEN {self.sql} END)"
        return self.sql

    @property
    def missing(self) -> str:
        """SQL that is true where the column is NULL or NaN."""
        if self.is_float:
            return f"({self.sql} IS NULL OR isnan({self.sql}))"
        return f"({self.sql} IS NULL)"

    @property
    def number(self) -> str:
        """SQL for the column as a DOUBLE. Dates count days since 1970, as in R."""
        if self.is_time:
            milliseconds = f"epoch_ms(CAST({self._sql_without_zone} AS TIMESTAMP))"
            return f"(CAST({milliseconds} AS DOUBLE) / 864e5)"
        if not self.reads_as_number:
            raise DataError(
                f"{self.name!r} is {self.kind}, where a number is needed. "
                "Make it a number first, or leave it out."
            )
        return f"CAST({self.sql} AS DOUBLE)"

    @property
    def key(self) -> str:
        """SQL for a row's level: an integer, a boolean, a DOUBLE or text."""
        if self.type in (*_FITS_IN_BIGINT, "BOOLEAN") or self.spelling:
            return self.sql
        if self.type == "VARCHAR":
            return with_binary_collation(self.sql)
        if self.type == "FLOAT":
            # Widened directly, the level 0.1 would be 0.10000000149.
            return f"CAST(CAST({self.value} AS VARCHAR) AS DOUBLE)"
        if self.is_number and not self.is_integer:
            return f"CAST({self.value} AS DOUBLE)"
        if self.is_text:
            return with_binary_collation(self._sql_as_text)
        return self._sql_as_text

    @property
    def identifier(self) -> str:
        """SQL for a BIGINT for each value. It is the same on every engine, and for 7 and 7.0."""
        if self.type in _FITS_IN_BIGINT:
            return f"CAST({self.sql} AS BIGINT)"
        hashed = _hash_to_bigint(self._sql_as_text)
        if not self.is_number:
            return hashed
        is_bigint = f"abs({self.number}) < 9e18 AND {self.sql} = floor({self.sql})"
        return f"(CASE WHEN {is_bigint} THEN CAST({self.sql} AS BIGINT) ELSE {hashed} END)"

    @property
    def _sql_without_zone(self) -> str:
        """An instant as the time in UTC. A cast would bring in the connection's time zone."""
        if self.is_instant:
            return f"make_timestamp(epoch_us({self.sql}))"
        return self.sql

    @property
    def _sql_as_text(self) -> str:
        sql = f"CAST({self._sql_without_zone} AS VARCHAR)"
        return f"({sql} || '+00')" if self.is_instant else sql

    # Its levels, which are the values of `key`.

    @property
    def level_order(self) -> list[str]:
        """All levels of an enum, in its order. Empty for any other type."""
        if not self._is_of_family("ENUM"):
            return []
        members = re.findall(r"'((?:[^']|'')*)'", self.type)
        return [member.replace("''", "'") for member in members]

    def ordered(self, levels: Iterable[Any]) -> list[Any]:
        """The levels in an enum's order, or else by value, ignoring letter case as R does."""
        if self._is_of_family("ENUM"):
            positions = {level: position for position, level in enumerate(self.level_order)}
            return sorted(levels, key=positions.__getitem__)
        if self.is_integer:
            return sorted(levels, key=int)  # the levels of the widest integers are text
        return sorted(levels, key=_ignoring_case)

    def code(self, levels: Sequence[Any]) -> str:
        """SQL for the position of a row's level among `levels`, or -1 if it is not there."""
        branches = []
        for position, level in enumerate(levels):
            branches.append(f"WHEN {literal(level)} THEN {position}")
        if not branches:
            return "CAST(-1 AS SMALLINT)"
        return f"CAST(CASE {self.key} {' '.join(branches)} ELSE -1 END AS SMALLINT)"


def joint_identifier(columns: Sequence[Column]) -> str:
    """SQL for one BIGINT for each combination of the columns' values, as for a cluster or stratum.

    Values that a column's collation holds equal get the same one.
    """
    identifiers = []
    for column in columns:
        if column.spelling:
            column = replace(column, sql=column.spelling)
        identifiers.append(column.identifier)
    if len(identifiers) == 1:
        return identifiers[0]
    as_text = [f"CAST({identifier} AS VARCHAR)" for identifier in identifiers]
    return _hash_to_bigint(" || ',' || ".join(as_text))


def level_name(level: object) -> str:
    """A level as a reader sees it: 7 for 7.0, and true for True."""
    if isinstance(level, bool):
        return str(level).lower()
    if isinstance(level, float) and level.is_integer() and abs(level) < _LARGEST_WHOLE_LEVEL:
        return f"{level + 0.0:.0f}"  # adding zero turns -0.0 into 0.0
    return str(level)


def comparison_label(low: object, high: object) -> str:
    """What names two compared levels in tables and sentences. The effect is `high` minus `low`."""
    return f"{level_name(high)} vs {level_name(low)}"


def days_since_1970(moment: object) -> float | None:
    """Of a date, a time or its ISO text; None for anything else. A time without a zone is UTC."""
    try:
        parsed = datetime.datetime.fromisoformat(str(moment))
    except ValueError:
        return None
    if parsed.tzinfo is None:
        parsed = parsed.replace(tzinfo=datetime.UTC)
    return (parsed - _EPOCH) / datetime.timedelta(days=1)


def iso_from_days(days: float) -> str:
    """The ISO text of the time in UTC so many days after 1970. At midnight, only the date."""
    moment = _EPOCH + datetime.timedelta(milliseconds=round(days * _MILLISECONDS_PER_DAY))
    return str(moment.replace(tzinfo=None)).removesuffix(" 00:00:00")


def _ignoring_case(level: Any) -> Any:
    """A key for sorting, in which letter case only breaks ties."""
    if isinstance(level, str):
        return level.casefold(), level
    return level


def _hash_to_bigint(text_sql: str) -> str:
    """Fifteen hexadecimal digits of MD5 are 60 bits, which fit in a BIGINT."""
    return f"CAST('0x' || substring(md5({text_sql}), 1, 15) AS BIGINT)"
