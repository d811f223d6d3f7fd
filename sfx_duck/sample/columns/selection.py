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
    """Some columns of an engine's source, in its complete rows: those without missing values."""

    engine: Engine
    columns: tuple[Column, ...]  # those that a query may use
    complete: str = "TRUE"  # SQL that is true of the complete rows

    def including(self, columns: Iterable[Column]) -> Selection:
        """The same rows, for queries that use more columns."""
        return replace(self, columns=(*self.columns, *columns))

    def table(self, positioned: bool = False) -> str:
        """All rows of the source, for a FROM clause. If `positioned`, they have a POSITION.

        The window functions that the columns need are computed here, before any row is dropped.
        """
        sql = self.engine.positioned() if positioned else self.engine.source.sql
        windows: dict[str, str] = {}
        for column in self.columns:
            windows.update(column.windows)
        for name, window in windows.items():
            sql = f"SELECT *, {window} AS {name} FROM ({sql}) AS windowed"
        return f"({sql}) AS source"

    def require(self) -> None:
        """Have the engine fetch the columns now, if they are in another system."""
        source_names: list[str] = []
        for column in self.columns:
            source_names += column.reads
        self.engine.require(source_names)

    def select(self, items: Sequence[str], where: str | None = None) -> str:
        """A query of SQL `items` over the complete rows, unless `where` chooses others."""
        self.require()
        select_list = ", ".join(items)
        table = self.table(positioned=POSITION in select_list)
        return f"SELECT {select_list} FROM {table} WHERE {where or self.complete}"

    def aggregate(self, items: Sequence[str], where: str | None = None) -> list[Any]:
        """The value of each SQL aggregate over the complete rows, unless `where` chooses others."""
        aliased = [f"{sql} AS a{index}" for index, sql in enumerate(items)]
        one_row = self.engine.fetch(self.select(aliased, where))
        return [column[0].as_py() for column in one_row]

    def distinct(self, keys: Sequence[str], limit: int) -> list[tuple[Any, ...]]:
        """Up to `limit` combinations of the SQL `keys` among the complete rows, in any order."""
        rows = self.select([f"{key} AS k{index}" for index, key in enumerate(keys)])
        combinations = self.engine.fetch(f"SELECT DISTINCT * FROM ({rows}) AS keyed LIMIT {limit}")
        values_by_key = [column.to_pylist() for column in combinations]
        return list(zip(*values_by_key, strict=True))
