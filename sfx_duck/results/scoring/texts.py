"""DuckDB's functions of text, in Ibis operations that backends agree on."""

from __future__ import annotations

import re

import ibis
from ibis.expr.types import Value

from sfx_duck.results.scoring import numbers
from sfx_duck.results.scoring.dialects import UntranslatableError

_LIKE_WILDCARDS = {"%": r"[\s\S]*", "_": r"[\s\S]"}


def constant(text: str) -> Value:
    """Spark substitutes variables for ${...} even inside quotes, so that pair is never written."""
    first, *others = map(ibis.literal, re.split(r"(?<=\$)(?=\{)", text))
    return first.concat(*others) if others else first


def as_text(value: Value) -> Value:
    """The value as DuckDB spells it."""
    if value.type().is_boolean():
        return ibis.cases((value, "true"), (~value, "false"))
    if value.type().is_floating():
        raise UntranslatableError("each backend writes fractions in its own way")
    # The cast is written out, since Ibis takes PostgreSQL's enums for text already.
    text = numbers.cast(value, "string")
    if value.type().is_timestamp():
        return text.replace("T", " ")  # SQLite keeps times as they were written
    return text


def starts_with(text: Value, start: Value) -> Value:
    """Ibis's own would ignore letter case on SQLite, and take % for a wildcard."""
    return text.substr(0, start.length()) == start


def ends_with(text: Value, end: Value) -> Value:
    return text.right(end.length()) == end


def like(text: Value, pattern: str) -> Value:
    """Backends differ in whether LIKE minds letter case and backslashes, so it is not used."""
    inner = pattern.strip("%")
    if not inner or any(wildcard in inner for wildcard in _LIKE_WILDCARDS):
        pieces = [_LIKE_WILDCARDS.get(letter) or re.escape(letter) for letter in pattern]
        return text.re_search(f"^{''.join(pieces)}$")
    if pattern.startswith("%") and pattern.endswith("%"):
        return text.contains(constant(inner))
    if pattern.startswith("%"):
        return ends_with(text, constant(inner))
    if pattern.endswith("%"):
        return starts_with(text, constant(inner))
    return text == constant(inner)
