"""Check the sampling weights, and choose the scale on which they are staged."""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.columns import Column
from sfx_duck.errors import DataError, counted
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import double

# Weights are divided by the smallest, unless that would make the largest reach this size.
_LARGEST_SCALED_WEIGHT = 1e12


@dataclass(frozen=True)
class WeightScale:
    """What a fit must know of its weights before it reads them. The defaults are for none."""

    divisor: float = 1.0  # makes equal weights exactly 1, so that they add up without rounding
    zero_rows: int = 0
    heaviest_share: float = 0.0  # the share of all weight that the heaviest row has

    @property
    def notes(self) -> Notes:
        if not self.zero_rows:
            return ()
        rows = counted(self.zero_rows, "row")
        return (Note(f"The weight is zero in {rows}, which do not count."),)

    def scaled(self, column: Column) -> str:
        """SQL for the sampling weights, or a replicate of them, on this scale."""
        return f"({column.number} / {double(self.divisor)})"


def check_weights(selection: Selection, column: Column | None) -> WeightScale:
    """Refuse weights that are negative, infinite or all zero, and give their scale."""
    if column is None:
        return WeightScale()
    weight = column.number
    negative_rows, infinite_rows, zero_rows, smallest_positive, largest, total = (
        selection.aggregate(
            [
                count_if(f"{weight} < 0"),
                count_if(f"{weight} > 1.7e308"),
                count_if(f"{weight} = 0"),
                f"min(CASE WHEN {weight} > 0 THEN {weight} END)",
                f"max({weight})",
                f"sum({weight})",
            ]
        )
    )
    for fault, count in {"negative": negative_rows, "infinite": infinite_rows}.items():
        if count:
            raise DataError(
                f"The weights {column.name!r} are {fault} in {counted(count, 'row')}. "
                "Sampling weights must be finite and at least 0: mend or filter those rows."
            )
    if smallest_positive is None:
        raise DataError(f"The weights {column.name!r} are all zero. Give other weights, or none.")
    has_moderate_range = largest < _LARGEST_SCALED_WEIGHT * smallest_positive
    divisor = smallest_positive if has_moderate_range else largest
    return WeightScale(divisor, zero_rows, heaviest_share=largest / total)
