"""Users' names and expressions as columns of the source."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.errors import DataError, FormulaError, OptionError, first_line, suggestion
from sfx_duck.sample.columns.expressions import not_of_the_row, parse_sql
from sfx_duck.sample.columns.ibis_expressions import ibis_to_sql
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import quote, text, window_name


@dataclass(frozen=True)
class Resolver:
    engine: Engine
    defined: Column | None = None  # a `var` that is no column of the source

    @property
    def source_names(self) -> list[str]:
        return list(self.engine.source.types)

    def column(self, name: str, role: str) -> Column:
        """A defined `var`, or a column of the source in any letter case."""
        if not isinstance(name, str):
            raise OptionError(f"{role} takes column names, not {type(name).__name__}.")
        found = self._defined_as(name) or self._find(name)
        if found is None:
            known = [*([self.defined.name] if self.defined else []), *self.source_names]
            raise DataError(f"{role} names {name!r}, which is no column. {suggestion(name, known)}")
        return found

    def _defined_as(self, name: str) -> Column | None:
        return self.defined if self.defined and self.defined.name == name else None

    def _find(self, name: str) -> Column | None:
        source = self.engine.source
        if name.lower() in source.ambiguous:
            raise DataError(
                f"Several columns are named {name!r} apart from letter case, which SQL ignores. "
                "Rename one of them."
            )
        matches = [name] if name in source.types else _spelled_alike(name, self.source_names)
        return self.source_column(matches[0]) if len(matches) == 1 else None

    def source_column(self, name: str) -> Column:
        source = self.engine.source
        column = Column(name, quote(name), source.types[name], reads=(name,))
        return column.collated() if name in source.collated else column

    def expression(self, given: Any, role: str, name: str | None = None) -> Column:
        """A column's name, SQL text or an Ibis expression."""
        if isinstance(given, str) and (plain := self._named(given)) is not None:
            return replace(plain, name=name or plain.name, written=given)
        if not isinstance(given, str):
            if not type(given).__module__.startswith("ibis.") and not callable(given):
                raise OptionError(
                    f"{role} must be a column's name, SQL text or an Ibis expression, not "
                    f"{type(given).__name__}. Add values as a column of the data first."
                )
            given = ibis_to_sql(given, role, self.engine.source, filter(None, [self.defined]))
        parsed = parse_sql(given, role, self)
        written = self.engine.as_meant_now(parsed.sql)
        sql, kind = written, self._type_of(written, parsed.columns, role)
        windows = tuple(own for column in parsed.columns for own in column.windows)
        if parsed.is_windowed:
            # A window sees every row of the source, and cannot stand in a WHERE clause.
            sql = window_name(written)
            windows += ((sql, written),)
        reads = tuple(own for column in parsed.columns for own in column.reads)
        column = Column(name or given, sql, kind, given, reads, windows, parsed.notes)
        is_collated = kind == "VARCHAR" and any(own.spelling for own in parsed.columns)
        return column.collated() if is_collated else column

    def _named(self, name: str) -> Column | None:
        return self._find(name) or self._defined_as(name)

    def dotted(self, parts: list[str], role: str) -> tuple[Column, int]:
        if (whole := self._named(".".join(parts))) is not None:
            return whole, len(parts)
        if (struct := self._named(parts[0])) is not None:
            return struct, 1
        try:
            return self.column(".".join(parts), role), len(parts)
        except DataError as error:
            raise DataError(f"{error} A text value takes 'single quotes'.") from None

    def level_order(self, column: Column) -> list[str]:
        is_own = column is not self.defined and column.type == "VARCHAR"
        return self.engine.source.level_order(column.name) if is_own else column.level_order

    def in_local_time(self, column: Column) -> str:
        zone = self.engine.time_zone()
        return column.sql if zone is None else f"timezone({text(zone)}, {column.sql})"

    def is_flag(self, column: Column) -> bool:
        if not column.reads_as_number:
            return False
        others = count_if(f"{column.number} NOT IN (0, 1)")
        return Selection(self.engine, (column,)).aggregate([others]) == [0]

    def _type_of(self, sql: str, columns: tuple[Column, ...], role: str) -> str:
        # Beside a plain column, an aggregate is refused.
        rows = f"(SELECT *, 1 AS __sfx_row FROM {Selection(self.engine, columns).table()})"
        query = f"SELECT {sql} AS value, __sfx_row FROM {rows} AS n"
        try:
            kind = self.engine.types(query)["value"]
        except DataError as error:
            cause = first_line(error.__cause__ or error)
            if "GROUP BY" in cause:
                raise FormulaError(
                    f"{role} aggregates the table. For its value beside each row, add OVER (): "
                    "'x > avg(x) OVER ()'."
                ) from error
            raise FormulaError(f"{role} is not a valid expression. {cause}") from error
        # A macro may hide one.
        for name in sorted(
            self.engine.random_functions(query) - self.engine.random_functions(rows)
        ):
            raise not_of_the_row(role, name)
        return kind


def _spelled_alike(name: str, known: list[str]) -> list[str]:
    def plain(word: str) -> str:
        return unicodedata.normalize("NFC", word).strip().lower()

    return [candidate for candidate in known if plain(candidate) == plain(name)]
