"""The variables that describe the most and least affected groups.

They need not be in the model. So they are staged (copied out of the database) when an analysis
asks for them, and a row that lacks one is left out for that variable only.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfx_duck import limits
from sfx_duck.columns import Column, level_name
from sfx_duck.errors import OptionError, counted, listing
from sfx_duck.formula.syntax import column_names
from sfx_duck.notes import Note, Notes
from sfx_duck.options.kinds import as_list
from sfx_duck.sample.columns.levels import levels_of
from sfx_duck.sample.columns.roles import Roles
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sample.implicates import stacked
from sfx_duck.sample.sample import Sample

# Ends the error about a text column that seems to hold numbers.
_IF_CODES = "If they are codes, put a letter before them with an expression: 'no. ' || code."


@dataclass(frozen=True)
class Variable:
    """A staged variable: a number, or a factor that is staged as the index of its level."""

    name: str
    staged: str  # its name in a batch
    levels: tuple[str, ...] | None  # None for a number


@dataclass(frozen=True)
class StagedVariables:
    """A sample whose staged rows hold some variables too."""

    sample: Sample
    variables: Sequence[Variable]
    definitions: Mapping[str, str]  # each variable's column or expression, as the user wrote it
    notes: Notes


def variable_columns(roles: Roles, given: Any) -> list[Column]:
    """The columns that the `variables` option names.

    By default they are the formula's, apart from those that are only fixed effects.
    """
    if given is None:
        only_in_fixed_effects = roles.formula.only_in_fixed_effects
        return [
            column for column in roles.columns.values() if column.name not in only_in_fixed_effects
        ]
    requests: list[tuple[Any, Any]] = []  # a name or None, and an expression
    for entry in as_list(given):
        if isinstance(entry, Mapping):
            requests += entry.items()
        else:
            requests.append((None, entry))
    if not 1 <= len(requests) <= limits.VARIABLES:
        raise OptionError(f"variables takes 1 to {limits.VARIABLES} columns or expressions.")

    columns: dict[str, Column] = {}
    for name, expression in requests:
        column = _resolve_variable(roles, name, expression)
        if columns.setdefault(column.name, column) != column:
            raise OptionError(f"Two variables are named {column.name!r}. Rename one.")
    return list(columns.values())


def _resolve_variable(roles: Roles, name: Any, expression: Any) -> Column:
    if name is not None:
        return roles.resolver.expression(expression, f"The variable {name!r}", str(name))
    if isinstance(expression, str) and expression in roles.columns:
        return roles.columns[expression]
    return roles.resolver.expression(expression, "variables")


def traits(roles: Roles, columns: Sequence[Column]) -> list[str]:
    """The names of those columns that can say whom to target.

    The outcome cannot, because it comes afterwards. Nor can `var`, because it is what is moved.
    """
    outcome_sources: set[str] = set()
    for name in column_names(roles.formula.outcome):
        outcome_sources.update(roles.columns[name].reads)
    trait_names = []
    for column in columns:
        sources = set(column.reads)
        if sources.isdisjoint(outcome_sources) and sources != set(roles.var.reads):
            trait_names.append(column.name)
    return trait_names


def without_text(columns: list[Column], were_named: bool) -> tuple[list[Column], Notes]:
    """The columns that have a distribution function, and a note on any others.

    Text is refused if the user named it, or if nothing else is left.
    """
    numbers = [column for column in columns if column.reads_as_number]
    text_names = [column.name for column in columns if not column.reads_as_number]
    if not text_names:
        return numbers, ()
    if were_named or not numbers:
        raise OptionError(
            f"interest='dist' needs numbers, but {listing(text_names)} is text. "
            "Use interest='moment' for the shares of its levels."
        )
    note = Note(f"Text has no distribution function, so {listing(text_names)} is left out.")
    return numbers, (note,)


def stage_variables(sample: Sample, columns: list[Column], numeric: bool) -> StagedVariables:
    """Stage the columns as variables beside the sample's rows.

    If `numeric`, booleans and numbers are numbers even where the model makes them factors.
    """
    staged = StagedColumnsBuilder(sample.staged)
    variables = []
    notes: list[Note] = []
    for column in columns:
        variable, level_notes = _stage_variable(sample, column, numeric, staged)
        variables.append(variable)
        notes += level_notes

    widened = sample.widened(columns, staged.finished())
    for variable in variables:
        missing_rows = widened.totals.missing.get(variable.staged)
        if missing_rows:
            notes.append(
                Note(
                    f"{variable.name!r} is missing in {counted(missing_rows, 'row')}, "
                    "which are left out for that variable only."
                )
            )
    definitions = {column.name: column.definition for column in columns}
    return StagedVariables(widened, variables, definitions, tuple(notes))


def _stage_variable(
    sample: Sample, column: Column, numeric: bool, staged: StagedColumnsBuilder
) -> tuple[Variable, Notes]:
    """Add a column to `staged`, as a number or a factor. A factor of the model keeps its levels."""
    is_in_model = sample.roles.columns.get(column.name) == column
    levels = sample.levels.get(column.name) if is_in_model else None
    is_factor = bool(levels) or column.is_factor
    if not is_factor or (numeric and column.reads_as_number):
        staged_name = staged.add(column.number, repr(column.name), may_be_missing=True)
        return Variable(column.name, staged_name, levels=None), ()

    notes: Notes = ()
    if not levels:
        levels, notes = levels_of(stacked(sample.selection.including([column])), column, _IF_CODES)
    staged_name = staged.add_codes(column, levels, repr(column.name), may_be_missing=True)
    return Variable(column.name, staged_name, tuple(map(level_name, levels))), notes
