"""Load a clean CSV in one pass, without a table of text in between.

The types come from the first rows, and every cell is checked against its type as it loads. If a
cell fails, or a row may not be data, the caller falls back to classifying every cell.
"""

from __future__ import annotations

import duckdb

from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.text import cells, dates
from sfx_duck.readers.text.conversion import EMPTY_COLUMN
from sfx_duck.readers.text.footer import may_be_footer
from sfx_duck.readers.text.grid import cleaned_query
from sfx_duck.readers.text.typed import choose_conversions, refine_columns
from sfx_duck.sqltext import quote

_SAMPLE_ROWS = 4096

# What a cell of each type must match. DuckDB's casts alone are too lenient: they round 1.5 to a
# BIGINT, and accept 0x1F and 1_0.
_CLEAN_PATTERNS = {
    "BIGINT": cells.WHOLE_NUMBER,
    "DOUBLE": f"{cells.WHOLE_NUMBER}|{cells.POINT_NUMBER}|{cells.POWER_NUMBER}",
    "BOOLEAN": cells.BOOLEAN,
    "DATE": dates.ISO_DATE,
}


def load_if_clean(context: ReadContext, query: str, names: list[str], delimiter: str) -> str | None:
    """The name of the typed table, or None if the file is not clean.

    `query` gives the file's cells as text, in the columns c0, c1, ...
    """
    options = context.options
    if options.missing or options.numbers or options.decimal == ",":
        return None
    has_repeated_names = len({name.lower() for name in names}) < len(names)
    if "" in names or has_repeated_names:
        return None
    try:
        types = _types_from_sample(context, query, names, delimiter)
        if types is None:
            return None
        selected = []
        for position, (name, sql_type) in enumerate(types.items()):
            selected.append(f"{_checked_cast_sql(f'c{position}', sql_type)} AS {quote(name)}")
        table = context.create_table(f"SELECT {', '.join(selected)} FROM ({query})")
    except (duckdb.InvalidInputException, duckdb.ConversionException):
        return None
    if not _is_all_data(context, table, names):
        context.drop_table(table)
        return None
    refine_columns(context, table, types)
    return table


def _types_from_sample(
    context: ReadContext, query: str, names: list[str], delimiter: str
) -> dict[str, str] | None:
    """Each column's type in the first rows, or None if any needs more than a checked cast."""
    sample = context.create_table(cleaned_query(f"{query} LIMIT {_SAMPLE_ROWS}", len(names)))
    conversions = choose_conversions(context, sample, dict(enumerate(names)), delimiter)
    context.drop_table(sample)
    types = {}
    for name, conversion in conversions.items():
        can_check = conversion.sql_type == "VARCHAR" or conversion.sql_type in _CLEAN_PATTERNS
        if not can_check or conversion.remarks or conversion == EMPTY_COLUMN:
            return None
        types[name] = conversion.sql_type
    return types


def _checked_cast_sql(cell: str, sql_type: str) -> str:
    """SQL that casts the cell, and fails the whole query if the cell is not clean."""
    if sql_type == "VARCHAR":
        return cells.cleaned_sql(cell)
    is_clean = cells.matches_sql(cell, _CLEAN_PATTERNS[sql_type])
    is_missing = f"{cell} IS NULL OR {cells.is_among_sql(cell, cells.USUAL_MISSING)}"
    return (
        f"CASE WHEN {is_clean} THEN CAST({cell} AS {sql_type}) "
        f"WHEN {is_missing} THEN NULL ELSE error('not plain') END"
    )


def _is_all_data(context: ReadContext, table: str, names: list[str]) -> bool:
    """Whether the table has rows, none is empty, and the last is no footnote or total."""
    row_count = context.count_rows(table)
    is_empty_row = " AND ".join(f"{quote(name)} IS NULL" for name in names)
    if row_count == 0 or context.count_rows(table, is_empty_row) > 0:
        return False
    last_row = context.fetch(f"FROM {table} OFFSET {row_count - 1}")[0]
    return not may_be_footer(last_row)
