"""Turn a formula's terms into staged columns, and the products of them that form the design."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column, level_name
from sfx_duck.errors import DataError, FormulaError, OptionError, listing
from sfx_duck.formula.bases import Learner, width
from sfx_duck.formula.calculus import ZERO, derivative, has_step
from sfx_duck.formula.coding import design_columns
from sfx_duck.formula.compile import numeric_names, to_sql
from sfx_duck.formula.factors import numbered, reordered, texts, undeclared
from sfx_duck.formula.functions import is_categorical
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.formula.syntax import Name, Node, Number, Sum, is_condition, label, names
from sfx_duck.formula.terms import Formula
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.inputs import finite_number
from sfx_duck.sample.columns.levels import levels_of, require_number
from sfx_duck.sample.columns.missing import Completeness
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import ColumnList, StagedColumns
from sfx_duck.sample.columns.treatment import Treatment, read_treatment

# One design column: for each factor of its term, which of that factor's columns it takes.
_Choice = tuple[tuple["_Factor", int], ...]


@dataclass(frozen=True, eq=False)
class _Factor:
    node: Node
    basis: list[Node]  # for a categorical factor, the one node whose values are its levels
    levels: list[Any] | None
    level_names: tuple[str, ...] = ()

    def jumps(self, var: str) -> bool:
        return var in names(self.node) if self.levels else has_step(self.basis[0], var)

    def column_name(self, at: int) -> str:
        if self.levels is not None:
            return f"{label(self.node)}[{self.level_names[at]}]"
        return label(self.node) + (f"[{at + 1}]" if len(self.basis) > 1 else "")


@dataclass(frozen=True)
class Design:
    treatment: Treatment
    layout: Layout
    staged: StagedColumns
    levels: Mapping[str, list[Any]]  # of each column that is used as a factor
    outcome_label: str
    notes: Notes


def read_design(
    roles: Roles, selection: Selection, options: FitOptions, rows: Completeness
) -> Design:
    builder = _Builder(roles.formula, roles.columns, selection)
    levels = builder.levels.get(roles.var.name)
    return builder.design(read_treatment(selection, roles.var, levels, options, rows))


class _Builder:
    def __init__(
        self, formula: Formula, columns: Mapping[str, Column], selection: Selection
    ) -> None:
        self.formula = formula
        self.columns = columns
        self.staged = ColumnList()
        self.levels: dict[str, list[Any]] = {}
        self._selection = selection
        self._notes = list(formula.notes)
        self._learner = Learner(columns, selection.aggregate)
        found = {node: self._categorical(node) for node in formula.factors}
        # Refuse too wide a design before the passes that learn centres and knots.
        counts = {node: len(own.levels) for node, own in found.items() if own and own.levels}
        design_columns(formula, {node: counts.get(node) or width(node) for node in found}, counts)
        self._factors = {
            node: own or _Factor(node, self._learner.basis(node), None)
            for node, own in found.items()
        }

    def _categorical(self, node: Node) -> _Factor | None:
        """The factor with its levels, or None for numbers."""
        inner = undeclared(node)
        is_numeric = not (
            is_categorical(node)
            or texts(node)
            or (isinstance(node, Name) and self.columns[node.name].is_factor)
        )
        if is_numeric or not isinstance(inner, Name):
            self._require_numbers(inner, "The formula" if isinstance(node, Name) else label(node))
        if is_condition(inner):
            return _factor(node, self._learner.frozen(inner), {"false": False, "true": True})
        if is_numeric:
            return None
        remedy = f"If it is a factor, write C({label(node)})." if isinstance(node, Name) else None
        factor = self._with_levels(node, remedy)
        if len(factor.level_names) == 1:
            self._notes.append(
                Note(f"{label(node)!r} has one level only, {factor.level_names[0]!r}.")
            )
        if isinstance(inner, Name) and factor.levels:
            self.levels[inner.name] = factor.levels
        return factor

    def _with_levels(self, node: Node, remedy: str | None) -> _Factor:
        inner, shown = numbered(undeclared(node), self._learner)
        levels, notes = levels_of(self._selection, _as_column(inner, self.columns), remedy)
        self._notes += notes
        if not levels:
            raise DataError(f"{label(node)} has no value in any row. Change the term.")
        return _factor(node, inner, {shown.get(own, level_name(own)): own for own in levels})

    def _require_numbers(self, node: Node, role: str) -> None:
        for name in dict.fromkeys(numeric_names(node, self.columns)):
            require_number(self._selection, self.columns[name], role)

    def design(self, treatment: Treatment) -> Design:
        var = treatment.column.name
        choices = self._choices()
        outcome, outcome_label = self._outcome()
        observed = [self._product(choice, self.columns) for choice in choices]
        moving = [
            at
            for at, choice in enumerate(choices)
            if any(var in names(factor.node) for factor, _ in choice)
        ]
        if treatment.compare is None:
            base = observed
            change = {at: self._derivative(choices[at], var) for at in moving}
            if steps := [label(own.node) for own in self._factors.values() if own.jumps(var)]:
                self._notes.append(
                    warning(
                        f"The derivative in {var!r} leaves out any jump of {listing(steps)}. "
                        "For a change that crosses it, give compare=(low, high)."
                    )
                )
        else:
            low, high = (self._setter(treatment.column, value) for value in treatment.compare)
            base = [low(choice) for choice in choices]
            change = {at: [high(choices[at]), Product(-1.0) * base[at]] for at in moving}
        kept = {at: tuple(p for p in products if p.constant) for at, products in change.items()}
        kept = {at: products for at, products in kept.items() if products}
        if not kept:
            raise OptionError(
                f"No term of the formula changes smoothly with {var!r}. "
                "Give compare=(low, high) for the effect of a discrete change."
            )
        layout = Layout(
            names=tuple(_column_name(choice) for choice in choices),
            outcome=outcome,
            offset=self._offset(var),
            continuous=treatment.compare is None,
            observed=tuple(observed),
            base=tuple(base),
            changed=tuple(kept),
            change=tuple(kept.values()),
        )
        self._stage_inputs()
        staged = self.staged.finished()
        return Design(treatment, layout, staged, self.levels, outcome_label, tuple(self._notes))

    def _stage_inputs(self) -> None:
        """The numbers behind terms such as log(x), for the checks of the data."""
        terms = [own.basis[0] for own in self._factors.values() if not own.levels]
        staged = set(self.staged.finished().sql.values())
        for node in (self.formula.outcome, *terms):
            for name in numeric_names(node, self.columns):
                column = self.columns[name]
                # Behind a step, they would keep equal rows from being aggregated.
                if column.is_number and column.number not in staged and not has_step(node, name):
                    self.staged.add(finite_number(column), repr(name), may_be_missing=True)

    def _choices(self) -> list[_Choice]:
        widths = {node: len(own.levels or own.basis) for node, own in self._factors.items()}
        categorical = {node for node, own in self._factors.items() if own.levels}
        return [
            tuple((self._factors[node], at) for node, at in choice)
            for choice in design_columns(self.formula, widths, categorical)
        ]

    def _product(self, choice: _Choice, columns: Mapping[str, Column]) -> Product:
        return _multiply(self._part(factor, at, columns) for factor, at in choice)

    def _part(
        self, factor: _Factor, at: int, columns: Mapping[str, Column], where: str = ""
    ) -> Product:
        if factor.levels is None:
            return self._numeric(factor.basis[at], columns, label(factor.node) + where)
        column = _as_column(factor.basis[0], columns)
        name = self.staged.add_codes(column, factor.levels, label(factor.node) + where)
        return Product(parts=((name, at),))

    def _numeric(self, node: Node, columns: Mapping[str, Column], described: str) -> Product:
        if isinstance(node, Number):
            return Product(node.value)
        return Product(parts=((self.staged.add(to_sql(node, columns), described), None),))

    def _setter(self, var: Column, value: Any) -> Callable[[_Choice], Product]:
        """Design columns with `var` set to a value in every row."""
        columns = {**self.columns, var.name: var.set_to(value)}

        def part(factor: _Factor, at: int) -> Product:
            if factor.basis != [Name(var.name)] or (factor.levels is None and var.is_time):
                return self._part(factor, at, columns, f" at {var.name} = {level_name(value)}")
            return Product(float(value if factor.levels is None else factor.levels[at] == value))

        return lambda choice: _multiply(part(factor, at) for factor, at in choice)

    def _derivative(self, choice: _Choice, var: str) -> list[Product]:
        products = []
        for place, (factor, at) in enumerate(choice):
            slope = ZERO if factor.levels is not None else derivative(factor.basis[at], var)
            described = f"the derivative of {label(factor.node)}"
            others = self._product(choice[:place] + choice[place + 1 :], self.columns)
            products.append(self._numeric(slope, self.columns, described) * others)
        return products

    def _outcome(self) -> tuple[str, str]:
        """Its staged name, and its name for a reader."""
        outcome = self.formula.outcome
        inner = undeclared(outcome)
        is_text = isinstance(inner, Name) and self.columns[inner.name].is_text
        if not is_text:
            self._require_numbers(inner, "The outcome")
        if not is_text and not is_categorical(outcome):
            number = _as_column(self._learner.frozen(inner), self.columns).number
            return self.staged.add(number, label(outcome)), label(outcome)
        factor = self._with_levels(outcome, remedy="")
        column = replace(_as_column(factor.basis[0], self.columns), name=label(inner))
        levels = factor.levels or []
        if len(levels) != 2:
            advice = (
                f"Choose one, as in I({column.name} == {levels[-1]!r}) ~ ..., or make it a number."
                if len(levels) > 2
                else "Use data in which it varies."
            )
            raise DataError(
                f"The outcome {column.name!r} is a factor with the levels {listing(levels)}; "
                f"it needs exactly two. {advice}"
            )
        later = factor.level_names[1] if is_categorical(inner) else levels[1]
        self._notes.append(Note(f"The outcome is 1 where {column.name!r} is {later!r}."))
        staged = self.staged.add(f"CAST({column.code(levels)} AS DOUBLE)", column.name)
        return staged, f"{column.name} = {factor.level_names[1]}"

    def _offset(self, var: str) -> str | None:
        if not self.formula.offsets:
            return None
        total = Sum(tuple((1, node) for node in self.formula.offsets))
        if var in names(total):
            raise FormulaError(f"{var!r} is in the offset, where it has no coefficient. Move it.")
        self._require_numbers(total, "The offset")
        sql = to_sql(self._learner.frozen(total), self.columns)
        return self.staged.add(sql, f"the offset {label(total)}")


def _factor(node: Node, values: Node, levels: Mapping[str, Any]) -> _Factor:
    ordered = reordered(node, levels)
    return _Factor(node, [values], list(ordered.values()), tuple(ordered))


def _as_column(node: Node, columns: Mapping[str, Column]) -> Column:
    if isinstance(node, Name):
        return columns[node.name]
    if is_condition(node):
        return Column(label(node), f"({to_sql(node, columns)} <> 0)", "BOOLEAN")
    return Column(label(node), to_sql(node, columns), "DOUBLE")


def _multiply(parts: Iterable[Product]) -> Product:
    return functools.reduce(operator.mul, parts, Product())


def _column_name(choice: _Choice) -> str:
    return ":".join(factor.column_name(at) for factor, at in choice) or "(Intercept)"
