"""What an analysis measures in the sample and in every draw, before it has errors or tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from sfx_duck.notes import Notes

if TYPE_CHECKING:
    from sfx_duck.analyses.subpop.kept_sets import KeptSets
    from sfx_duck.uncertainty.quantity import Quantity

Row = dict[str, Any]


@dataclass(frozen=True)
class Measurement:
    quantities: Sequence[Quantity]
    notes: Notes = ()
    groups: Mapping[str, Row] = field(default_factory=dict)  # more columns of `populations`
    recorded: Mapping[str, Any] = field(default_factory=dict)  # more columns of `runs`
    sets: KeptSets | None = None  # which give the table `units`

    def named(self, *names: str) -> list[tuple[Quantity, ...]]:
        """The first quantity of each of these names, then the second, and so on."""
        found = ([own for own in self.quantities if own.name == name] for name in names)
        return list(zip(*found, strict=True))


def as_rows(**columns: Any) -> list[Row]:
    """Rows from columns. A single value stands for all rows, and NaN for NULL."""
    lists = {name: own.tolist() if hasattr(own, "tolist") else own for name, own in columns.items()}
    count = max((len(own) for own in lists.values() if isinstance(own, list | tuple)), default=1)
    spread = [own if isinstance(own, list | tuple) else [own] * count for own in lists.values()]
    return [
        {name: None if value != value else value for name, value in zip(lists, values, strict=True)}
        for values in zip(*spread, strict=True)
    ]
