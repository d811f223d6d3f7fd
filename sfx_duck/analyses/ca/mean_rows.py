"""How to read a row of the table ca_moments, for its words and its chart alike.

A row is about a numeric variable, or about one level of a factor. It has the variable's mean among
the most and the least affected, their difference, and the slope of the effect on the variable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sfx_duck.tables.rows import Row, group_by
from sfx_duck.tables.run_record import RunRecord

# Rounding leaves a constant a trace of a standard deviation, up to this share of its mean.
_CONSTANT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class ShownColumns:
    """The names of the columns that are shown to a reader."""

    most: str  # the mean among the most affected
    least: str
    strength: str  # how strongly the variable goes with the effect
    p_value: str


_SLOPES = ShownColumns("most_plain", "least_plain", "slope", "p_robust")
_DIFFERENCES = ShownColumns("most", "least", "diff", "p_joint")


def shown_columns(record: RunRecord) -> ShownColumns:
    """The slopes and their robust test. Runs of the first release have only the differences."""
    return _SLOPES if record.variation_was_tested else _DIFFERENCES


def row_label(row: Row) -> str:
    """A number's name, or a factor's name with the level: "region: north"."""
    if row["level"] is None:
        return row["variable"]
    return f"{row['variable']}: {row['level']}"


def without_redundant_levels(rows: Sequence[Row]) -> list[Row]:
    """Without the first level of each factor that has only two: the second says the same."""
    redundant = set()
    for variable, variable_rows in group_by(rows, "variable").items():
        levels = list(group_by(variable_rows, "level"))
        if len(levels) == 2:
            redundant.add((variable, levels[0]))
    return [row for row in rows if (row["variable"], row["level"]) not in redundant]


def standardised(row: Row, column: str) -> float | None:
    """A column on a scale that all variables share. None for a constant or a missing variable.

    A slope, or an end of its interval, is given per standard deviation of the variable.
    A difference is given in standard deviations.
    """
    varies = (row["sd"] or 0) > _CONSTANT_TOLERANCE * abs(row["most"] or 0)
    if row[column] is None or not varies:
        return None
    value = row[column] * row["sd"] if column.startswith("slope") else row[column] / row["sd"]
    return None if math.isnan(value) else value
