"""The list of SQL expressions that come out of the database, each under a short name."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

from sfx_duck.columns import Column


@dataclass
class Staged:
    names: dict[str, str] = field(default_factory=dict)  # by SQL
    labels: dict[str, str] = field(default_factory=dict)  # by name, for messages
    may_be_missing: set[str] = field(default_factory=set)
    factors: dict[str, tuple[Column, list[Any]]] = field(default_factory=dict)  # by name

    def add_codes(
        self, column: Column, levels: list[Any], label: str, may_be_missing: bool = False
    ) -> str:
        for name, known in self.factors.items():
            if known == (column, levels):
                return name
        name = self.add(column.code(levels), label, may_be_missing)
        self.factors[name] = column, levels
        return name

    def add(self, sql: str, label: str, may_be_missing: bool = False) -> str:
        if sql not in self.names:
            name = self.names[sql] = f"c{len(self.names)}"
            self.labels[name] = label
            if may_be_missing:
                self.may_be_missing.add(name)
        return self.names[sql]

    def copy(self) -> Staged:
        return Staged(*map(copy.copy, vars(self).values()))

    def sql(self, name: str) -> str:
        return list(self.names)[int(name[1:])]
