"""The first pass over the rows, which an engine takes while it stages them.

It totals the sample and each population, refuses values that are not finite, and collects the
pilot: a random subsample that is small enough to keep in memory.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import ROW_HASH, Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import DataError, counted
from sfx_duck.sample.populations import Population

# A square of anything larger overflows.
_LARGEST_VALUE = 1e150


class Totals(NamedTuple):
    """Sums over a batch or over the whole sample. Those of two batches add up field by field."""

    staged_rows: int  # fewer than `rows` if equal rows were aggregated
    rows: int  # of the source
    weighted_rows: int  # rows of positive weight
    weight: float
    outcome: float  # its weighted sum
    outcome_range: Maximum  # minus the minimum, and the maximum, in rows of positive weight
    not_binary: int  # rows of positive weight whose outcome is neither 0 nor 1
    population_staged_rows: Array  # (populations,)
    population_rows: Array  # (populations,): rows of positive weight
    population_weight: Array  # (populations,)
    invalid: dict[str, int]  # rows without a usable value, for each staged column that has any
    missing: dict[str, int]  # rows without a value, for each staged column that allows them
    fingerprint: Array  # sums that show whether two stagings hold the same data
    checksum: int  # the sum of the source rows' hashes


@dataclass(frozen=True)
class FirstPass:
    """Gives a batch's totals and its rows of the pilot. It may be sent to another machine."""

    labels: Mapping[str, str]  # of the staged columns
    may_be_missing: frozenset[str]
    populations: Sequence[Population]
    psu_column: str | None
    pilot_rate: float  # the share of the rows that the pilot is to hold: 0 for no pilot

    def __call__(self, batch: Batch) -> tuple[Totals, list[Batch]]:
        totals = _batch_totals(
            batch, list(self.labels), self.may_be_missing, self.populations, self.psu_column
        )
        if not self.pilot_rate:
            return totals, []
        return totals, [batch.take(batch.random_keys < self.pilot_rate)]

    def finish(self, summary: tuple[Totals, list[Batch]] | None) -> tuple[Totals, Batch | None]:
        """The totals and the pilot, from the sum over all batches."""
        if summary is None:
            # There was no batch at all, although planning counted some rows.
            raise DataError("The table has changed while it was read. Call fit again.")
        totals, pilot_batches = summary
        if totals.invalid:
            name, row_count = next(iter(totals.invalid.items()))
            raise DataError(
                f"{self.labels[name]} is infinite or has no value in {counted(row_count, 'row')}, "
                "as for an infinite cell, the log of zero or a division by zero. "
                "Mend or filter those rows, or change the term."
            )
        return totals, Batch.join(pilot_batches) if pilot_batches else None


def _batch_totals(
    batch: Batch,
    names: Sequence[str],
    may_be_missing: frozenset[str],
    populations: Sequence[Population],
    psu_column: str | None,
) -> Totals:
    # The source rows of positive weight behind each staged row.
    counts = np.where(batch.weight > 0, batch.count, 0)
    outcomes = batch.y if counts.all() else batch.y[counts > 0]
    lowest, highest = outcomes.min(initial=np.inf), outcomes.max(initial=-np.inf)

    population_staged_rows, population_rows, population_weight = [], [], []
    for population in populations:
        members = population.rows(batch)
        member_counts = counts[members]
        population_staged_rows.append(len(member_counts))
        population_rows.append(member_counts.sum())
        population_weight.append(batch.weight[members].sum())

    invalid = {}
    for name in names:
        invalid_rows = _count_invalid(batch, name, name in may_be_missing)
        if invalid_rows:
            invalid[name] = invalid_rows

    return Totals(
        staged_rows=batch.size,
        rows=int(batch.count.sum()),
        weighted_rows=int(counts.sum()),
        weight=float(batch.weight.sum()),
        outcome=float(batch.weight @ batch.y),
        outcome_range=Maximum(np.array([-lowest, highest])),
        not_binary=int(counts.sum(where=(batch.y != 0) & (batch.y != 1))),
        population_staged_rows=np.array(population_staged_rows),
        population_rows=np.array(population_rows),
        population_weight=np.array(population_weight),
        invalid=invalid,
        missing={name: _count_missing(batch, name) for name in may_be_missing},
        fingerprint=_fingerprint(batch, psu_column),
        checksum=int(batch.columns[ROW_HASH].sum(dtype=np.int64)),
    )


def _count_invalid(batch: Batch, name: str, may_be_missing: bool) -> int:
    """The rows in which a staged column is too large, or is missing although it may not be."""
    values = batch.columns[name]
    if values.dtype.kind == "f":
        lowest_valid = -_LARGEST_VALUE
    elif may_be_missing:
        lowest_valid = -1  # whole numbers are codes, among which -1 means missing
    else:
        lowest_valid = 0
    # The usual case, decided quickly. A NaN fails these comparisons.
    if values.dtype.kind == "f" and values @ values < _LARGEST_VALUE**2:
        return 0
    if not batch.size or lowest_valid <= values.min() <= values.max() <= _LARGEST_VALUE:
        return 0
    is_invalid = (values < lowest_valid) | (values > _LARGEST_VALUE)
    if not may_be_missing:
        is_invalid |= np.isnan(values)
    return int(batch.count[is_invalid].sum())


def _count_missing(batch: Batch, name: str) -> int:
    values = batch.columns[name]
    is_missing = np.isnan(values) if values.dtype.kind == "f" else values < 0
    return int(batch.count[is_missing].sum())


def _fingerprint(batch: Batch, psu_column: str | None) -> Array:
    """A weighted sum of each staged column that the model uses.

    The sums change if rows, values or PSUs do, but not when equal rows are aggregated.
    """
    names = {batch.layout.outcome}
    for product in batch.layout.observed:
        names.update(name for name, _ in product.parts)
    weights = batch.weight
    if psu_column:
        weights = weights * (1.0 + batch.columns[psu_column] % 97)
    return np.array([weights @ np.abs(batch.columns[name]) for name in sorted(names)])
