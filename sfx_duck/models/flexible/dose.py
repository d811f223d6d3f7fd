"""`var` as a single regressor, the *dose*, on which a constant effect is one coefficient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import days_since_1970
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.layout import Multiplicand
from sfx_duck.sample.columns.inputs import staged_inputs
from sfx_duck.sample.sample import Sample


@dataclass(frozen=True)
class Dose:
    """A staged number, or the indicator of the high level of a factor."""

    part: Multiplicand
    step: float  # how far it moves in the effect: from low to high, or 1 for a derivative
    compared_levels: tuple[int, int] | None = None  # if a factor has further levels

    def values(self, batch: Batch) -> Array:
        name, level = self.part
        return batch.columns[name] if level is None else batch.columns[name] == level

    def is_compared(self, batch: Batch) -> Array:
        """False for the rows at a third level, which say nothing of this effect."""
        if self.compared_levels is None:
            return np.ones(batch.size, bool)
        return np.isin(batch.columns[self.part[0]], self.compared_levels)


def find_dose(sample: Sample) -> Dose | None:
    """None if no staged column holds `var` by itself."""
    var = staged_inputs([sample.roles.var], sample.staged).get(sample.var)
    compare = sample.treatment.compare
    if var is None:
        return _first_term_of_var(sample)
    if compare is None:
        return Dose((var.staged, None), step=1.0)
    if var.levels is not None:
        low, high = map(var.levels.index, compare)
        return Dose((var.staged, high), 1.0, (low, high) if len(var.levels) > 2 else None)
    as_number = days_since_1970 if sample.treatment.column.is_time else float
    start, end = np.array([as_number(value) for value in compare], float)
    return Dose((var.staged, None), step=float(end - start))


def _first_term_of_var(sample: Sample) -> Dose | None:
    """For a `var` that is staged only behind a step, as in I(dose > 0)."""
    layout, pilot = sample.layout, sample.pilot().single_batch
    assert pilot is not None
    for column, change in zip(layout.changed, pilot.change, strict=True):
        parts = layout.observed[column].parts
        if len(parts) == 1 and np.ptp(change) == 0 and change[0] != 0:
            return Dose(parts[0], step=float(change[0]))
    return None
