"""Give the user's columns names that PostgreSQL can store, and find their own names again."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

MOST_NAME_BYTES = 63
_DIGEST_LENGTH = 8
# Every table has these already. `oid` is free since PostgreSQL 12.
_SYSTEM_COLUMNS = ("tableoid", "xmin", "cmin", "xmax", "cmax", "ctid")
_RENAMED = "Copied from the source, where it is called: "


def stored_names(columns: Sequence[str]) -> list[str]:
    """For each column, its own name if that will do. Otherwise one that is the same every time."""
    names = []
    for column in columns:
        name = column
        if column in _SYSTEM_COLUMNS:
            name = f"{column}_"
            while name in columns:
                name += "_"
        elif len(column.encode()) > MOST_NAME_BYTES:
            # Long names often begin alike, as a survey's questions do.
            digest = hashlib.sha256(column.encode()).hexdigest()[:_DIGEST_LENGTH]
            beginning = column.encode()[: MOST_NAME_BYTES - len("_") - _DIGEST_LENGTH]
            name = f"{beginning.decode(errors='ignore')}_{digest}"
        names.append(name)
    return names


def name_when_cut(column: str) -> str:
    """The name that PostgreSQL itself makes of a long one, as earlier releases let it."""
    return column.encode()[:MOST_NAME_BYTES].decode(errors="ignore")


def renamed_comment(own_name: str) -> str:
    """The comment on a column that is stored under another name."""
    return _RENAMED + own_name


def own_name(stored_name: str, comment: str) -> str:
    """What a stored column with this comment is called in the source."""
    if comment.startswith(_RENAMED):
        return comment.removeprefix(_RENAMED)
    return stored_name
