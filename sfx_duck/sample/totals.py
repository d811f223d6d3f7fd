"""The first pass over staged rows: refuse values that are not finite, and size the populations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import DataError, counted
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.populations import Population

# A square of anything larger overflows.
_LARGEST = 1e150


class Totals(NamedTuple):
    staged_rows: int  # rows as staged: fewer than `rows` once aggregated
    rows: int
    counting: int  # rows of positive weight
    weight: float
    outcome: float  # its weighted sum
    outcome_range: Maximum  # minus the minimum, and the maximum, of rows that count
    not_binary: int
    population_staged_rows: Array
    population_rows: Array  # of positive weight
    population_weight: Array
    invalid: dict[str, int]
    missing: dict[str, int]
    fingerprint: Array


def take_totals(
    rows: Rows,
    staged: StagedColumns,
    populations: Sequence[Population],
    psu: str | None,
    rate: float,
) -> tuple[Totals, Batch | None]:
    """With them come the rows whose lottery number is below `rate`, unless that is 0."""
    names, optional = list(staged.labels), frozenset(staged.may_be_missing)

    def count(batch: Batch) -> tuple[Totals, list[Batch]]:
        counts = np.where(batch.weight > 0, batch.count, 0)
        y = batch.y[counts > 0]
        places = [population.rows(batch) for population in populations]
        members = [counts[place] for place in places]
        faults = {name: _invalid(batch, name, name in optional) for name in names}
        totals = Totals(
            staged_rows=batch.size,
            rows=int(batch.count.sum()),
            counting=int(counts.sum()),
            weight=float(batch.weight.sum()),
            outcome=float(batch.weight @ batch.y),
            outcome_range=Maximum(np.array([-y.min(initial=np.inf), y.max(initial=-np.inf)])),
            not_binary=int(counts[(batch.y != 0) & (batch.y != 1)].sum()),
            population_staged_rows=np.array([len(member) for member in members]),
            population_rows=np.array([member.sum() for member in members]),
            population_weight=np.array([batch.weight[place].sum() for place in places]),
            invalid={name: fault for name, fault in faults.items() if fault},
            missing={name: _missing(batch, name) for name in optional},
            fingerprint=_fingerprint(batch, psu),
        )
        return totals, [batch.take(batch.random_keys < rate)] if rate else []

    totals, lucky = rows.sum(count) or (None, [])
    if totals is None:
        raise DataError("The table has changed while it was read. Call fit again.")
    for name, faulty in totals.invalid.items():
        raise DataError(
            f"{staged.labels[name]} is infinite or has no value in {counted(faulty, 'row')}, as "
            "for an infinite cell, the log of zero or a division by zero. "
            "Mend or filter those rows, or change the term."
        )
    return totals, Batch.join(lucky) if lucky else None


def _invalid(batch: Batch, name: str, may_be_missing: bool) -> int:
    values = batch.columns[name]
    low = -_LARGEST if values.dtype.kind == "f" else -may_be_missing
    if not batch.size or low <= values.min() <= values.max() <= _LARGEST:
        return 0
    outside = (values < low) | (values > _LARGEST)
    return int(batch.count[outside if may_be_missing else outside | np.isnan(values)].sum())


def _missing(batch: Batch, name: str) -> int:
    values = batch.columns[name]
    return int(batch.count[np.isnan(values) if values.dtype.kind == "f" else values < 0].sum())


def _fingerprint(batch: Batch, psu: str | None) -> Array:
    """Sums that change if rows or values do, and not when equal rows are aggregated."""
    layout = batch.layout
    model = {name for product in layout.observed for name, _ in product.parts} | {layout.outcome}
    marks = batch.weight * (1.0 + batch.columns[psu] % 97) if psu else batch.weight
    return np.array([marks @ np.abs(batch.columns[name]) for name in sorted(model)])
