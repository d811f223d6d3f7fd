"""The parts of a run, which are written and replaced one at a time.

A *part* is one analysis and, for `ca`, its interest. So a run can hold one `spe`, and one `ca` of
means beside one `ca` of distributions. In a table that all analyses add rows to, the columns
`analysis` and `interest` say which part a row belongs to.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import pyarrow as pa

from sfx_duck.tables.run_record import RunRecord


class RunPart(NamedTuple):
    """One analysis of a run."""

    analysis: str | None
    interest: str | None  # "moment" or "dist" under ca, and otherwise None

    @classmethod
    def of(cls, record: RunRecord) -> RunPart:
        """The part that this row of `runs` describes."""
        return cls(record.analysis, record.interest)

    @property
    def label(self) -> str:
        """As a user sees it: 'spe', 'ca' or 'ca (dist)'."""
        if self.interest == "dist":
            return f"{self.analysis} (dist)"
        return str(self.analysis)


# The coefficients' rows in the table `draws` belong to the fit, and so to no analysis.
COEFFICIENT_DRAWS = RunPart(analysis=None, interest=None)

# A choice among a run's rows: those of these parts or, with None, all of them.
PartSelection = Collection[RunPart] | None
WHOLE_RUN: PartSelection = None


def is_in_parts(rows: pa.Table, parts: Collection[RunPart]) -> pa.Array | pa.ChunkedArray:
    """For each row, whether it belongs to one of these parts.

    A NULL interest matches any. The first release stored none, and its runs held only one `ca`.
    """
    import pyarrow.compute as pc  # slow to import, and not every command needs it

    is_selected = pa.repeat(False, len(rows))
    for part in parts:
        has_analysis = pc.is_in(rows["analysis"], pa.array([part.analysis], pa.string()))
        has_interest = pc.is_in(rows["interest"], pa.array([part.interest, None], pa.string()))
        is_selected = pc.or_(is_selected, pc.and_(has_analysis, has_interest))
    return is_selected
