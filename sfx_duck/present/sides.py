"""What to call the two groups, so that nobody takes "most affected" for "hurt most"."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from sfx_duck.present.numbers import percent
from sfx_duck.present.wording import classified
from sfx_duck.tables.findings import Findings


@dataclass(frozen=True)
class Sides:
    most: str
    least: str
    higher: str = "higher"  # said of an effect
    lower: str = "lower"

    @property
    def labels(self) -> Mapping[str, str]:
        return {"most": self.most.capitalize(), "least": self.least.capitalize()}

    def those(self, side: str) -> str:
        return f"{'the' if self is _POSITIVE else 'those with the'} {getattr(self, side)}"

    def definition(self, u: float, whose: str = "") -> str:
        tail = percent(u)
        if self is _POSITIVE:
            return (
                f"The most affected are the {tail} with the highest effects{whose}, and the least "
                f"affected the {tail} with the lowest."
            )
        signs = "are negative" if self is _NEGATIVE else "have both signs"
        return (
            f"The effects{whose} {signs}. In the tables, 'most' is the {tail} with the "
            f"{self.most}, and 'least' the {tail} with the {self.least}."
        )


_POSITIVE = Sides("most affected", "least affected", "larger", "smaller")
_NEGATIVE = Sides("smallest decrease", "largest decrease", "less negative", "more negative")
_MIXED = Sides("highest effects", "lowest effects")


def sides_of(findings: Findings) -> Sides:
    populations = classified(findings)
    if all(row["least_threshold"] >= 0 for row in populations):
        return _POSITIVE
    return _NEGATIVE if all(row["most_threshold"] <= 0 for row in populations) else _MIXED
