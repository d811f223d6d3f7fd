"""The decision on one column of text: its type, the SQL that gets it, and what to tell the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

# Stands for the cell in a conversion's SQL.
CELL = "{cell}"


class Remark(NamedTuple):
    """A note on one column. Columns whose remarks have the same template share one note."""

    template: str  # A sentence with the placeholders {columns} and {example}.
    example: str


@dataclass(frozen=True)
class Conversion:
    """How the cells of one column become values."""

    sql_type: str
    value_sql: str = CELL  # What is cast to the type.
    remarks: tuple[Remark, ...] = ()


EMPTY_COLUMN = Conversion("DOUBLE", "NULL")
TEXT_COLUMN = Conversion("VARCHAR")


def kept_as_text(reason: str, example: str) -> Conversion:
    """Leave a doubtful column as it is written, and say why. `reason` holds {example}."""
    remark = Remark("Kept {columns} as text: " + reason, example)
    return Conversion("VARCHAR", remarks=(remark,))
