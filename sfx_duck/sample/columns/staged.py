"""The SQL expressions that are staged: copied out of the database once, to be scanned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.columns import Column


@dataclass(frozen=True)
class StagedColumns:
    """Each under a short name, by which a batch holds it."""

    sql: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)  # for messages
    may_be_missing: frozenset[str] = frozenset()
    factors: Mapping[str, tuple[Column, list[Any]]] = field(default_factory=dict)


class ColumnList:
    """Collects columns to stage, each once."""

    def __init__(self, start: StagedColumns | None = None) -> None:
        start = start or StagedColumns()
        self._names = {sql: name for name, sql in start.sql.items()}
        self._labels, self._factors = dict(start.labels), dict(start.factors)
        self._may_be_missing = set(start.may_be_missing)

    def add_codes(
        self, column: Column, levels: list[Any], label: str, may_be_missing: bool = False
    ) -> str:
        for name, known in self._factors.items():
            if known == (column, levels):
                return name
        name = self.add(column.code(levels), label, may_be_missing)
        self._factors[name] = column, levels
        return name

    def add(self, sql: str, label: str, may_be_missing: bool = False) -> str:
        if sql not in self._names:
            name = self._names[sql] = f"c{len(self._names)}"
            self._labels[name] = label
            if may_be_missing:
                self._may_be_missing.add(name)
        return self._names[sql]

    def finished(self) -> StagedColumns:
        sql = {name: sql for sql, name in self._names.items()}
        optional = frozenset(self._may_be_missing)
        return StagedColumns(sql, dict(self._labels), optional, dict(self._factors))
