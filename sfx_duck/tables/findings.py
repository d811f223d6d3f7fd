"""All that one analysis has to show or store."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sfx_duck.notes import Note, Notes
from sfx_duck.tables.run_record import RunRecord

if TYPE_CHECKING:
    import pyarrow as pa

    from sfx_duck.engine.queries import Query, WeightColumns

# Beside an analysis's own tables. Runs of format 1 have no rows in the last two.
ALWAYS_PRESENT = ("populations", "coefficients", "variation", "notes")


def now() -> datetime.datetime:
    """As `runs` records a moment: in UTC, without a zone."""
    return datetime.datetime.now(datetime.UTC).replace(tzinfo=None)


@dataclass(frozen=True)
class Findings:
    record: RunRecord  # its row of `runs`
    tables: dict[str, pa.Table]  # the analysis's own first, then ALWAYS_PRESENT
    home: Any = None  # where `write` goes by default
    units: Query | None = None
    # `units` with all of the source's columns, where it has only the row_id.
    wide_units: Callable[[], Query] | None = None
    # These are computed only when a run is written.
    scoring: Callable[[], pa.Table] | None = None
    draws: Callable[[], pa.Table] | None = None
    weights: Callable[[], WeightColumns] | None = None
    # Raises if the source no longer has the rows that `units` and `weights` are matched to.
    check_source: Callable[[], None] | None = None

    @property
    def name(self) -> str:
        """The name of its analysis."""
        return self.record.analysis

    @property
    def notes(self) -> Notes:
        rows = self.tables["notes"].to_pylist()
        flagged = {row["note"] for row in rows if row["is_warning"]}
        return tuple(Note(text, text in flagged) for text in self.record.notes or ())
