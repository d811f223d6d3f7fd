"""The SQL expressions that are staged: copied out of the database once, to be scanned many times.

Each gets a short name (c0, c1, ...), by which a batch of rows holds it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.columns import Column


@dataclass(frozen=True)
class StagedColumns:
    """The staged columns. Every field goes by their short names."""

    sql: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)  # what error messages call them
    may_be_missing: frozenset[str] = frozenset()  # in the others, a missing value is an error
    # For a column of level codes, the factor and its levels.
    factors: Mapping[str, tuple[Column, list[Any]]] = field(default_factory=dict)


class StagedColumnsBuilder:
    """Collects the columns to stage, after those of `start`. Equal SQL is staged only once."""

    def __init__(self, start: StagedColumns | None = None) -> None:
        if start is None:
            start = StagedColumns()
        self._name_by_sql = {sql: name for name, sql in start.sql.items()}
        self._labels = dict(start.labels)
        self._may_be_missing = set(start.may_be_missing)
        self._factors = dict(start.factors)

    def add(self, sql: str, label: str, may_be_missing: bool = False) -> str:
        """Stage an expression, unless it is staged already, and give its short name."""
        if sql in self._name_by_sql:
            return self._name_by_sql[sql]
        name = f"c{len(self._name_by_sql)}"
        self._name_by_sql[sql] = name
        self._labels[name] = label
        if may_be_missing:
            self._may_be_missing.add(name)
        return name

    def add_codes(
        self, column: Column, levels: list[Any], label: str, may_be_missing: bool = False
    ) -> str:
        """Stage a factor as each row's index among `levels`, or -1, and give its short name."""
        for name, factor in self._factors.items():
            if factor == (column, levels):
                return name
        name = self.add(column.code(levels), label, may_be_missing)
        self._factors[name] = (column, levels)
        return name

    def finished(self) -> StagedColumns:
        """A fixed copy of the columns so far."""
        return StagedColumns(
            sql={name: sql for sql, name in self._name_by_sql.items()},
            labels=dict(self._labels),
            may_be_missing=frozenset(self._may_be_missing),
            factors=dict(self._factors),
        )
