"""Turn a formula's terms into staged columns, and the products of them that form the design.

The database computes each factor of a term: a numeric factor as its columns, and a categorical one
as a single column of level codes. Those are staged (copied out). Each design column is a `Product`
of staged columns and level indicators, which numpy multiplies out batch by batch.

A row's effect needs two more sets of products: the design where the effect starts (the base), and
how the design changes with `var`. The change is a difference between two values of `var`, or the
derivative in it. With several arms, each comparison has its own base and change.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from sfx_duck.columns import Column, level_name
from sfx_duck.errors import DataError, FormulaError, OptionError, listing
from sfx_duck.formula.calculus import ZERO, derivative, has_step
from sfx_duck.formula.coding import design_columns
from sfx_duck.formula.compile import numeric_names, to_sql
from sfx_duck.formula.factors import without_declarations
from sfx_duck.formula.functions import is_categorical
from sfx_duck.formula.layout import Layout, Move, Product
from sfx_duck.formula.logarithms import derivative_in_log
from sfx_duck.formula.syntax import Name, Node, Number, Sum, column_names, label
from sfx_duck.formula.terms import Formula
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.factors import Factor, FactorReader, as_column
from sfx_duck.sample.columns.inputs import finite_number
from sfx_duck.sample.columns.missing import Completeness
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import StagedColumns, StagedColumnsBuilder
from sfx_duck.sample.columns.treatment import Treatment, read_treatment


class _FactorColumn(NamedTuple):
    """One column of a factor: the indicator of a level, or a function of a basis."""

    factor: Factor
    position: int  # among the factor's levels, or in its basis


# A design column multiplies one column of each factor in its term. The intercept has none.
_DesignColumn = list[_FactorColumn]
# By the index of a design column, the products whose sum is its change with `var`.
_Changes = dict[int, Sequence[Product]]


@dataclass(frozen=True)
class Design:
    """A formula as it applies to the data: what to stage, and how to multiply it out."""

    treatment: Treatment
    layout: Layout
    staged: StagedColumns
    levels: Mapping[str, list[Any]]  # of each column that is used as a factor
    outcome_label: str  # as a reader sees it: a factor's names the level that counts as 1
    notes: Notes


def read_design(
    roles: Roles, selection: Selection, options: FitOptions, completeness: Completeness
) -> Design:
    """Learn levels and knots from the selected rows, and lay out the formula's design."""
    reader = FactorReader(roles.columns, selection)
    factors = reader.read_all(roles.formula)
    var_levels = reader.levels_by_column.get(roles.var.name)
    treatment = read_treatment(selection, roles.var, var_levels, options, completeness)
    builder = _DesignBuilder(roles.formula, roles.columns, reader, factors, options.scale)
    return builder.build(treatment)


