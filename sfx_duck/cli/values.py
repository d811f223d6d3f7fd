"""Read lists, ranges and pairs as they are typed in a shell."""

from __future__ import annotations

import argparse
import re
from decimal import Decimal

_MOST_STEPS = 100_000
_PLAIN_NAMES = re.compile(r"[\w.]+(,[\w.]+)+")


def parse_numbers(word: str, none_word: str | None = None) -> list[float] | str:
    """The numbers of 0.1,0.5,0.9 or of FROM:TO:STEP. The option's word for None stays as it is."""
    if word == none_word:
        return word
    try:
        if ":" in word:
            return _parse_range(word)
        return [float(number) for number in word.split(",")]
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{word!r} is neither a list such as 0.1,0.5,0.9 nor a range such as 0.02:0.98:0.01"
        ) from None


def _parse_range(word: str) -> list[float]:
    # In decimals, so that 0.1:0.9:0.1 gives 0.3 and not 0.30000000000000004.
    first, last, step = map(Decimal, word.split(":"))
    steps = (last - first) // step
    if step <= 0 or last < first or steps >= _MOST_STEPS:
        raise ValueError("the range is empty or too long")
    return [float(first + index * step) for index in range(int(steps) + 1)]


def parse_names(word: str) -> list[str]:
    """Plain names may share one word, as in a,b. Any other text is one name or expression."""
    if _PLAIN_NAMES.fullmatch(word):
        return word.split(",")
    return [word]


def parse_setting(word: str) -> tuple[str, str]:
    """The key and the value of KEY=VALUE."""
    if "=" not in word:
        raise argparse.ArgumentTypeError(f"{word!r} is not KEY=VALUE, such as encoding=cp1252")
    key, _, value = word.partition("=")
    return key.strip(), value


def parse_label(word: str) -> tuple[str, str]:
    """The column and its label, from COLUMN=WORDS."""
    if "=" not in word:
        raise argparse.ArgumentTypeError(f"{word!r} is not COLUMN=WORDS, such as 'lnw=log wage'")
    return parse_setting(word)


def parse_implicates(words: list[str]) -> str | dict[str, str | list[str]]:
    """The option `imputations`, from the word after each use of its flag.

    It is either the one column that numbers the imputed data sets, or for each imputed variable a
    pattern or a list of its columns: math=PV[0-9]+MATH, or pay=pay1,pay2.
    """
    if len(words) == 1 and "=" not in words[0]:
        return words[0]
    columns_by_variable: dict[str, str | list[str]] = {}
    for word in words:
        variable, _, pattern_or_list = word.partition("=")
        columns = parse_names(pattern_or_list)
        columns_by_variable[variable] = columns if len(columns) > 1 else pattern_or_list
    return columns_by_variable
