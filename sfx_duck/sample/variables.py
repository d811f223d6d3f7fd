"""The variables that describe the affected groups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.errors import OptionError, counted
from sfx_duck.options import as_list
from sfx_duck.sample.design import Design
from sfx_duck.sample.frame import Frame
from sfx_duck.sample.levels import levels_of
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.staged import Staged

_AS_LEVELS = "If they are codes, put a letter before them with an expression: 'no. ' || code."


@dataclass(frozen=True)
class Variable:
    name: str
    staged: str
    levels: tuple[str, ...] | None  # None for a number


def variable_columns(frame: Frame, design: Design, given: Any) -> list[Column]:
    if given is None:
        return list(design.columns.values())
    items = as_list(given)
    if not 1 <= sum(len(i) if isinstance(i, Mapping) else 1 for i in items) <= limits.VARIABLES:
        raise OptionError(f"variables takes 1 to {limits.VARIABLES} columns or expressions.")
    columns: dict[str, Column] = {}
    for item in items:
        for name, expression in item.items() if isinstance(item, Mapping) else [(None, item)]:
            if name is None and isinstance(expression, str) and expression in design.columns:
                column = design.columns[expression]
            else:
                role = "variables" if name is None else f"The variable {name!r}"
                column = frame.expression(expression, role, None if name is None else str(name))
            if columns.setdefault(column.name, column) != column:
                raise OptionError(f"Two variables are named {column.name!r}. Rename one.")
    return list(columns.values())


def stage_variables(
    frame: Frame, design: Design, columns: list[Column], numeric: bool, notes: list[str]
) -> tuple[list[Variable], Staged]:
    """If `numeric`, booleans and numbers are numbers even where the model makes them factors."""
    staged, variables = design.staged.copy(), []
    for column in columns:
        levels = (
            design.levels.get(column.name) if design.columns.get(column.name) == column else None
        )
        if not (levels or column.is_factor) or (numeric and column.reads_as_number):
            name = staged.add(column.number, repr(column.name), may_be_missing=True)
            variables.append(Variable(column.name, name, None))
        else:
            levels = levels or levels_of(frame, column, notes, _AS_LEVELS)
            name = staged.add_codes(column, levels, repr(column.name), may_be_missing=True)
            variables.append(Variable(column.name, name, tuple(map(level_name, levels))))
    return variables, staged


def is_text(column: Column) -> bool:
    """Whether it can be described by its levels only."""
    return not column.reads_as_number


def note_missing(variables: list[Variable], sample: Sample, notes: list[str]) -> None:
    for variable in variables:
        if count := sample.census.missing.get(variable.staged):
            notes.append(
                f"{variable.name!r} is missing in {counted(count, 'row')}, "
                "which are left out for that variable only."
            )
