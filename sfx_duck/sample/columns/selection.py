"""Queries over the rows that an analysis uses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.sqltext import POSITION


@dataclass(frozen=True)
class Selection:
    engine: Engine
    columns: tuple[Column, ...]  # those that a query may use
    complete: str = "TRUE"  # which rows are used

    def including(self, columns: Iterable[Column]) -> Selection:
        return replace(self, columns=(*self.columns, *columns))

    def table(self, positioned: bool = False) -> str:
        """All rows of the source, with the values of the window functions, for a FROM clause."""
        sql = self.engine.positioned() if positioned else self.engine.source.sql
        for name, window in dict(own for c in self.columns for own in c.windows).items():
            sql = f"SELECT *, {window} AS {name} FROM ({sql}) AS windowed"
        return f"({sql}) AS source"

    def select(self, items: Sequence[str], where: str | None = None) -> str:
        """A query over the complete rows, unless `where` chooses others."""
        self.engine.require(name for column in self.columns for name in column.reads)
        listed = ", ".join(items)
        return (
            f"SELECT {listed} FROM {self.table(POSITION in listed)} WHERE {where or self.complete}"
        )

    def aggregate(self, items: Sequence[str], where: str | None = None) -> list[Any]:
        named = [f"{item} AS a{at}" for at, item in enumerate(items)]
        return [column[0].as_py() for column in self.engine.fetch(self.select(named, where))]

    def distinct(self, keys: Sequence[str], most: int) -> list[tuple[Any, ...]]:
        """Up to `most` combinations of values among the complete rows."""
        rows = self.select([f"{key} AS k{at}" for at, key in enumerate(keys)])
        found = self.engine.fetch(f"SELECT DISTINCT * FROM ({rows}) AS keyed LIMIT {most}")
        return list(zip(*(column.to_pylist() for column in found), strict=True))
