"""The factors of a formula, with what the data says about them.

As in R, a factor is any operand of a term: `g:poly(x, 2)` has the factors `g` and `poly(x, 2)`.
A categorical factor has a column for each of its levels. A numeric factor has a column for each
function of its basis, which may depend on centres and knots that are learned from the data.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck.columns import Column, level_name
from sfx_duck.errors import DataError
from sfx_duck.formula.bases import TermFreezer, basis_width
from sfx_duck.formula.calculus import has_step
from sfx_duck.formula.coding import design_columns
from sfx_duck.formula.compile import numeric_names, to_sql
from sfx_duck.formula.factors import (
    number_levels,
    reorder_levels,
    text_levels,
    without_declarations,
)
from sfx_duck.formula.functions import is_categorical
from sfx_duck.formula.syntax import Name, Node, column_names, is_condition, label
from sfx_duck.formula.terms import Formula
from sfx_duck.notes import Note
from sfx_duck.sample.columns.levels import levels_of, require_number
from sfx_duck.sample.columns.selection import Selection


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor of a formula."""

    node: Node  # as the formula writes it
    basis: list[Node]  # its columns; if it is categorical, the one node whose values are its levels
    levels: list[Any] | None  # None if it is numeric
    level_names: tuple[str, ...] = ()

    @property
    def column_count(self) -> int:
        """Before any level is left out as the reference."""
        return len(self.levels) if self.levels else len(self.basis)

    def column_name(self, index: int) -> str:
        if self.levels is not None:
            return f"{label(self.node)}[{self.level_names[index]}]"
        if len(self.basis) > 1:
            return f"{label(self.node)}[{index + 1}]"
        return label(self.node)

    def jumps_with(self, var: str) -> bool:
        """Whether it changes in steps as `var` moves."""
        if self.levels:
            return var in column_names(self.node)
        return has_step(self.basis[0], var)


class FactorReader:
    """Asks the data for factors' levels, centres and knots, and keeps notes on what it finds."""

    def __init__(self, columns: Mapping[str, Column], selection: Selection) -> None:
        self._columns = columns
        self._selection = selection
        self.freezer = TermFreezer(columns, selection.aggregate)
        self.levels_by_column: dict[str, list[Any]] = {}  # of those that are categorical factors
        self.notes: list[Note] = []

    def read_all(self, formula: Formula) -> dict[Node, Factor]:
        """Each factor of the formula's terms, in their order."""
        categorical = {}
        for node in formula.factors:
            factor = self._read_if_categorical(node)
            if factor is not None:
                categorical[node] = factor

        # Refuse too wide a design before the passes that learn centres and knots.
        widths = {}
        for node in formula.factors:
            widths[node] = (
                categorical[node].column_count if node in categorical else basis_width(node)
            )
        design_columns(formula, widths, categorical)

        factors = {}
        for node in widths:
            if node in categorical:
                factors[node] = categorical[node]
            else:
                factors[node] = Factor(node, self.freezer.basis(node), levels=None)
        return factors

    def _read_if_categorical(self, node: Node) -> Factor | None:
        """The factor with its levels, or None if it is numeric."""
        inner = without_declarations(node)  # without a call such as C() around it
        is_bare_column = isinstance(node, Name)
        is_numeric = not (
            is_categorical(node)
            or text_levels(node)
            or (isinstance(node, Name) and self._columns[node.name].is_factor)
        )
        if is_numeric or not isinstance(inner, Name):
            self.require_numbers(inner, "The formula" if is_bare_column else label(node))
        if is_condition(inner):
            levels = {"false": False, "true": True}
            return _categorical_factor(node, self.freezer.frozen(inner), levels)
        if is_numeric:
            return None

        remedy = f"If it is a factor, write C({label(node)})." if is_bare_column else None
        factor = self.read_categorical(node, remedy)
        if len(factor.level_names) == 1:
            self.notes.append(
                Note(f"{label(node)!r} has one level only, {factor.level_names[0]!r}.")
            )
        if isinstance(inner, Name) and factor.levels:
            self.levels_by_column[inner.name] = factor.levels
        return factor

    def read_categorical(self, node: Node, remedy: str | None) -> Factor:
        """The factor with the levels that occur in the data.

        `remedy` ends the error about text that holds numbers. None allows such text.
        """
        values, name_by_level = number_levels(without_declarations(node), self.freezer)
        levels, notes = levels_of(self._selection, as_column(values, self._columns), remedy)
        self.notes += notes
        if not levels:
            raise DataError(f"{label(node)} has no value in any row. Change the term.")
        level_by_name = {name_by_level.get(level, level_name(level)): level for level in levels}
        return _categorical_factor(node, values, level_by_name)

    def require_numbers(self, node: Node, role: str) -> None:
        """Refuse any column that the node computes with, if it is no number."""
        for name in dict.fromkeys(numeric_names(node, self._columns)):
            require_number(self._selection, self._columns[name], role)


def _categorical_factor(node: Node, values: Node, level_by_name: Mapping[str, Any]) -> Factor:
    """With its levels in the order that the formula asks for."""
    ordered = reorder_levels(node, level_by_name)
    return Factor(node, [values], levels=list(ordered.values()), level_names=tuple(ordered))


def as_column(node: Node, columns: Mapping[str, Column]) -> Column:
    """A part of a formula as a column: one of `columns`, or an expression of them."""
    if isinstance(node, Name):
        return columns[node.name]
    if is_condition(node):
        return Column(label(node), f"({to_sql(node, columns)} <> 0)", "BOOLEAN")
    return Column(label(node), to_sql(node, columns), "DOUBLE")
