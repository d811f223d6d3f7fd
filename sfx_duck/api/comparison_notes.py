"""Notes of a fit with several arms: those that hold for all comparisons, and each one's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sfx_duck.notes import Note, Notes, warnings_first


def named_notes(by_comparison: Mapping[str | None, Notes]) -> dict[Note, str | None]:
    """Each note, warnings first, with the label of its comparison; or None if all have it.

    A note that not all comparisons have starts with that label.
    """
    comparison_of: dict[Note, str | None] = {}
    for label, notes in by_comparison.items():
        for note in notes:
            if all(note in others for others in by_comparison.values()):
                comparison_of[note] = None
            else:
                comparison_of[replace(note, text=f"{label}: {note.text}")] = label
    return {note: comparison_of[note] for note in warnings_first(comparison_of)}
