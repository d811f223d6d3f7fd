"""From the batches of a query to spooled rows, with the first pass taken as they arrive.

Each batch is summarised while it is still in the processor's cache, and is then narrowed and
stored. A streamed result keeps one core busy, and this work is done on the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.engine.base import Staging
from sfx_duck.engine.batch import KEY, ROW_HASH, Batch
from sfx_duck.engine.borrowing import borrow
from sfx_duck.engine.rows import SpooledRows
from sfx_duck.engine.spool import Spool
from sfx_duck.engine.summaries import add
from sfx_duck.engine.workers import Workers


class RowsDoNotLineUp(Exception):
    """A later query gave other rows than those that are staged, or gave them in another order."""


def spool_and_sum(
    result: Iterable[pa.RecordBatch],
    staging: Staging,
    task: Callable[[Batch], Any],
    workers: Workers,
    table: pa.Table | None,
    beside: SpooledRows | None = None,
) -> tuple[SpooledRows, Any]:
    """The rows, and the sum of `task` over them. They have the columns of `beside` too.

    `table` is the source, if columns may be borrowed from it.
    """
    earlier_spools = beside.spools if beside else ()
    spool = Spool(staging.rows, sum(earlier.memory_bytes for earlier in earlier_spools))

    def store(numbered: tuple[int, pa.RecordBatch]) -> tuple[int, Any]:
        index, record_batch = numbered
        batch = staging.to_batch(record_batch)
        kept_names = [name for name in batch.columns if name != ROW_HASH]
        if beside:
            batch = _joined(beside, index, batch)
            kept_names.remove(KEY)
        columns = batch.columns.narrowed(kept_names)
        borrowed = {} if table is None else borrow(table, index * staging.batch_rows, columns)
        spool.put(index, columns, borrowed)
        return batch.size, task(batch)

    total = None
    for row_count, summary in workers.map(store, enumerate(filter(len, result))):
        total = add(total, summary)
        workers.passed(row_count / staging.rows)
    if beside and len(spool) != len(earlier_spools[0]):
        raise RowsDoNotLineUp
    return SpooledRows([*earlier_spools, spool], staging.layout, workers), total


def _joined(rows: SpooledRows, index: int, added: Batch) -> Batch:
    if index >= len(rows.spools[0]):
        raise RowsDoNotLineUp
    columns = rows.columns(index)
    if not np.array_equal(columns[KEY], added.columns[KEY]):
        raise RowsDoNotLineUp
    return Batch(columns | added.columns, added.layout)
