"""The plan of a sample, and the query that stages it: copies its columns out of the database.

A large table of discrete columns has many equal rows. Where that at least halves the rows, the
query aggregates those that are equal and in the same PSU (the unit that draws resample) into one
row, which carries their count and their total weight.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine, Staging
from sfx_duck.engine.batch import COUNT, KEY, PSU, ROW_HASH, WEIGHT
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
from sfx_duck.sqltext import POSITION, with_binary_collation

# A sample within both of these limits is kept in memory as a single batch.
ONE_BATCH_ROWS = 131_072
ONE_BATCH_VALUES = 8_000_000
# Any other is cut into batches within both of these. In larger ones, a pass's arrays would leave
# the processor's cache. In smaller ones, threads would mostly wait for each other in Python.
BATCH_ROWS = 65_536
_BATCH_VALUES = 2_000_000
# A wide design has large summaries, which must not cost more than the batch's rows do.
_FEWEST_BATCH_ROWS = 4096

# Whether to aggregate is judged from this many rows at the head of the table.
_HEAD_ROWS = 20_000
# A misleading head costs time and changes no result. Beyond this many rows, all are counted too.
_MOST_ROWS_JUDGED_BY_HEAD = 30_000_000


@dataclass(frozen=True, eq=False)
class SamplePlan:
    """All that is decided about a sample before its rows are read."""

    engine: Engine
    roles: Roles
    selection: Selection  # the complete rows; under imputations, those of one implicate
    completeness: Completeness
    treatment: Treatment
    layout: Layout
    levels: Mapping[str, list[Any]]  # of each column that the model uses as a factor
    outcome_label: str  # as a reader sees it: a factor's names the level that counts as 1
    staged: StagedColumns
    populations: Sequence[Population]
    weight: str | None  # SQL for the scaled sampling weight
    replicates: tuple[str, ...]  # the staged names of the replicate weights
    resampling: Resampling | None  # None under replicate weights
    refit: str  # "exact" or "linear"
    taus: Sequence[float] | None  # the quantiles of a quantile regression
    fixed_effects: Sequence[FixedEffect]  # those that are absorbed

    @property
    def var(self) -> str:
        """The name of the variable whose effect is measured."""
        return self.roles.var.name

    @property
    def outcome_name(self) -> str:
        """The outcome as the formula writes it."""
        return label(self.roles.formula.outcome)

    @property
    def row_hash_sql(self) -> str:
        """SQL for a hash of a row's position, or its row_id, with all that the fit reads of it.

        Its sum tells whether each row is still the one that was fitted, on this engine. It hashes
        the source's columns and not expressions of them, because a window function's rounding may
        differ between queries.
        """
        names: list[str] = []
        for column in self.roles.used:
            names += column.reads
        resolver = self.roles.resolver
        values = [_hashable(resolver.source_column(name)) for name in dict.fromkeys(names)]
        if self.roles.row_id is None:
            values.append(POSITION)
        # Hash twice, because DuckDB does not mix the last value with the others. Keep 31 bits.
        return f"CAST(hash(hash({', '.join(values)})) & 2147483647 AS INTEGER)"

    def select_with_psus(self, items: Sequence[str], columns: Sequence[Column] = ()) -> str:
        """A query of the complete rows with `items`, their KEY and, if they have one, their PSU.

        `columns` are those that the items use beyond the fit's.
        """
        selection = self.selection.including(columns)
        keyed_items = [*items, f"{self.roles.key} AS {KEY}"]
        if self.resampling is None:
            return selection.select(keyed_items)
        rows = selection.select(keyed_items + self.resampling.design_items)
        return self.resampling.with_psus(rows)

    def staging(self, aggregate: bool) -> Staging:
        """The query to stage, and the size of its batches.

        If `aggregate`, equal rows may be staged as one.
        """
        # Aggregation adds up the weights, and groups by every other column.
        weight_names = list(self.replicates)
        if self.weight:
            weight_names.append(WEIGHT)
        value_names = [name for name in self.staged.labels if name not in weight_names]
        aggregated_rows = self._estimate_aggregated_rows(value_names) if aggregate else None
        if self.resampling:
            value_names.append(PSU)

        row_count = self.completeness.used
        width = max(len(self.layout.names), len(self.taus or ()), len(self.staged.sql))
        one_batch_rows = min(ONE_BATCH_ROWS, ONE_BATCH_VALUES // width)
        is_one_batch = row_count <= one_batch_rows
        batch_rows = min(BATCH_ROWS, max(_BATCH_VALUES // width, _FEWEST_BATCH_ROWS))

        if aggregated_rows is None:
            names = [*value_names, *weight_names, KEY, ROW_HASH]
            sql = f"SELECT {', '.join(names)} FROM ({self._rows_sql()}) AS staged"
        else:
            sql = self._aggregated_sql(value_names, weight_names)
        if is_one_batch or aggregated_rows:
            # Windows, joins and groups would give the rows in an order that the threads decide.
            sql += f" ORDER BY {KEY}"
        return Staging(
            sql=sql,
            layout=self.layout,
            # An engine takes a count that fits one batch for an upper bound, and an estimate is
            # no bound.
            rows=max(aggregated_rows, BATCH_ROWS + 1) if aggregated_rows else row_count,
            batch_rows=one_batch_rows if is_one_batch else batch_rows,
        )

    def staging_beside(self, first: Staging, names: Sequence[str]) -> Staging:
        """A query of only these staged columns, in the batches of a `first` that has the others."""
        items = [f"{self.staged.sql[name]} AS {name}" for name in names]
        items += [f"{self.row_hash_sql} AS {ROW_HASH}", f"{self.roles.key} AS {KEY}"]
        return replace(first, sql=self.selection.select(items), layout=self.layout)

    def _rows_sql(self) -> str:
        """Each complete row with its staged columns, weight, hash, key and PSU."""
        items = [f"{sql} AS {name}" for name, sql in self.staged.sql.items()]
        if self.weight:
            items.append(f"{self.weight} AS {WEIGHT}")
        items.append(f"{self.row_hash_sql} AS {ROW_HASH}")
        return self.select_with_psus(items)

    def _aggregated_sql(self, value_names: list[str], weight_names: list[str]) -> str:
        """One row for each combination of values, with its total weights and its count."""
        items = value_names + [f"sum({name}) AS {name}" for name in weight_names]
        group_by = list(value_names)
        if self.weight:
            # Keep rows of zero weight apart, or they would be counted with the rest.
            group_by.append(f"{WEIGHT} > 0")
        else:
            items.append(f"CAST(count(*) AS DOUBLE) AS {WEIGHT}")
        items += [
            f"CAST(sum({ROW_HASH}) AS BIGINT) AS {ROW_HASH}",
            f"count(*) AS {COUNT}",
            f"min({KEY}) AS {KEY}",
        ]
        return (
            f"SELECT {', '.join(items)} FROM ({self._rows_sql()}) AS staged "
            f"GROUP BY {', '.join(group_by)}"
        )

    def _estimate_aggregated_rows(self, value_names: list[str]) -> int | None:
        """About how many rows aggregation would leave, or None if it is not worth doing.

        It is worth doing on a large table, if it leaves at most half of the rows even when every
        combination of values occurs in every PSU.
        """
        row_count = self.completeness.used
        psus = self.resampling.psus if self.resampling else 1
        most_combinations = min(row_count // (2 * psus), _HEAD_ROWS // 2)
        if row_count <= ONE_BATCH_ROWS or most_combinations == 0:
            return None
        rows = self.selection.select([f"{self.staged.sql[name]} AS {name}" for name in value_names])
        combinations = self._count_distinct(f"{rows} LIMIT {_HEAD_ROWS}")
        if combinations <= most_combinations and row_count > _MOST_ROWS_JUDGED_BY_HEAD:
            combinations = self._count_distinct(rows)
        if combinations > most_combinations:
            return None
        return combinations * psus

    def _count_distinct(self, query: str) -> int:
        distinct = f"SELECT DISTINCT * FROM ({query}) AS cells"
        return self.engine.fetch(f"SELECT count(*) AS n FROM ({distinct}) AS d")["n"][0].as_py()


def _hashable(column: Column) -> str:
    """SQL for the column in a form that every engine hashes reliably.

    Spark cannot hash maps and variants, and DuckDB 2 hashes text by the current collation.
    """
    if "VARCHAR" in column.type or "MAP(" in column.type or "VARIANT" in column.type:
        return with_binary_collation(f"CAST({column.sql} AS VARCHAR)")
    return column.sql
