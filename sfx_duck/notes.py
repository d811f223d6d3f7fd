"""Notes and warnings: sentences that go with a result, for whoever reads it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A remark on a result, such as that some rows were dropped."""

    text: str
    is_warning: bool = False  # whether it can change how the result should be read


Notes = tuple[Note, ...]


def warning(text: str) -> Note:
    return Note(text, is_warning=True)


def warnings_first(notes: Iterable[Note]) -> Notes:
    """The notes without repeats. Warnings move to the front, and the order is otherwise kept."""
    distinct = dict.fromkeys(notes)
    return tuple(sorted(distinct, key=lambda note: not note.is_warning))
