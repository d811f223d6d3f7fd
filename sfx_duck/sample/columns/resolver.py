"""Resolve the names and expressions that a user gives to columns of the source.

Most methods take a `role`: the option that is being read, such as "weights", for error messages.
"""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.errors import DataError, FormulaError, OptionError, first_line, suggestion
from sfx_duck.sample.columns.expressions import parse_sql, unsafe_function
from sfx_duck.sample.columns.ibis_expressions import ibis_to_sql
from sfx_duck.sample.columns.missing import count_if
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sqltext import quote, text, window_name


@dataclass(frozen=True)
class Resolver:
    """Finds columns in an engine's source. Names may differ from the source's in letter case."""

    engine: Engine
    defined_var: Column | None = None  # a `var` that was given as {name: expression}

    @property
    def source_names(self) -> list[str]:
        return list(self.engine.source.types)

    def source_column(self, name: str) -> Column:
        """The source's column of exactly this name."""
        self.engine.source.settle_type(name)
        source = self.engine.source
        column = Column(name, quote(name), source.types[name], reads=(name,))
        return column.collated() if name in source.collated else column

    def column(self, name: str, role: str) -> Column:
        """The defined `var` if it has this name, or else a column of the source."""
        if not isinstance(name, str):
            raise OptionError(f"{role} takes column names, not {type(name).__name__}.")
        if self.defined_var and self.defined_var.name == name:
            return self.defined_var
        column = self._find_in_source(name)
        if column is None:
            known = self.source_names
            if self.defined_var:
                known = [self.defined_var.name, *known]
            raise DataError(f"{role} names {name!r}, which is no column. {suggestion(name, known)}")
        return column

    def expression(self, given: Any, role: str, name: str | None = None) -> Column:
        """The column for a column's name, SQL text or an Ibis expression. `name` renames it."""
        if isinstance(given, str):
            column = self._find_for_expression(given)
            if column is not None:
                return replace(column, name=name or column.name, written=given)
            return self._computed_column(given, role, name)
        if not type(given).__module__.startswith("ibis.") and not callable(given):
            raise OptionError(
                f"{role} must be a column's name, SQL text or an Ibis expression, not "
                f"{type(given).__name__}. Add values as a column of the data first."
            )
        sql = ibis_to_sql(given, role, self.engine.source, self.defined_var)
        return self._computed_column(sql, role, name)

    # What `parse_sql` asks about the columns

    def dotted(self, parts: list[str], role: str) -> tuple[Column, int]:
        """The column of a dotted name, and how many of the parts name it.

        `a.b` is the column "a.b" if there is one, and otherwise a field of the struct `a`.
        """
        whole_name = ".".join(parts)
        column = self._find_for_expression(whole_name)
        if column is not None:
            return column, len(parts)
        struct = self._find_for_expression(parts[0])
        if struct is not None:
            return struct, 1
        try:
            return self.column(whole_name, role), len(parts)
        except DataError as error:
            raise DataError(f"{error} A text value takes 'single quotes'.") from None

    def level_order(self, column: Column) -> list[str]:
        """The levels of an ordered factor. For any other column, none."""
        # A factor may reach the engine as plain text, and then the source remembers its order.
        if column is not self.defined_var and column.type == "VARCHAR":
            return self.engine.source.level_order(column.name)
        return column.level_order

    def in_local_time(self, column: Column) -> str:
        """SQL for a column of instants as the connection's clock shows them now."""
        zone = self.engine.time_zone()
        return column.sql if zone is None else f"timezone({text(zone)}, {column.sql})"

    def is_flag(self, column: Column) -> bool:
        """Whether the column holds nothing but 0 and 1."""
        if not column.reads_as_number:
            return False
        selection = Selection(self.engine, (column,))
        (other_values,) = selection.aggregate([count_if(f"{column.number} NOT IN (0, 1)")])
        return other_values == 0

    # Names

    def _find_in_source(self, name: str) -> Column | None:
        """The column of this name, or the only one that is spelled nearly so."""
        source = self.engine.source
        if name.lower() in source.ambiguous:
            raise DataError(
                f"Several columns are named {name!r} apart from letter case, which SQL ignores. "
                "Rename one of them."
            )
        if name in source.types:
            return self.source_column(name)
        matches = [known for known in source.types if _normalised(known) == _normalised(name)]
        return self.source_column(matches[0]) if len(matches) == 1 else None

    def _find_for_expression(self, name: str) -> Column | None:
        """In an expression, a column of the source goes before a defined `var` of its name."""
        column = self._find_in_source(name)
        if column is None and self.defined_var and self.defined_var.name == name:
            return self.defined_var
        return column

    # Expressions

    def _computed_column(self, given_sql: str, role: str, name: str | None) -> Column:
        parsed = parse_sql(given_sql, role, self)
        sql = self.engine.with_settings_written_out(parsed.sql)
        sql_type = self._checked_type(sql, parsed.columns, role)
        reads: list[str] = []
        windows: list[tuple[str, str]] = []
        for operand in parsed.columns:
            reads += operand.reads
            windows += operand.windows
        if parsed.is_windowed:
            # A window sees every row of the source, and cannot stand in a WHERE clause. So it is
            # computed beforehand, as a column, and the expression refers to that.
            alias = window_name(sql)
            windows.append((alias, sql))
            sql = alias
        column = Column(
            name=name or given_sql,
            sql=sql,
            type=sql_type,
            written=given_sql,
            reads=tuple(reads),
            windows=tuple(windows),
            notes=parsed.notes,
        )
        reads_collated_text = any(operand.spelling for operand in parsed.columns)
        return column.collated() if sql_type == "VARCHAR" and reads_collated_text else column

    def _checked_type(self, sql: str, columns: tuple[Column, ...], role: str) -> str:
        """The type of an expression, which must be valid, no aggregate, and not random."""
        # Select a plain column beside it, so that the engine refuses an aggregate.
        rows = f"(SELECT *, 1 AS __sfx_row FROM {Selection(self.engine, columns).table()})"
        query = f"SELECT {sql} AS value, __sfx_row FROM {rows} AS n"
        try:
            sql_type = self.engine.types(query)["value"]
        except DataError as error:
            cause = first_line(error.__cause__ or error)
            if "GROUP BY" in cause:
                raise FormulaError(
                    f"{role} aggregates the table. For its value beside each row, add OVER (): "
                    "'x > avg(x) OVER ()'."
                ) from error
            raise FormulaError(f"{role} is not a valid expression. {cause}") from error
        # A macro may hide a random function from the parser, but not from the engine.
        random_functions = self.engine.random_functions(query) - self.engine.random_functions(rows)
        if random_functions:
            raise unsafe_function(role, min(random_functions))
        return sql_type


def _normalised(name: str) -> str:
    """A name without its letter case, its outer spaces and the encoding of its accents."""
    return unicodedata.normalize("NFC", name).strip().lower()
