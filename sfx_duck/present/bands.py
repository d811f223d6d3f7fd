"""Which confidence band to show.

Tables hold the paper's uniform band, and the robust band, which holds even where effects barely
vary. We show the robust one, except in runs of format 1, which lack it.
"""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.tables.rows import Row


@dataclass(frozen=True)
class Band:
    """What a band is called, and the names of the columns that hold its edges."""

    name: str
    lower: str
    upper: str


ROBUST = Band("robust", "robust_lower", "robust_upper")
UNIFORM = Band("uniform", "uniform_lower", "uniform_upper")


def band_to_show(row: Row, fallback: Band = UNIFORM) -> Band:
    """The robust band if the row has one, and else the paper's."""
    return fallback if row[ROBUST.lower] is None else ROBUST
