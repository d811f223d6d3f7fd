"""The read options: their help, and their values from Python or from the command line."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck.errors import OptionError, suggestion
from sfx_duck.readers.formats import FORMATS

READ_OPTIONS: dict[str, str] = {
    "format": f"one of {', '.join(FORMATS)}; by default, from the file's content and name",
    "encoding": "the text encoding, such as cp1252 or shift_jis",
    "delimiter": "the character between fields, or comma, semicolon, tab or space",
    "decimal": "the decimal mark, point or comma; the other one then groups thousands",
    "dates": "dmy or mdy: the order in dates such as 01/02/2024",
    "skip": "the number of rows above the column names",
    "missing": "values that mean missing in every column, separated by commas",
    "text": "columns to keep as text, separated by commas",
    "sheet": "the name of an Excel sheet, or its position from 1",
    "codes": "columns that keep their codes instead of their value labels, or all",
}


@dataclass(frozen=True)
class Options:
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    skip: int | None = None
    missing: tuple[str, ...] | None = None
    text: tuple[str, ...] | None = None
    sheet: str | None = None
    codes: tuple[str, ...] | None = None


def hint(name: str, value: object) -> str:
    """An option as messages name it, which suits `read_options` and `--read` alike."""
    return f"the read option {name}={value}"


def parse_options(given: Mapping[str, object] | None) -> Options:
    if given is None:
        return Options()
    if not isinstance(given, Mapping):
        raise OptionError(f"Read options are a mapping such as {{'skip': 2}}, not {given!r}.")
    values = {}
    for name, value in given.items():
        if name not in READ_OPTIONS:
            raise OptionError(
                f"There is no read option {name!r}. {suggestion(str(name), READ_OPTIONS)}"
            )
        try:
            values[name] = None if value is None else _PARSERS[name](value)
        except (ValueError, LookupError):
            raise OptionError(
                f"The read option {name} cannot be {value!r}. It takes {READ_OPTIONS[name]}."
            ) from None
    return Options(**values)


def chosen_columns(option: str, wanted: Iterable[str] | None, names: list[str]) -> set[str]:
    """The columns that an option names, in any letter case."""
    by_lower = {name.lower(): name for name in names}
    for name in wanted or ():
        if name.lower() not in by_lower:
            raise OptionError(
                f"The read option {option} names {name!r}, which is not a column. "
                + suggestion(name, names)
            )
    return {by_lower[name.lower()] for name in wanted or ()}


def _one_of(choices: Mapping[str, str]) -> Callable[[object], str]:
    return lambda value: choices[str(value).strip().lower()]


def _encoding(value: object) -> str:
    "a".encode(str(value))  # Unlike codecs.lookup, this refuses codecs such as base64.
    return str(value)


def _delimiter(value: object) -> str:
    named = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
    character = named.get(str(value).lower(), str(value))
    if len(character) != 1 or character in '"\r\n\0':
        raise ValueError(value)
    return character


def _count(value: object) -> int:
    count = int(str(value))
    if not 0 <= count < 2**31:
        raise ValueError(value)
    return count


def _strings(value: object) -> tuple[str, ...]:
    many = isinstance(value, Iterable) and not isinstance(value, str)
    items: Any = value if many else str(value).split(",")
    return tuple(str(item).strip() for item in items if str(item).strip())


_PARSERS: dict[str, Callable[[object], Any]] = {
    "format": _one_of(
        {alias.lstrip("."): name for name, f in FORMATS.items() for alias in (name, *f.suffixes)}
    ),
    "encoding": _encoding,
    "delimiter": _delimiter,
    "decimal": _one_of({".": ".", "point": ".", ",": ",", "comma": ","}),
    "dates": _one_of({"dmy": "dmy", "mdy": "mdy"}),
    "skip": _count,
    "missing": _strings,
    "text": _strings,
    "sheet": str,
    "codes": _strings,
}