class _DesignBuilder:
    """Writes the design's products. Each column that a product needs is staged on the way."""

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Column],
        reader: FactorReader,
        factors: Mapping[Node, Factor],
        scale: str,
    ) -> None:
        self._formula = formula
        self._columns = columns
        self._reader = reader
        self._factors = factors
        self._scale = scale
        self._staged = StagedColumnsBuilder()
        self._notes: list[Note] = []
        self._staged_nodes: dict[str, Node] = {}  # of the columns that are staged as observed

    def build(self, treatment: Treatment) -> Design:
        var = treatment.column
        design = self._design_columns()
        outcome, outcome_label = self._stage_outcome()
        observed = [self._observed(column) for column in design]
        if treatment.pairs:
            moves = [self._move_between(design, var, *pair) for pair in treatment.pairs]
        else:
            moves = [_move(design, var.name, observed, self._derivatives(design, var.name))]
            self._warn_of_jumps(var.name)
        first = moves[0]
        layout = Layout(
            names=tuple(map(_column_name, design)),
            outcome=outcome,
            offset=self._stage_offset(var.name),
            continuous=treatment.compare is None,
            observed=tuple(observed),
            base=first.base,
            changed=first.changed,
            change=first.change,
            of_var=self._staged_with(var.name),
            of_var_alone=first.of_var_alone,
            scale=self._scale,
            moves=tuple(moves),
        )
        self._stage_inputs()
        return Design(
            treatment=treatment,
            layout=layout,
            staged=self._staged.finished(),
            levels=self._reader.levels_by_column,
            outcome_label=outcome_label,
            notes=(*self._formula.notes, *self._reader.notes, *treatment.notes, *self._notes),
        )

    def _design_columns(self) -> list[_DesignColumn]:
        widths = {node: factor.column_count for node, factor in self._factors.items()}
        categorical = {node for node, factor in self._factors.items() if factor.levels}
        design = []
        for column in design_columns(self._formula, widths, categorical):
            design.append([_FactorColumn(self._factors[node], index) for node, index in column])
        return design

    def _staged_with(self, var: str) -> frozenset[str]:
        nodes = self._staged_nodes
        return frozenset(name for name in nodes if var in column_names(nodes[name]))

    # Design columns as products

    def _observed(self, design_column: _DesignColumn) -> Product:
        product = Product()
        for factor, position in design_column:
            product *= self._stage_factor(factor, position, self._columns, label(factor.node))
        return product

    def _with_var_at(self, design_column: _DesignColumn, var: Column, value: Any) -> Product:
        """The design column as it would be if `var` had this value in every row."""
        columns = {**self._columns, var.name: var.set_to(value)}
        product = Product()
        for factor, position in design_column:
            # `var` itself becomes a constant. A date is left to SQL, which makes it a number.
            is_var_itself = factor.basis == [Name(var.name)]
            if is_var_itself and factor.levels is not None:
                product *= Product(1.0 if factor.levels[position] == value else 0.0)
            elif is_var_itself and not var.is_time:
                product *= Product(float(value))
            else:
                description = f"{label(factor.node)} at {var.name} = {level_name(value)}"
                product *= self._stage_factor(factor, position, columns, description)
        return product

    def _stage_factor(
        self, factor: Factor, position: int, columns: Mapping[str, Column], description: str
    ) -> Product:
        """One column of a factor, computed from `columns`. Errors name it by `description`."""
        if factor.levels is None:
            return self._stage_number(factor.basis[position], columns, description)
        values = as_column(factor.basis[0], columns)
        codes = self._staged.add_codes(values, factor.levels, description)
        if columns is self._columns:
            self._staged_nodes[codes] = factor.node
        return Product(parts=((codes, position),))

    def _stage_number(self, node: Node, columns: Mapping[str, Column], description: str) -> Product:
        if isinstance(node, Number):
            return Product(node.value)
        staged_name = self._staged.add(to_sql(node, columns), description)
        if columns is self._columns:
            self._staged_nodes[staged_name] = node
        return Product(parts=((staged_name, None),))

    # How the design changes with `var`

    def _move_between(self, design: list[_DesignColumn], var: Column, low: Any, high: Any) -> Move:
        base = [self._with_var_at(column, var, low) for column in design]
        changes: _Changes = {}
        for index, column in enumerate(design):
            if _depends_on(column, var.name):
                changes[index] = [self._with_var_at(column, var, high), Product(-1.0) * base[index]]
        return _move(design, var.name, base, changes)

    def _derivatives(self, design: list[_DesignColumn], var: str) -> _Changes:
        changes: _Changes = {}
        for index, column in enumerate(design):
            if _depends_on(column, var):
                changes[index] = self._product_rule(column, var)
        return changes

    def _product_rule(self, design_column: _DesignColumn, var: str) -> list[Product]:
        """For each factor of the column, its derivative times the other factors."""
        slope_of = derivative_in_log if self._scale == "elasticity" else derivative
        products = []
        for index, (factor, position) in enumerate(design_column):
            slope = slope_of(factor.basis[position], var) if factor.levels is None else ZERO
            others = self._observed(design_column[:index] + design_column[index + 1 :])
            description = f"the derivative of {label(factor.node)}"
            products.append(self._stage_number(slope, self._columns, description) * others)
        return products

    def _warn_of_jumps(self, var: str) -> None:
        steps = [label(factor.node) for factor in self._factors.values() if factor.jumps_with(var)]
        if steps:
            self._notes.append(
                warning(
                    f"The derivative in {var!r} leaves out any jump of {listing(steps)}. "
                    "For a change that crosses it, give compare=(low, high)."
                )
            )

    # The other staged columns

    def _stage_outcome(self) -> tuple[str, str]:
        """The outcome's staged name, and its label for a reader."""
        outcome = self._formula.outcome
        inner = without_declarations(outcome)  # without a call such as C() around it
        is_text = isinstance(inner, Name) and self._columns[inner.name].is_text
        if not is_text:
            self._reader.require_numbers(inner, "The outcome")
        if is_text or is_categorical(outcome):
            return self._stage_categorical_outcome(outcome)
        column = as_column(self._reader.freezer.frozen(inner), self._columns)
        return self._staged.add(column.number, label(outcome)), label(outcome)

    def _stage_categorical_outcome(self, outcome: Node) -> tuple[str, str]:
        """Stage an outcome of two levels as 0 for the first and 1 for the second."""
        inner = without_declarations(outcome)
        factor = self._reader.read_categorical(outcome, remedy="")
        column = replace(as_column(factor.basis[0], self._columns), name=label(inner))
        levels = factor.levels or []
        if len(levels) != 2:
            advice = "Use data in which it varies."
            if len(levels) > 2:
                example = f"I({column.name} == {levels[-1]!r}) ~ ..."
                advice = f"Choose one, as in {example}, or make it a number."
            raise DataError(
                f"The outcome {column.name!r} is a factor with the levels {listing(levels)}; "
                f"it needs exactly two. {advice}"
            )
        second_level = factor.level_names[1] if is_categorical(inner) else levels[1]
        self._notes.append(Note(f"The outcome is 1 where {column.name!r} is {second_level!r}."))
        staged_name = self._staged.add(f"CAST({column.code(levels)} AS DOUBLE)", column.name)
        return staged_name, f"{column.name} = {factor.level_names[1]}"

    def _stage_offset(self, var: str) -> str | None:
        """The staged name of the sum of the offsets, if there are any."""
        if not self._formula.offsets:
            return None
        total = Sum(tuple((1, node) for node in self._formula.offsets))
        if var in column_names(total):
            raise FormulaError(f"{var!r} is in the offset, where it has no coefficient. Move it.")
        self._reader.require_numbers(total, "The offset")
        sql = to_sql(self._reader.freezer.frozen(total), self._columns)
        return self._staged.add(sql, f"the offset {label(total)}")

    def _stage_inputs(self) -> None:
        """Stage the raw numbers behind terms such as log(x), for the checks of the data."""
        numeric_nodes = [factor.basis[0] for factor in self._factors.values() if not factor.levels]
        already_staged = set(self._staged.finished().sql.values())
        for node in (self._formula.outcome, *numeric_nodes):
            for name in numeric_names(node, self._columns):
                column = self._columns[name]
                if not column.is_number or column.number in already_staged:
                    continue
                # Behind a step, the raw numbers would keep equal rows from being aggregated.
                if not has_step(node, name):
                    self._staged.add(finite_number(column), repr(name), may_be_missing=True)


