"""The query that copies a sample's columns out of the database."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine, Staging
from sfx_duck.engine.batch import COUNT, KEY, PSU, WEIGHT, Batch
from sfx_duck.formula.layout import Layout
from sfx_duck.formula.syntax import label
from sfx_duck.sample.columns.fixed_effects import FixedEffect
from sfx_duck.sample.columns.missing import Completeness
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import StagedColumns
from sfx_duck.sample.columns.treatment import Treatment
from sfx_duck.sample.populations import Population
from sfx_duck.sample.resampling.psus import Resampling
from sfx_duck.sqltext import POSITION, exactly

MARK = "sfx_mark"  # staged: a row's share of the checksum
ONE_BATCH_ROWS = 131_072
# Threads gain only while numpy, and not Python, has the work.
BATCH_ROWS = 131_072
ONE_BATCH_VALUES = 8_000_000
_BATCH_VALUES = 2_000_000
_HEAD_ROWS = 20_000
_TRUSTED_ROWS = 30_000_000


@dataclass(frozen=True, eq=False)
class SamplePlan:
    """All that is decided about a sample before its rows are read."""

    engine: Engine
    roles: Roles
    selection: Selection
    completeness: Completeness
    treatment: Treatment
    layout: Layout
    levels: Mapping[str, list[Any]]  # of each column that the model uses as a factor
    outcome_label: str
    staged: StagedColumns
    populations: Sequence[Population]
    weight: str | None  # as SQL
    replicates: tuple[str, ...]  # staged names
    resampling: Resampling | None  # None under replicate weights
    refit: str
    taus: Sequence[float] | None
    fixed_effects: Sequence[FixedEffect]  # those that are absorbed

    @property
    def var(self) -> str:
        return self.roles.var.name

    @property
    def outcome_name(self) -> str:
        return label(self.roles.formula.outcome)

    @property
    def mark(self) -> str:
        """SQL for a hash of a row's place, or its row_id, with all that the fit reads of it.

        Its sum tells whether each row is still the one that was fitted, on this engine. It is of
        the source's own columns, because a window's rounding may differ between queries.
        """
        names = dict.fromkeys(name for column in self.roles.used for name in column.reads)
        columns = map(self.roles.resolver.source_column, names)
        values = list(map(_hashable, columns))
        values += [POSITION] * (self.roles.row_id is None)
        # Twice, because DuckDB does not mix the last value with the others.
        return f"CAST(hash(hash({', '.join(values)})) & 2147483647 AS INTEGER)"

    def numbered(self, items: Sequence[str], columns: Sequence[Column] = ()) -> str:
        """The complete rows with their KEY, their PSU and `items`, which may use more `columns`."""
        design = self.resampling.columns if self.resampling else []
        rows = self.selection.including(columns).select(
            [*items, f"{self.roles.key} AS {KEY}", *design]
        )
        return self.resampling.numbered(rows) if self.resampling else rows

    def staging(self, aggregate: bool) -> Staging:
        staged, count = self.staged, self.completeness.used
        columns = [f"{sql} AS {name}" for name, sql in staged.sql.items()]
        sums = [*self.replicates, *[WEIGHT] * bool(self.weight)]
        groups = [name for name in staged.labels if name not in sums]
        cells = self._cells(groups) if aggregate else None
        groups += [PSU] * bool(self.resampling)
        weight = [f"{self.weight} AS {WEIGHT}"] * bool(self.weight)
        rows = self.numbered([*columns, *weight, f"{self.mark} AS {MARK}"])
        width = max(len(self.layout.names), len(self.taus or ()), len(columns))
        one_batch = min(ONE_BATCH_ROWS, ONE_BATCH_VALUES // width)
        if cells is None:
            sql = f"SELECT {', '.join([*groups, *sums, KEY, MARK])} FROM ({rows}) AS staged"
        else:
            totals = [f"sum({name}) AS {name}" for name in sums]
            totals += [f"CAST(count(*) AS DOUBLE) AS {WEIGHT}"] * (not self.weight)
            totals.append(f"CAST(sum({MARK}) AS BIGINT) AS {MARK}")
            # Rows of zero weight would be counted with the rest.
            apart = [f"{WEIGHT} > 0"] * bool(self.weight)
            sql = (
                f"SELECT {', '.join([*groups, *totals])}, count(*) AS {COUNT}, min({KEY}) AS {KEY} "
                f"FROM ({rows}) AS staged GROUP BY {', '.join(groups + apart)}"
            )
        is_small = count <= one_batch
        return Staging(
            # Windows, joins and groups would give the rows in an order that the threads decide.
            sql=f"{sql} ORDER BY {KEY}" if is_small or cells else sql,
            wrap=functools.partial(Batch.from_arrow, self.layout),
            rows=max(cells, BATCH_ROWS + 1) if cells else count,
            batch_rows=one_batch if is_small else min(BATCH_ROWS, _BATCH_VALUES // width),
        )

    def _cells(self, groups: list[str]) -> int | None:
        """About how many rows aggregation would leave, if that is at most half of them."""
        count, psus = self.completeness.used, self.resampling.psus if self.resampling else 1
        most = min(count // (2 * psus), _HEAD_ROWS // 2)
        if count <= ONE_BATCH_ROWS or not most:
            return None
        rows = self.selection.select([f"{self.staged.sql[name]} AS {name}" for name in groups])
        # A misleading head costs time and changes no result. On a huge table, make sure.
        for source in [f"{rows} LIMIT {_HEAD_ROWS}", *[rows] * (count > _TRUSTED_ROWS)]:
            distinct = f"SELECT DISTINCT * FROM ({source}) AS cells"
            found = self.engine.fetch(f"SELECT count(*) AS n FROM ({distinct}) AS d")
            if found["n"][0].as_py() > most:
                return None
        return found["n"][0].as_py() * psus


def _hashable(column: Column) -> str:
    """Spark cannot hash maps and variants, and DuckDB 2 hashes text by the current collation."""
    if "VARCHAR" in column.type or "MAP(" in column.type or "VARIANT" in column.type:
        return exactly(f"CAST({column.sql} AS VARCHAR)")
    return column.sql
