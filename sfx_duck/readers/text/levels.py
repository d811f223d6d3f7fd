"""Review the columns that stay text, whose distinct values are their levels.

Levels such as "NA" become missing values. Two spellings of what may be one level, such as "north"
and "North", are kept apart and pointed out in a note.
"""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Container

from sfx_duck.errors import listing
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import option_hint
from sfx_duck.readers.text.cells import is_among_sql
from sfx_duck.sqltext import quote

# Fewer than among numbers, because "missing" or "?" may be an answer worth a level.
_MISSING = ("NA", ".", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N")
_STATA_MISSING = tuple(f".{letter}" for letter in string.ascii_lowercase)
# A column with more values is not a set of categories.
_MOST_LEVELS = 1000


def review_levels(
    context: ReadContext, table: str, names: list[str], with_missing_option: Container[str]
) -> None:
    """Set the missing values of the named text columns to NULL, and write the notes.

    In the columns of `with_missing_option` nothing is guessed: the user has said what is missing.
    """
    missing_by_column = {}
    columns_keeping_na = []
    spellings_by_column = {}
    for name in names:
        column = quote(name)
        distinct_query = f"SELECT DISTINCT {column} FROM {table} WHERE {column} IS NOT NULL"
        levels = _sorted_values(context, f"{distinct_query} LIMIT {_MOST_LEVELS + 1}")
        if len(levels) > _MOST_LEVELS:
            # Of so many values, only those that may mean missing are reviewed.
            may_be_missing = is_among_sql(column, _MISSING + _STATA_MISSING)
            levels = _sorted_values(context, f"{distinct_query} AND {may_be_missing}")
        else:
            spellings = _two_spellings(levels)
            if spellings:
                spellings_by_column[name] = spellings
        if name in with_missing_option:
            continue

        missing = _missing_levels(levels)
        other_levels = [level for level in levels if level not in missing]
        if "NA" in missing and _are_short_codes(other_levels):
            missing.remove("NA")
            columns_keeping_na.append(name)
        if missing:
            context.connection.execute(
                f"UPDATE {table} SET {column} = NULL WHERE {is_among_sql(column, missing)}"
            )
            missing_by_column[name] = missing
    _note_missing(context, missing_by_column, columns_keeping_na)
    _note_spellings(context, spellings_by_column)


def _sorted_values(context: ReadContext, query: str) -> list[str]:
    return sorted(value for (value,) in context.fetch(query))


def _missing_levels(levels: list[str]) -> list[str]:
    # Beside .csv, .c is a file's suffix and not one of Stata's missing values.
    has_suffixes = any(re.fullmatch(r"\.[a-z]\w+", level) for level in levels)
    missing = _MISSING if has_suffixes else _MISSING + _STATA_MISSING
    return [level for level in levels if level in missing]


def _are_short_codes(levels: list[str]) -> bool:
    """Beside codes such as EU and AS, NA is North America. Beside DE and ZA, it is Namibia."""
    if not levels:
        return False
    if all(re.fullmatch("[A-Z]{2,5}", level) for level in levels):
        return True
    two_letter_codes = [level for level in levels if re.fullmatch("[A-Z]{2}", level)]
    return len(two_letter_codes) > len(levels) / 2


def _two_spellings(levels: list[str]) -> tuple[str, str] | None:
    """The first two levels that differ only in letter case or punctuation, if any do."""
    level_by_key: dict[str, str] = {}
    for level in levels:
        if level in _MISSING:
            continue
        folded = unicodedata.normalize("NFKC", level).casefold()
        key = folded.replace("\u2019", "'").rstrip(".")  # U+2019 is the curly apostrophe.
        if key in level_by_key:
            return level_by_key[key], level
        level_by_key[key] = level
    return None


def _note_missing(
    context: ReadContext, missing_by_column: dict[str, list[str]], columns_keeping_na: list[str]
) -> None:
    if missing_by_column:
        all_missing: set[str] = set()
        for missing in missing_by_column.values():
            all_missing.update(missing)
        context.notes.append(
            f"In the text of {listing(missing_by_column)}, {listing(sorted(all_missing))} is read "
            f"as missing. To keep it as a value, use {option_hint('missing', repr(''))}."
        )
    if columns_keeping_na:
        context.notes.append(
            f"In {listing(columns_keeping_na)}, 'NA' is kept as a value, since the others are "
            f"short codes too. If it means missing, use {option_hint('missing', 'NA')}."
        )


def _note_spellings(context: ReadContext, spellings_by_column: dict[str, tuple[str, str]]) -> None:
    if spellings_by_column:
        one, other = next(iter(spellings_by_column.values()))
        context.notes.append(
            f"In {listing(spellings_by_column)}, values that differ only in letter case or "
            f"punctuation, such as {one!r} and {other!r}, are kept apart."
        )
