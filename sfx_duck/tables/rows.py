"""An output table as a list of rows, which is how summaries and charts read it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

Row = Mapping[str, Any]  # by column name; NULL is None


def group_by(rows: Iterable[Row], column: str) -> dict[Any, list[Row]]:
    """The rows that have each value of `column`, in the order in which the values appear."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups
