"""What every format does with its columns: names, missing values, levels and stacking."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from sfx_duck.errors import DataError, listing
from sfx_duck.readers.context import ReadContext
from sfx_duck.readers.options import chosen_columns
from sfx_duck.sqltext import text

# A categorical with more levels than this holds identifiers, whose order nobody chose.
MOST_LEVELS = 10_000

# For str.translate: delete NUL, the byte order mark and the zero-width space.
_DELETE_INVISIBLE = {0: None, 0xFEFF: None, 0x200B: None}
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")
_LETTER = re.compile(r"[^\W\d]")


def tidy_name(name: str) -> str:
    """The name on one line, with single spaces, and accents composed as a keyboard types them."""
    visible = name.translate(_DELETE_INVISIBLE)
    return unicodedata.normalize("NFC", " ".join(visible.split()))


def distinct_names(context: ReadContext, names: Sequence[str]) -> list[str]:
    """Add the position to names that are empty, or repeated in any letter case.

    The first of the repeats is renamed too: DuckDB ignores case, so a name that was left alone
    would answer for all of them.
    """
    counts = Counter(name.lower() for name in names)
    taken = set(counts)
    distinct = []
    renamed_repeats = []
    for position, name in enumerate(names, 1):
        if name and counts[name.lower()] == 1:
            distinct.append(name)
            continue
        new_name = f"{name or 'column'}_{position}"
        while new_name.lower() in taken:
            new_name += "_"
        taken.add(new_name.lower())
        distinct.append(new_name)
        if name:
            renamed_repeats.append(new_name)
    if renamed_repeats:
        context.notes.append(
            "Names that are repeated, in any letter case, got their position: "
            f"{listing(renamed_repeats)}."
        )
    return distinct


def without_pandas_index(context: ReadContext, names: list[str]) -> list[str]:
    """Leave out an unnamed index, which is no column of a frame though its file stores one."""
    index_names = [name for name in names if _UNNAMED_INDEX.fullmatch(name)]
    if index_names:
        context.notes.append(
            f"Left out {listing(index_names)}, pandas' index. To keep an index, name it."
        )
    return [name for name in names if name not in index_names]


def missing_values(context: ReadContext, names: list[str]) -> dict[str, tuple[str, ...]]:
    """The values that the option `missing` lists, for each column that it applies to.

    An empty list applies to every column: the user has said that no text means missing.
    """
    option = context.options.missing
    if option is None:
        return {}
    if isinstance(option, Mapping):
        by_column = {}
        for given_name, values in option.items():
            (name,) = chosen_columns("missing", [given_name], names)
            by_column[name] = values
        return by_column
    if not option:
        return dict.fromkeys(names, ())
    return _missing_values_from_list(context, option, names)


def _missing_values_from_list(
    context: ReadContext, entries: tuple[str, ...], names: list[str]
) -> dict[str, tuple[str, ...]]:
    """In `-9,days:77,99`, -9 is for every column, and `days:` holds until another is named."""
    name_by_lower = {name.lower(): name for name in names}
    by_column: dict[str, tuple[str, ...]] = {}
    current_columns = names
    for entry in entries:
        prefix, _, after_prefix = entry.rpartition(":")
        prefix = prefix.strip()
        value = entry
        if prefix and prefix.lower() in name_by_lower:
            current_columns = [name_by_lower[prefix.lower()]]
            value = after_prefix.strip()
        elif _LETTER.search(prefix):  # Perhaps a misspelt column, unlike the time 99:99.
            context.notes.append(f"No column is named {prefix!r}, so missing={entry} is one value.")
        for name in current_columns:
            by_column[name] = (*by_column.get(name, ()), value)
    return by_column


def enum_sql(value_sql: str, levels: Iterable[str]) -> str:
    """SQL that casts a value to an ENUM, which keeps the levels in the order given."""
    return f"CAST({value_sql} AS ENUM({', '.join(map(text, levels))}))"


def check_same_columns(
    first_file: Path,
    first_types: Mapping[str, object],
    other_file: Path,
    other_types: Mapping[str, object],
) -> None:
    """Refuse to stack two files unless they have the same type under each column name."""
    refusal = f"{first_file.name!r} and {other_file.name!r} cannot be stacked"
    unshared = sorted(first_types.keys() ^ other_types.keys())
    if unshared:
        raise DataError(
            f"{refusal}: only one of them has {listing(unshared)}. "
            "Narrow the glob or the archive's member, or give the files the same columns."
        )
    for name, other_type in other_types.items():
        if other_type != first_types[name]:
            raise DataError(
                f"{refusal}: {name!r} is {first_types[name]} in one, {other_type} in the other."
            )
