"""What an analysis measures in the sample and in every draw, before it has errors or tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.subpop.kept_sets import KeptSets
from sfx_duck.effects.implicate import Implicate
from sfx_duck.notes import Notes
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

Row = dict[str, Any]


@dataclass(frozen=True)
class Measurement:
    quantities: Sequence[Quantity]
    notes: Notes = ()
    # More columns of the table `populations`, by the label of each population that has groups.
    group_columns: Mapping[str, Row] = field(default_factory=dict)
    recorded: Mapping[str, Any] = field(default_factory=dict)  # more columns of `runs`
    sets: KeptSets | None = None  # which give the table `units`

    def named(self, name: str) -> list[Quantity]:
        """The quantities of this name, in order: one for each population, say."""
        return [quantity for quantity in self.quantities if quantity.name == name]

    def side_by_side(self, *names: str) -> list[tuple[Quantity, ...]]:
        """The first quantity of each of these names, then the second, and so on."""
        return list(zip(*map(self.named, names), strict=True))


class Statistics(Protocol):
    """What the module `statistics.py` of each analysis offers."""

    def measure(self, implicate: Implicate, asked: Any, /) -> Measurement:
        """The values in every draw of one implicate. `asked` has the analysis's options."""

    def tabulate(self, measurement: Measurement, inference: Inference, /) -> TableRows:
        """The rows of the analysis's tables, from what was measured and pooled over implicates."""


def as_rows(**columns: Any) -> list[Row]:
    """Rows from columns: arrays, lists or tuples. A single value stands for all rows.

    NaN becomes None, which is stored as NULL.
    """
    sequences, constants = {}, {}
    for name, column in columns.items():
        values = column.tolist() if hasattr(column, "tolist") else column
        if isinstance(values, list | tuple):
            sequences[name] = values
        else:
            constants[name] = values
    row_count = max(map(len, sequences.values()), default=1)

    rows: list[Row] = [{} for _ in range(row_count)]
    for name in columns:
        values = sequences[name] if name in sequences else [constants[name]] * row_count
        for row, value in zip(rows, values, strict=True):
            is_nan = value != value
            row[name] = None if is_nan else value
    return rows
