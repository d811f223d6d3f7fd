"""SQL text as DuckDB's tokenizer splits it, so that we can edit some tokens and leave the rest."""

from __future__ import annotations

import re
from dataclasses import dataclass

import duckdb

_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
# These end the list of an ORDER BY, as a closing bracket does.
_AFTER_ORDER_BY = frozenset(
    {"limit", "offset", "rows", "range", "groups", "ignore", "respect", ";"}
)
# A sort key cannot end in these. So the `rows` of `t.rows` is a column, and ends no list.
_BEFORE_A_NAME = ("by", ",", ".")


@dataclass
class Token:
    """A keyword, name, literal or operator."""

    at: int  # where it starts: in bytes, as DuckDB's parser counts
    text: str  # with the spaces and comments that follow it
    word: str  # a keyword in lower case, or an operator's first character; else empty
    depth: int  # how many brackets are open after it


def tokens(sql: str) -> list[Token]:
    """The tokens in order. Their texts, joined, are `sql` from its first token on."""
    encoded = sql.encode()
    starts_and_kinds = duckdb.tokenize(sql)
    boundaries = [start for start, _ in starts_and_kinds] + [len(encoded)]
    sql_tokens = []
    depth = 0
    for (start, kind), end in zip(starts_and_kinds, boundaries[1:], strict=True):
        text = encoded[start:end].decode()
        word = _word(text, kind)
        depth += _DEPTH_CHANGE.get(word, 0)
        sql_tokens.append(Token(start, text, word, depth))
    return sql_tokens


def _word(text: str, kind: duckdb.token_type) -> str:
    if kind == duckdb.token_type.operator:
        return text[0]
    if kind == duckdb.token_type.keyword:
        letters = re.match(r"\w+", text)
        if letters:
            return letters[0].lower()
    return ""


def with_explicit_order(sql: str, direction: str = "ASC", nulls: str = "NULLS_LAST") -> str:
    """`sql` with ASC or DESC, and NULLS FIRST or LAST, written after every key of an ORDER BY.

    Otherwise the connection's settings default_order and default_null_order would decide them.
    `direction` and `nulls` are the values of those settings to write out.
    """
    if not re.search(r"(?i)\border\b", sql):
        return sql
    end_of_text = Token(at=0, text="", word=";", depth=0)
    sql_tokens = [*tokens(sql), end_of_text]
    open_lists: list[int] = []  # the bracket depth of each ORDER BY that has not ended yet
    for index, token in enumerate(sql_tokens):
        previous = sql_tokens[index - 1]
        if previous.word == "order" and token.word == "by":
            open_lists.append(token.depth)
            continue
        is_in_list = bool(open_lists) and previous.depth == open_lists[-1]
        if not is_in_list or previous.word in _BEFORE_A_NAME:
            continue
        ends_list = token.depth < previous.depth or token.word in _AFTER_ORDER_BY
        if ends_list or token.word == ",":
            _complete_sort_key(sql_tokens, index - 1, direction, nulls)
        if ends_list:
            open_lists.pop()
    return "".join(token.text for token in sql_tokens)


def _complete_sort_key(sql_tokens: list[Token], last: int, direction: str, nulls: str) -> None:
    """Add what `expression [ASC | DESC] [NULLS FIRST | LAST]`, which ends at `last`, leaves out."""
    states_nulls = sql_tokens[last - 1].word == "nulls"
    before_nulls = sql_tokens[last - 2] if states_nulls else sql_tokens[last]
    if before_nulls.word in ("asc", "desc"):
        is_descending = before_nulls.word == "desc"
    else:
        is_descending = direction.lower().startswith("desc")
        before_nulls.text += " DESC " if is_descending else " ASC "
    if not states_nulls:
        # A setting such as NULLS_FIRST_ON_ASC_LAST_ON_DESC names a place for each direction.
        places = re.findall("FIRST|LAST", nulls.upper())
        place = places[-1] if is_descending else places[0]
        sql_tokens[last].text += f" NULLS {place} "
