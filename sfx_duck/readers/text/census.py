"""Classify every cell of a table of text, to learn which kinds of cell each column holds.

The summary of one column is called its census. A column's type is chosen from its census, and
so from all its cells, not from a sample.
"""

from __future__ import annotations

import enum
from collections import Counter
from dataclasses import dataclass, field

from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.text import cells, dates
from sfx_duck.readers.text.cells import bare_number_sql, is_among_sql, matches_sql


class CellKind(enum.IntEnum):
    """How a cell is written. Numbers must come first, and notes pick examples by this order."""

    WHOLE = enum.auto()  # 12
    LONG = enum.auto()  # Too many digits for a DOUBLE.
    HUGE = enum.auto()  # Too many for a BIGINT.
    PADDED = enum.auto()  # 007
    POWER = enum.auto()  # 1e+05, inf
    SPACED = enum.auto()  # 1 200
    POINT = enum.auto()  # 1.5
    POINT_OR_GROUP = enum.auto()  # 1.200
    POINT_GROUPED = enum.auto()  # 1,200.5 or 1,200,000
    COMMA = enum.auto()  # 1,5
    COMMA_OR_GROUP = enum.auto()  # 1,200
    COMMA_GROUPED = enum.auto()  # 1.200,5 or 1.200.000
    BOOLEAN = enum.auto()  # true
    DATE = enum.auto()  # 2024-01-31
    TIMESTAMP = enum.auto()  # 2024-01-31 10:30:00
    DAY_FIRST = enum.auto()  # 31/01/2024
    MONTH_FIRST = enum.auto()  # 01/31/2024
    DAY_OR_MONTH = enum.auto()  # 01/02/2024
    SPELLED_DATE = enum.auto()  # 31 Jan 2024
    UNREADABLE_DATE = enum.auto()  # 2024-02-30, or a time with an offset
    USUAL_MISSING = enum.auto()  # NA
    OTHER_MISSING = enum.auto()  # n/a
    TEXT = enum.auto()


NUMBER_KINDS = {kind for kind in CellKind if kind < CellKind.BOOLEAN}
_MISSING_KINDS = {CellKind.USUAL_MISSING, CellKind.OTHER_MISSING}

_FIRST_GROUP = r"[+-]?[1-9]\d{0,2}"  # The digits before the first thousands separator.
# A cell has the first kind whose pattern it matches.
_NUMBER_PATTERNS = {
    CellKind.WHOLE: cells.WHOLE_NUMBER,
    CellKind.POINT_OR_GROUP: rf"{_FIRST_GROUP}\.\d{{3}}",
    CellKind.POINT: cells.POINT_NUMBER,
    CellKind.POWER: cells.POWER_NUMBER,
    CellKind.PADDED: r"[+-]?0\d+",
    CellKind.COMMA_OR_GROUP: rf"{_FIRST_GROUP},\d{{3}}",
    CellKind.COMMA: rf"[+-]?\d*,\d+{cells.EXPONENT}?",
    CellKind.SPACED: rf"{_FIRST_GROUP}([ ']\d{{3}})+",
    CellKind.POINT_GROUPED: rf"{_FIRST_GROUP}((,\d\d)*(,\d{{3}})+|([ ']\d{{3}})+)(\.\d+)?",
    CellKind.COMMA_GROUPED: rf"{_FIRST_GROUP}([. ']\d{{3}})+(,\d+)?",
}
_COMMON_KINDS = (CellKind.WHOLE, CellKind.POINT_OR_GROUP, CellKind.POINT)


@dataclass
class Census:
    """The kinds of cell in one column."""

    examples: dict[CellKind, str] = field(default_factory=dict)  # One cell of each kind.
    counts: Counter[CellKind] = field(default_factory=Counter)
    unit_signs: set[str] = field(default_factory=set)  # Of its numbers: "%", "$", or "" for none.
    is_decorated: bool = False  # Whether any number has a unit sign or non-ASCII characters.
    has_time_of_day: bool = False

    @property
    def kinds(self) -> set[CellKind]:
        """The kinds of the cells that are not missing."""
        return self.examples.keys() - _MISSING_KINDS

    def example_among(self, kinds: set[CellKind]) -> str:
        """A cell of the first of these kinds that the column has."""
        return self.examples[min(kinds & self.examples.keys())]


