"""The unit in which a chart shows effects: the same as in the sentences.

Only ticks and tooltips change. The chart's data and its limits stay in the tables' own unit.
"""

from __future__ import annotations

from dataclasses import dataclass

from sfx_duck.present import wording
from sfx_duck.tables.run_record import RunRecord


@dataclass(frozen=True)
class Unit:
    """Hundredths of the tables' unit."""

    name: str  # for the title of an axis
    symbol: str  # for ticks, where the title is the user's and may not name the unit

    def after(self, title: str) -> str:
        """A title followed by this unit."""
        return f"{title} ({self.name})"


PERCENTAGE_POINTS = Unit("percentage points", " pp")
PERCENT = Unit("% of the baseline", "%")


def unit_of(record: RunRecord, is_gap: bool = False) -> Unit | None:
    """None where effects are shown as the tables have them.

    is_gap: whether these are differences between effects. Those of percentages are in points.
    """
    if record.scale == "relative":
        return PERCENTAGE_POINTS if is_gap else PERCENT
    return PERCENTAGE_POINTS if wording.is_in_points(record) else None


def effect_name(record: RunRecord) -> str:
    """What an effect is called on a short axis."""
    return "Elasticity" if record.scale == "elasticity" else "Effect"
