"""The variables that describe the affected groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.errors import OptionError, counted, listing
from sfx_duck.formula.syntax import names
from sfx_duck.notes import Note, Notes
from sfx_duck.options.kinds import as_list
from sfx_duck.sample.columns.levels import levels_of
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.staged import ColumnList
from sfx_duck.sample.implicates import stacked
from sfx_duck.sample.sample import Sample

_AS_LEVELS = "If they are codes, put a letter before them with an expression: 'no. ' || code."


@dataclass(frozen=True)
class Variable:
    name: str
    staged: str
    levels: tuple[str, ...] | None  # None for a number


@dataclass(frozen=True)
class Described:
    """A sample that holds some variables too."""

    sample: Sample
    variables: Sequence[Variable]
    definitions: Mapping[str, str]
    notes: Notes


def variable_columns(roles: Roles, given: Any) -> list[Column]:
    if given is None:
        return [own for own in roles.columns.values() if own.name not in roles.formula.only_fixed]
    items = as_list(given)
    if not 1 <= sum(len(i) if isinstance(i, Mapping) else 1 for i in items) <= limits.VARIABLES:
        raise OptionError(f"variables takes 1 to {limits.VARIABLES} columns or expressions.")
    columns: dict[str, Column] = {}
    for item in items:
        for name, expression in item.items() if isinstance(item, Mapping) else [(None, item)]:
            if name is None and isinstance(expression, str) and expression in roles.columns:
                column = roles.columns[expression]
            elif name is None:
                column = roles.resolver.expression(expression, "variables")
            else:
                column = roles.resolver.expression(expression, f"The variable {name!r}", str(name))
            if columns.setdefault(column.name, column) != column:
                raise OptionError(f"Two variables are named {column.name!r}. Rename one.")
    return list(columns.values())


def traits(roles: Roles, columns: Sequence[Column]) -> list[str]:
    """Those that can say whom to target: the outcome comes after, and `var` is what is moved."""
    outcome = {own for name in names(roles.formula.outcome) for own in roles.columns[name].reads}
    return [
        column.name
        for column in columns
        if not outcome & set(column.reads) and set(column.reads) != set(roles.var.reads)
    ]


def without_text(columns: list[Column], were_named: bool) -> tuple[list[Column], Notes]:
    """For distribution functions. Text is refused if it was asked for, or if nothing is left."""
    text = [column.name for column in columns if not column.reads_as_number]
    if text and (were_named or len(text) == len(columns)):
        raise OptionError(
            f"interest='dist' needs numbers, but {listing(text)} is text. "
            "Use interest='moment' for the shares of its levels."
        )
    note = Note(f"Text has no distribution function, so {listing(text)} is left out.")
    return [column for column in columns if column.reads_as_number], (note,) if text else ()


def describe(sample: Sample, columns: list[Column], numeric: bool) -> Described:
    """If `numeric`, booleans and numbers are numbers even where the model makes them factors."""
    staged, variables, notes = ColumnList(sample.staged), [], list[Note]()
    in_model = sample.roles.columns
    for column in columns:
        levels = sample.levels.get(column.name) if in_model.get(column.name) == column else None
        if not (levels or column.is_factor) or (numeric and column.reads_as_number):
            name = staged.add(column.number, repr(column.name), may_be_missing=True)
            variables.append(Variable(column.name, name, None))
            continue
        if not levels:
            levels, said = levels_of(
                stacked(sample.selection.including([column])), column, _AS_LEVELS
            )
            notes += said
        name = staged.add_codes(column, levels, repr(column.name), may_be_missing=True)
        variables.append(Variable(column.name, name, tuple(map(level_name, levels))))
    wider = sample.widened(columns, staged.finished())
    notes += [
        Note(
            f"{variable.name!r} is missing in {counted(count, 'row')}, "
            "which are left out for that variable only."
        )
        for variable in variables
        if (count := wider.totals.missing.get(variable.staged))
    ]
    definitions = {column.name: column.definition for column in columns}
    return Described(wider, variables, definitions, tuple(notes))
