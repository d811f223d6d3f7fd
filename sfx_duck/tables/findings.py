"""The findings of one analysis: all that is needed to show it or to store it.

They are plain tables and a record, so a fresh result and a loaded one are shown by the same code.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from sfx_duck.notes import Note, Notes
from sfx_duck.sqltext import literal
from sfx_duck.tables.rows import Row, group_by
from sfx_duck.tables.run_record import RunRecord

if TYPE_CHECKING:
    import pyarrow as pa

    from sfx_duck.engine.queries import Query, WeightColumns

_Rows = TypeVar("_Rows")

# The tables that every analysis has. In runs of format 1, variation and notes have no rows.
ALWAYS_PRESENT = ("populations", "coefficients", "variation", "notes")
_ACROSS_COMPARISONS = "arms"  # the table that speaks of all together, and so belongs to none


def now() -> datetime.datetime:
    """The present moment as the table `runs` records it: in UTC, without a time zone."""
    return datetime.datetime.now(datetime.UTC).replace(tzinfo=None)


@dataclass(frozen=True)
class Findings:
    """One analysis of one fit. With several arms, its tables stack the comparisons."""

    record: RunRecord  # its row of the table `runs`
    tables: dict[str, pa.Table]  # those that the analysis declares, then ALWAYS_PRESENT
    home: Any = None  # where `write` stores it by default

    # The row-level table, which stays in the database. Under `row_id` it has only that one of the
    # source's columns, and `wide_units` gives it with all of them, or at least those `drawn=`.
    units: Query | None = None
    wide_units: Callable[..., Query] | None = None

    # These are functions because they are computed only when a run is written.
    scoring: Callable[[], pa.Table] | None = None
    draws: Callable[[], pa.Table] | None = None
    weights: Callable[[], WeightColumns] | None = None

    # Raises if the source no longer has the rows that `units` and `weights` are matched to.
    check_source: Callable[[], None] | None = None

    @property
    def name(self) -> str:
        """The name of its analysis, such as "spe"."""
        return self.record.analysis

    @property
    def notes(self) -> Notes:
        """The record has every note, and the table `notes` says which are warnings."""
        warnings = {row["note"] for row in self.rows("notes") if row["is_warning"]}
        return tuple(Note(text, text in warnings) for text in self.record.notes or ())

    def rows(self, table: str) -> list[Row]:
        """The rows of one of its tables; none if it lacks that table."""
        if table not in self.tables:
            return []
        return self.tables[table].to_pylist()

    def rows_by_population(self, table: str) -> dict[str, list[Row]]:
        """The rows of one of its tables, by the label of their population."""
        return group_by(self.rows(table), "population")

    def population_sizes(self) -> dict[str, int]:
        """How many rows of the data each population has, by its label."""
        return {row["population"]: row["rows"] for row in self.rows("populations")}

    def by_comparison(self) -> list[Findings]:
        """The findings of each comparison, as a fit with that `compare` alone would give them."""
        if not self.record.has_several_comparisons:
            return [self]
        return [self._of_comparison(record) for record in self.record.by_comparison()]

    def _of_comparison(self, record: RunRecord) -> Findings:
        label = record.comparison
        assert label is not None
        tables = {}
        for name, table in self.tables.items():
            if name != _ACROSS_COMPARISONS:
                tables[name] = _rows_of(label, table)
        return replace(
            self,
            record=record,
            tables=tables,
            units=None if self.units is None else _units_of(label, self.units),
            wide_units=_narrowed(self.wide_units, _units_of, label),
            scoring=_narrowed(self.scoring, _rows_of, label),
            draws=_narrowed(self.draws, _rows_of, label),
        )


def _rows_of(comparison: str, table: pa.Table) -> pa.Table:
    """The rows of this comparison, and those that hold for all, such as the coefficients."""
    import pyarrow.compute as pc

    if "comparison" not in table.column_names:
        return table
    return table.filter(pc.equal(table["comparison"], comparison).fill_null(True))


def _units_of(comparison: str, units: Query) -> Query:
    condition = f"sfx_comparison = {literal(comparison)}"
    return replace(units, sql=f"SELECT * FROM ({units.sql}) AS stacked WHERE {condition}")


def _narrowed(
    compute: Callable[..., _Rows] | None, narrow: Callable[[str, _Rows], _Rows], comparison: str
) -> Callable[..., _Rows] | None:
    """A function like `compute` that gives only the rows of one comparison."""
    if compute is None:
        return None
    return lambda **options: narrow(comparison, compute(**options))
