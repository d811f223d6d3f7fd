"""Results with a row for each row of the data, which stay in the database until they are read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sfx_duck.arrays import Array
from sfx_duck.engine.base import Engine
from sfx_duck.engine.batch import PSU


@dataclass(frozen=True)
class Query:
    """A query that has not been run, with the engine that can run it."""

    engine: Engine
    sql: str
    # Given if the query reads the user's table. It raises if that has changed since the fit.
    check: Callable[[], None] | None = None

    def to_ibis(self) -> Any:
        """The rows as a lazy Ibis table."""
        if self.check is None:
            return self.engine.table(self.sql)
        self.check()
        return self.engine.table(self.engine.hidden_from_ibis(self.sql))


@dataclass(frozen=True)
class WeightColumns:
    """Each row's weight in every draw, without storing rows times draws of them.

    A row's weight in a bootstrap draw is its own weight (sfx_weight) times the multiplier of its
    primary sampling unit, or PSU (sfx_unit). Replicate weights have no multipliers: there, `rows`
    holds the weight columns themselves.
    """

    rows: Query
    multipliers: Array | None  # (draws, PSUs), without the sample itself

    def multiplied_out(self) -> Query:
        """The rows with a column for each draw: sfx_w1, sfx_w2, ... It uploads the multipliers."""
        if self.multipliers is None:
            return self.rows
        multipliers_table = self.rows.engine.upload(self.multipliers_by_psu())
        weight_columns = ", ".join(
            f"r.sfx_weight * m.sfx_multipliers[{draw}] AS sfx_w{draw}"
            for draw in range(1, len(self.multipliers) + 1)
        )
        sql = (
            f"SELECT r.*, {weight_columns} FROM ({self.rows.sql}) AS r "
            f"JOIN {multipliers_table} AS m ON r.{PSU} = m.{PSU}"
        )
        return replace(self.rows, sql=sql)

    def multipliers_by_psu(self) -> pa.Table:
        """A row for each PSU, with a list of its multipliers in all draws.

        A column for each draw would take up a whole block of the database's storage each.
        """
        assert self.multipliers is not None
        draws, psus = self.multipliers.shape
        list_starts = np.arange(psus + 1, dtype=np.int32) * draws
        lists = pa.ListArray.from_arrays(list_starts, self.multipliers.T.ravel())
        return pa.table({PSU: np.arange(psus, dtype=np.int32), "sfx_multipliers": lists})
