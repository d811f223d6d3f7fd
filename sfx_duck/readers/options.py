"""The read options: their help, and their values from Python or from the command line.

Each option is a field of `ReadOptions` with a parser. A parser takes a Python value or the text
typed on the command line, and raises ValueError or LookupError if it cannot use it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from sfx_duck.errors import OptionError, suggestion
from sfx_duck.readers.formats import FORMATS

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_OPTIONS_THAT_TAKE_ALL = ("codes", "numbers")


def _option(parse: Callable[[object], object], help: str) -> Any:
    return field(default=None, metadata={"parse": parse, "help": help})


def _one_of(meanings: Mapping[str, str]) -> Callable[[object], str]:
    """A parser that accepts the keys of `meanings` in any letter case, and returns their values."""
    return lambda value: meanings[str(value).strip().lower()]


def _format_spellings() -> dict[str, str]:
    """A format may be given by its name or by any of its suffixes."""
    spellings = {}
    for name, file_format in FORMATS.items():
        spellings[name] = name
        for suffix in file_format.suffixes:
            spellings[suffix.lstrip(".")] = name
    return spellings


def _parse_encoding(value: object) -> str:
    "a".encode(str(value))  # Unlike codecs.lookup, this refuses codecs such as base64.
    return str(value)


def _parse_delimiter(value: object) -> str:
    character = _DELIMITER_NAMES.get(str(value).lower(), str(value))
    if len(character) != 1 or character in '"\r\n\0':
        raise ValueError(value)
    return character


def _parse_count(value: object) -> int:
    count = int(str(value))
    if not 0 <= count < 2**31:
        raise ValueError(value)
    return count


def _parse_list(value: object) -> tuple[str, ...]:
    """A collection, or text with commas between its entries. Blank entries are dropped."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        entries = [str(entry) for entry in value]
    else:
        entries = str(value).split(",")
    return tuple(entry.strip() for entry in entries if entry.strip())


def _parse_missing(value: object) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    if isinstance(value, Mapping):
        return {str(column): _parse_list(values) for column, values in value.items()}
    return _parse_list(value)


@dataclass(frozen=True)
class ReadOptions:
    """The parsed read options. None means that the user did not give the option."""

    format: str | None = _option(
        _one_of(_format_spellings()),
        f"one of {', '.join(FORMATS)}; by default, from the file's content and name",
    )
    encoding: str | None = _option(
        _parse_encoding, "the text encoding, such as cp1252 or shift_jis"
    )
    delimiter: str | None = _option(
        _parse_delimiter, "the character between fields, or comma, semicolon, tab or space"
    )
    decimal: str | None = _option(
        _one_of({".": ".", "point": ".", ",": ",", "comma": ","}),
        "the decimal mark, point or comma; the other one then groups thousands",
    )
    dates: str | None = _option(
        _one_of({"dmy": "dmy", "mdy": "mdy"}), "dmy or mdy: the order in dates such as 01/02/2024"
    )
    skip: int | None = _option(_parse_count, "the number of rows above the column names")
    missing: tuple[str, ...] | Mapping[str, tuple[str, ...]] | None = _option(
        _parse_missing, "values that mean missing, such as -9,refused, or days:77,99 for one column"
    )
    text: tuple[str, ...] | None = _option(_parse_list, "columns to keep as text, such as id,zip")
    sheet: str | None = _option(str, "the name of an Excel sheet, or its position from 1")
    codes: tuple[str, ...] | None = _option(_parse_list, "columns that keep their codes, or all")
    numbers: tuple[str, ...] | None = _option(_parse_list, "columns in which 007 is 7, or all")
    names: tuple[str, ...] | None = _option(_parse_list, "column names for a file that has none")
    member: str | None = _option(str, "a file or a glob in a zip archive, or a data set in an XPT")


_PARSERS = {option.name: option.metadata["parse"] for option in fields(ReadOptions)}
# Each option's help, by its name.
READ_OPTIONS: dict[str, str] = {
    option.name: option.metadata["help"] for option in fields(ReadOptions)
}


def parse_options(given: Mapping[str, object] | None) -> ReadOptions:
    """Check and convert the options that a user gave."""
    if given is None:
        return ReadOptions()
    if not isinstance(given, Mapping):
        raise OptionError(f"Read options are a mapping such as {{'skip': 2}}, not {given!r}.")
    parsed = {}
    for name, value in given.items():
        if name not in READ_OPTIONS:
            raise OptionError(
                f"There is no read option {name!r}. {suggestion(str(name), READ_OPTIONS)}"
            )
        if value is None:
            continue
        try:
            parsed[name] = _PARSERS[name](value)
        except (ValueError, LookupError):
            raise OptionError(
                f"The read option {name} cannot be {value!r}. It takes {READ_OPTIONS[name]}."
            ) from None
    return ReadOptions(**parsed)


def option_hint(name: str, value: object) -> str:
    """An option as messages name it, in words that suit `read_options` and `--read` alike."""
    return f"the read option {name}={value}"


def chosen_columns(option: str, wanted: Iterable[str] | None, columns: list[str]) -> set[str]:
    """The columns that an option's value names in any letter case, as the file spells them."""
    wanted_names = list(wanted or ())
    if option in _OPTIONS_THAT_TAKE_ALL and [name.lower() for name in wanted_names] == ["all"]:
        return set(columns)
    column_by_lower = {column.lower(): column for column in columns}
    chosen = set()
    for name in wanted_names:
        if name.lower() not in column_by_lower:
            raise OptionError(
                f"The read option {option} names {name!r}, which is not a column. "
                + suggestion(name, columns)
            )
        chosen.add(column_by_lower[name.lower()])
    return chosen