def _move(design: list[_DesignColumn], var: str, base: list[Product], changes: _Changes) -> Move:
    changes = _without_zeros(changes)
    if not changes:
        raise OptionError(
            f"No term of the formula changes smoothly with {var!r}. "
            "Give compare=(low, high) for the effect of a discrete change."
        )
    return Move(
        base=tuple(base),
        changed=tuple(changes),
        change=tuple(map(tuple, changes.values())),
        of_var_alone=tuple(index for index in changes if _reads(design[index]) == {var}),
    )


def _depends_on(design_column: _DesignColumn, var: str) -> bool:
    return var in _reads(design_column)


def _reads(design_column: _DesignColumn) -> set[str]:
    """The names of the source's columns behind it."""
    names: set[str] = set()
    for factor, _ in design_column:
        names.update(column_names(factor.node))
    return names


def _without_zeros(changes: _Changes) -> _Changes:
    """Without the products that are zero, and without the columns that then do not change."""
    nonzero_changes: _Changes = {}
    for index, products in changes.items():
        nonzero_products = [product for product in products if product.constant != 0]
        if nonzero_products:
            nonzero_changes[index] = nonzero_products
    return nonzero_changes


def _column_name(design_column: _DesignColumn) -> str:
    if not design_column:
        return "(Intercept)"
    return ":".join(factor.column_name(position) for factor, position in design_column)
