"""Run a plan's query and take the first pass. Later, read more columns for the same rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import PSU, Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.errors import DataError
from sfx_duck.sample.staging import SamplePlan
from sfx_duck.sample.totals import FirstPass, Totals


@dataclass(frozen=True)
class Reading:
    """Staged rows, with what the first pass found."""

    rows: Rows
    totals: Totals
    pilot: Batch | None  # None if the rows are a single batch, which is in memory already
    first_staging: Staging  # the query that gave the rows their order and their batches


def read_rows(plan: SamplePlan, aggregate: bool, pilot_size: int) -> Reading:
    """If `aggregate`, equal rows may be staged as one. The pilot aims at `pilot_size` rows."""
    staging = plan.staging(aggregate)
    is_single_batch = staging.fits_one_batch and plan.engine.is_local
    first_pass = _first_pass(plan, 0 if is_single_batch else pilot_size)
    rows, summary = plan.engine.stage_and_sum(staging, first_pass)
    totals, pilot = first_pass.finish(summary)
    if totals.rows != plan.completeness.used:
        raise DataError(
            "The table has changed since the fit began. Call fit again. If another thread "
            "uses this connection, give each its own con.cursor()."
        )
    return Reading(rows, totals, pilot, staging)


def read_again(
    plan: SamplePlan, aggregate: bool, pilot_size: int, earlier: Reading, added: list[str]
) -> Reading:
    """Read the source for a plan with `added` staged columns, if it still holds the same rows.

    Only those columns are copied, where they can be put beside the `earlier` ones.
    """
    reading = _read_beside(plan, pilot_size, earlier, added) or read_rows(
        plan, aggregate, pilot_size
    )
    before, now = earlier.totals, reading.totals
    has_same_sums = np.allclose(now.fingerprint, before.fingerprint, rtol=1e-11, atol=0)
    if now.checksum != before.checksum or not has_same_sums:
        raise DataError("The table has changed since the fit. Call fit again.")
    return reading


def _read_beside(
    plan: SamplePlan, pilot_size: int, earlier: Reading, added: list[str]
) -> Reading | None:
    is_aggregated = earlier.totals.staged_rows < earlier.totals.rows
    if is_aggregated:
        return None  # rows that were equal may differ in a new column
    staging = plan.staging_beside(earlier.first_staging, added)
    first_pass = _first_pass(plan, pilot_size)
    staged = plan.engine.stage_beside(earlier.rows, staging, first_pass)
    if staged is None:
        return None
    rows, summary = staged
    return Reading(rows, *first_pass.finish(summary), earlier.first_staging)


def _first_pass(plan: SamplePlan, pilot_size: int) -> FirstPass:
    return FirstPass(
        labels=plan.staged.labels,
        may_be_missing=plan.staged.may_be_missing,
        populations=plan.populations,
        psu_column=PSU if plan.resampling else None,
        pilot_rate=pilot_size / plan.completeness.used,
    )
