"""From a table of text to a table of numbers, dates and text, with notes on what was guessed.

The table of text has the columns c0, c1, ... Throughout, `names` gives the name for each position
that is kept, and `delimiter` is a clue to the decimal mark, or None for a workbook.
"""

from __future__ import annotations

import dataclasses
import re

from sfx_duck.errors import listing
from sfx_duck.readers.columns import missing_values
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import chosen_columns
from sfx_duck.readers.text.cells import unless_missing_sql
from sfx_duck.readers.text.census import NUMBER_KINDS, CellKind, Census, take_census
from sfx_duck.readers.text.conversion import CELL, EMPTY_COLUMN, TEXT_COLUMN, Conversion, Remark
from sfx_duck.readers.text.date_columns import date_conversion, is_mostly_dates
from sfx_duck.readers.text.levels import review_levels
from sfx_duck.readers.text.number_columns import DecimalClues, number_conversion, proven_marks
from sfx_duck.sqltext import quote

# No value tells the age 07 from the state 07, but a column's name may. The second line has the
# names of amounts in the American Community Survey.
_NAME_OF_AN_AMOUNT = re.compile(
    r"(?i)\w*(weight|wgtp?|wt)_?\d*|(\w+_)?(age|income|wages?|salary|hours|amount|score|educ)"
    r"|(age|wag|[phf]inc|pern|sem|int|ret|ssi?|pa|oi|wkh|jwmn|povpi|val|g?rnt|smoc|n)p|schl|wkwn"
)
# A column with no more values than this may hold codes for brackets, as of income.
_MOST_BRACKETS = 10


def create_typed_table(
    context: ReadContext, text_table: str, names: dict[int, str], delimiter: str | None
) -> str:
    """Replace the table of text by a typed table, and return the new table's name."""
    conversions = choose_conversions(context, text_table, names, delimiter)
    cell_sql = _cells_unless_missing(context, names)
    selected = []
    for position, name in names.items():
        selected.append(f"{_cast_sql(cell_sql[position], conversions[name])} AS {quote(name)}")
    table = context.create_table(f"SELECT {', '.join(selected)} FROM {text_table}")
    context.drop_table(text_table)
    _note_remarks(context, conversions)
    types = {name: conversion.sql_type for name, conversion in conversions.items()}
    refine_columns(context, table, types)
    return table


def choose_conversions(
    context: ReadContext, text_table: str, names: dict[int, str], delimiter: str | None
) -> dict[str, Conversion]:
    """How to convert each column, by name and in the order of `names`."""
    options = context.options
    declared_text = chosen_columns("text", options.text, list(names.values()))
    cells_to_classify = {}
    for position, cell in _cells_unless_missing(context, names).items():
        if names[position] not in declared_text:
            cells_to_classify[position] = cell
    censuses = take_census(context, text_table, cells_to_classify)
    declared_numbers = chosen_columns("numbers", options.numbers, list(names.values()))
    clues = DecimalClues(options.decimal, _marks_in_file(censuses), delimiter)

    conversions = {}
    for position, name in names.items():
        if name in declared_text:
            conversions[name] = TEXT_COLUMN
            continue
        census = censuses[position]
        allow_leading_zeros = name in declared_numbers or _is_padded_amount(
            context, text_table, position, name, census
        )
        conversion = _choose_conversion(census, clues, options.dates, allow_leading_zeros)
        conversions[name] = _with_remark_on_missing(conversion, census)
    return conversions


def refine_columns(context: ReadContext, table: str, types: dict[str, str]) -> None:
    """Settle, in a typed table, what depends on the values and not on how they were written."""
    text_names = [name for name, sql_type in types.items() if sql_type == "VARCHAR"]
    review_levels(context, table, text_names, missing_values(context, list(types)))

    # pandas writes 12 as 12.0 in any column that has a missing value.
    doubles = [quote(name) for name, sql_type in types.items() if sql_type == "DOUBLE"]
    tests = [f"bool_and({column} = floor({column}) AND abs({column}) < 1e15)" for column in doubles]
    for column, is_whole in zip(doubles, context.aggregate(table, tests), strict=True):
        if is_whole:
            context.connection.execute(f"ALTER TABLE {table} ALTER {column} TYPE BIGINT")


def _cells_unless_missing(context: ReadContext, names: dict[int, str]) -> dict[int, str]:
    """SQL for each column's cells, with NULL for the values that the option `missing` lists."""
    missing = missing_values(context, list(names.values()))
    cell_sql = {}
    for position, name in names.items():
        cell_sql[position] = unless_missing_sql(f"c{position}", missing.get(name))
    return cell_sql


def _marks_in_file(censuses: dict[int, Census]) -> set[str]:
    """The decimal marks that the columns of numbers prove."""
    marks: set[str] = set()
    for census in censuses.values():
        if census.kinds <= NUMBER_KINDS:
            marks |= proven_marks(census.kinds)
    return marks


def _is_padded_amount(
    context: ReadContext, text_table: str, position: int, name: str, census: Census
) -> bool:
    """Whether a column with cells such as 007 seems to hold amounts rather than codes."""
    if CellKind.PADDED not in census.examples or not _NAME_OF_AN_AMOUNT.fullmatch(name):
        return False
    return context.count_rows(f"(SELECT DISTINCT c{position} FROM {text_table})") > _MOST_BRACKETS


def _choose_conversion(
    census: Census, clues: DecimalClues, date_order: str | None, allow_leading_zeros: bool
) -> Conversion:
    if not census.kinds:
        return EMPTY_COLUMN
    if census.kinds <= NUMBER_KINDS:
        return number_conversion(census, clues, allow_leading_zeros)
    if census.kinds == {CellKind.BOOLEAN}:
        return Conversion("BOOLEAN")
    if is_mostly_dates(census):
        return date_conversion(census, date_order)
    return TEXT_COLUMN


def _with_remark_on_missing(conversion: Conversion, census: Census) -> Conversion:
    """Add a remark if the cast will turn cells such as "n/a" into NULL."""
    if conversion.sql_type == "VARCHAR" or CellKind.OTHER_MISSING not in census.examples:
        return conversion
    template = "In {columns}, cells such as {example} are read as missing."
    remark = Remark(template, census.examples[CellKind.OTHER_MISSING])
    return dataclasses.replace(conversion, remarks=(*conversion.remarks, remark))


def _cast_sql(cell: str, conversion: Conversion) -> str:
    # The census saw every cell, so only those that mean missing fail the cast.
    value = f"TRY_CAST({conversion.value_sql.replace(CELL, cell)} AS {conversion.sql_type})"
    if conversion.sql_type == "DOUBLE":
        return f"nullif({value}, 'nan'::DOUBLE)"
    return value


def _note_remarks(context: ReadContext, conversions: dict[str, Conversion]) -> None:
    """Write one note for all the columns that share a remark, with the first one's example."""
    examples_by_template: dict[str, dict[str, str]] = {}
    for name, conversion in conversions.items():
        for remark in conversion.remarks:
            examples_by_template.setdefault(remark.template, {})[name] = remark.example
    for template, example_by_column in examples_by_template.items():
        columns = listing(example_by_column)
        first_example = next(iter(example_by_column.values()))
        context.notes.append(template.format(columns=columns, example=repr(first_example)))
