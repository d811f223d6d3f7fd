"""The source's columns and the expressions defined on them, and queries over both."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import POSITION, Engine
from sfx_duck.errors import DataError, FormulaError, OptionError, first_line, suggestion
from sfx_duck.sample.expressions import ibis_to_sql, parse_sql
from sfx_duck.sqltext import quote

WINDOW_PREFIX = "__sfx_window_"


class Frame:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.complete = "TRUE"  # which rows the analysis uses
        self.written: dict[Column, str] = {}  # each expression as the user gave it
        self._defined: dict[str, Column] = {}
        self._windows: list[str] = []
        self._read: list[str] = []

    def column(self, name: str, role: str) -> Column:
        """A defined `var`, or a column of the source in any letter case."""
        if not isinstance(name, str):
            raise OptionError(f"{role} takes column names, not {type(name).__name__}.")
        found = self._defined.get(name) or self._find(name)
        if found is None:
            known = [*self._defined, *self.engine.source.types]
            raise DataError(f"{role} names {name!r}, which is no column. {suggestion(name, known)}")
        return found

    def _find(self, name: str) -> Column | None:
        source = self.engine.source
        if name.lower() in source.ambiguous:
            raise DataError(
                f"Several columns are named {name!r} apart from letter case, which SQL ignores. "
                "Rename one of them."
            )
        matches = [name] if name in source.types else _spelled_alike(name, list(source.types))
        if len(matches) != 1:
            return None
        return self.source_column(matches[0])

    def source_column(self, name: str) -> Column:
        self._read.append(name)
        return Column(name, quote(name), self.engine.source.types[name])

    def define(self, name: str, expression: Any, role: str) -> Column:
        """A new column that formulas and later expressions may name."""
        self._defined[name] = self.expression(expression, role, name)
        return self._defined[name]

    def expression(self, given: Any, role: str, name: str | None = None) -> Column:
        """A column's name, SQL text or an Ibis expression."""
        if isinstance(given, str) and (plain := self._named(given)) is not None:
            found = Column(name or plain.name, plain.sql, plain.type)
            self.written[found] = given
            return found
        if not isinstance(given, str):
            if not type(given).__module__.startswith("ibis.") and not callable(given):
                raise OptionError(
                    f"{role} must be a column's name, SQL text or an Ibis expression, not "
                    f"{type(given).__name__}. Add values as a column of the data first."
                )
            given = ibis_to_sql(given, role, self.engine.source, self._defined.values())
        parsed = parse_sql(given, role, lambda parts: self._dotted(parts, role))
        sql, kind = parsed.sql, self._type_of(parsed.sql, role)
        if parsed.is_windowed:
            # A window sees every row of the source, and cannot stand in a WHERE clause.
            self._windows.append(sql)
            sql = f"{WINDOW_PREFIX}{len(self._windows) - 1}"
        found = Column(name or parsed.written, sql, kind)
        self.written[found] = parsed.written
        return found

    def _named(self, name: str) -> Column | None:
        return self._find(name) or self._defined.get(name)

    def _dotted(self, parts: list[str], role: str) -> tuple[Column, int]:
        if (whole := self._named(".".join(parts))) is not None:
            return whole, len(parts)
        if (struct := self._named(parts[0])) is not None:
            return struct, 1
        try:
            return self.column(".".join(parts), role), len(parts)
        except DataError as error:
            raise DataError(f"{error} A text value takes 'single quotes'.") from None

    def _type_of(self, sql: str, role: str) -> str:
        try:
            # Beside a plain column, an aggregate that the parser did not know is refused.
            inner = f"SELECT {sql} AS value, __sfx_row FROM "
            rows = f"(SELECT *, 1 AS __sfx_row FROM {self._rows(False)}) AS numbered"
            return self.engine.types(inner + rows)["value"]
        except DataError as error:
            cause = first_line(error.__cause__ or error)
            raise FormulaError(f"{role} is not a valid expression. {cause}") from error

    def _rows(self, positioned: bool) -> str:
        sql = self.engine.positioned() if positioned else self.engine.source.sql
        for at, window in enumerate(self._windows):
            sql = f"SELECT *, {window} AS {WINDOW_PREFIX}{at} FROM ({sql}) AS windowed"
        return f"({sql}) AS source"

    def select(self, items: Sequence[str], where: str | None = None) -> str:
        """A query over the complete rows, unless `where` chooses others."""
        self.engine.require(self._read)
        listed = ", ".join(items)
        rows = self._rows(positioned=POSITION in listed)
        return f"SELECT {listed} FROM {rows} WHERE {where or self.complete}"

    def aggregate(self, items: Sequence[str], where: str | None = None) -> list[Any]:
        named = [f"{item} AS a{at}" for at, item in enumerate(items)]
        return [column[0].as_py() for column in self.engine.fetch(self.select(named, where))]

    def distinct(self, keys: Sequence[str], most: int) -> list[tuple[Any, ...]]:
        """Up to `most` combinations of values among the complete rows."""
        rows = self.select([f"{key} AS k{at}" for at, key in enumerate(keys)])
        found = self.engine.fetch(f"SELECT DISTINCT * FROM ({rows}) AS keyed LIMIT {most}")
        return list(zip(*(column.to_pylist() for column in found), strict=True))


def _spelled_alike(name: str, known: list[str]) -> list[str]:
    def plain(word: str) -> str:
        return unicodedata.normalize("NFC", word).strip().lower()

    return [candidate for candidate in known if plain(candidate) == plain(name)]
