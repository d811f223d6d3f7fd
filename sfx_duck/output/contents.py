"""All that one analysis has to show or store."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sfx_duck.engine.base import Engine


@dataclass(frozen=True)
class Query:
    """Rows that stay in the database."""

    engine: Engine
    sql: str

    def to_ibis(self) -> Any:
        return self.engine.table(self.sql)


@dataclass(frozen=True)
class WeightColumns:
    """The weights of all draws, without storing rows times draws of them.

    `rows` has sfx_unit and sfx_weight; `multipliers` has sfx_unit, m1, m2, ... Under replicate
    weights there are no multipliers, and `rows` has the weight columns already.
    """

    rows: Query
    multipliers: pa.Table | None

    def joined(self, rows: str, multipliers: str) -> str:
        """The weight columns, from two tables or subqueries that hold the parts."""
        assert self.multipliers is not None
        draws = range(1, self.multipliers.num_columns)
        products = ", ".join(f"r.sfx_weight * m.m{draw} AS sfx_w{draw}" for draw in draws)
        return (
            f"SELECT r.*, {products} FROM {rows} AS r "
            f"JOIN {multipliers} AS m ON r.sfx_unit = m.sfx_unit"
        )


@dataclass(frozen=True)
class Contents:
    record: dict[str, Any]  # its row of `runs`
    tables: dict[str, pa.Table]  # the analysis's own first, then populations and coefficients
    home: Any = None  # where `write` goes by default
    units: Query | None = None
    # `units` with all of the source's columns, where it has only the row_id.
    wide_units: Callable[[], Query] | None = None
    # These are computed only when a run is written.
    scoring: Callable[[], pa.Table] | None = None
    draws: Callable[[], pa.Table] | None = None
    weights: Callable[[], WeightColumns] | None = None
    # Raises if the source no longer has the rows that `units` and `weights` are matched to.
    check_source: Callable[[], None] | None = None

    @property
    def analysis(self) -> str:
        return self.record["analysis"]