def take_census(context: ReadContext, table: str, cell_sql: dict[int, str]) -> dict[int, Census]:
    """The census of each column, in one pass. `cell_sql` gives its cells, by its position."""
    if not cell_sql:
        return {}
    censuses = {position: Census() for position in cell_sql}
    rows = context.fetch(_census_query(table, cell_sql))
    for position, kind_number, unit_sign, is_decorated, example, count, has_colon in rows:
        kind = CellKind(kind_number)
        census = censuses[position]
        census.examples.setdefault(kind, example)
        census.counts[kind] += count
        census.has_time_of_day |= has_colon
        if kind in NUMBER_KINDS:
            census.unit_signs.add(unit_sign)
            census.is_decorated |= is_decorated
    return censuses


def _census_query(table: str, cell_sql: dict[int, str]) -> str:
    """A query with one row for each column, kind of cell and unit sign.

    All columns are stacked into one, so that each pattern is compiled once. The costly tests see
    only one cell for each common kind of number, each other value, and each day of a timestamp.
    """
    common_cases = " ".join(
        f"WHEN {matches_sql('cell', _NUMBER_PATTERNS[kind])} THEN {kind.value}"
        for kind in _COMMON_KINDS
    )
    at_midnight = rf"regexp_replace(screened.cell, '([ T:]){dates.TIME}(\D|$)', '\1 0:00\2')"
    return f"""WITH stacked AS (
            SELECT unnest({list(cell_sql)}) AS position,
                unnest([{", ".join(cell_sql.values())}]) AS cell
            FROM {table}
        ), screened AS (
            SELECT *, CASE {common_cases} END AS common_kind FROM stacked WHERE cell IS NOT NULL
        ), representatives AS (
            SELECT position, min(cell) AS cell, count(*) AS cell_count FROM screened
            GROUP BY position, common_kind, CASE WHEN common_kind IS NULL THEN {at_midnight} END
        )
        SELECT position, {_kind_sql()} AS kind, regexp_extract(cell, '{cells.UNIT_SIGN}') AS unit,
            bool_or(number <> cell), min(cell), sum(cell_count), bool_or(cell LIKE '%:%')
        FROM (SELECT *, {bare_number_sql("cell")} AS number FROM representatives)
        GROUP BY position, kind, unit ORDER BY ALL"""


def _kind_sql() -> str:
    """SQL for the kind of the column `cell`. The column `number` has it without a unit sign."""
    is_digits = matches_sql("number", r"[+-]?\d+")
    is_timestamp = "TRY_CAST(cell AS TIMESTAMP) IS NOT NULL"
    is_day_first = _is_date_sql(dates.NUMERIC_DATE, "dmy")
    is_month_first = _is_date_sql(dates.NUMERIC_DATE, "mdy")

    # A cell has the first kind whose test it passes.
    tests = {kind: matches_sql("number", pattern) for kind, pattern in _NUMBER_PATTERNS.items()}
    tests |= {
        CellKind.LONG: f"{is_digits} AND TRY_CAST(number AS BIGINT) IS NOT NULL",
        CellKind.HUGE: is_digits,
        CellKind.BOOLEAN: matches_sql("cell", cells.BOOLEAN),
        CellKind.DATE: f"{matches_sql('cell', dates.ISO_DATE)} AND {is_timestamp}",
        CellKind.TIMESTAMP: f"{matches_sql('cell', dates.ISO_TIMESTAMP)} AND {is_timestamp}",
        # No country writes the month first with dots.
        CellKind.DAY_OR_MONTH: f"{is_day_first} AND {is_month_first} AND '.' NOT IN cell[:3]",
        CellKind.DAY_FIRST: is_day_first,
        CellKind.MONTH_FIRST: is_month_first,
        CellKind.SPELLED_DATE: _is_date_sql(dates.SPELLED_DATE, "spelled"),
        CellKind.UNREADABLE_DATE: matches_sql("cell", dates.DATE_LIKE),
        CellKind.USUAL_MISSING: is_among_sql("cell", cells.USUAL_MISSING),
        CellKind.OTHER_MISSING: matches_sql("cell", cells.OTHER_MISSING),
    }
    cases = " ".join(f"WHEN {test} THEN {kind.value}" for kind, test in tests.items())
    return f"CASE {cases} ELSE {CellKind.TEXT.value} END"


def _is_date_sql(pattern: str, order: str) -> str:
    # CASE keeps the costly parse from cells that do not match the pattern.
    parsed = dates.parse_date_sql("cell", order)
    return f"CASE WHEN {matches_sql('cell', pattern)} THEN {parsed} END NOTNULL"
