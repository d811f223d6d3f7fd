"""Resolve the formula, and every option that names columns, against the source."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.errors import DataError, FormulaError, counted, listing
from sfx_duck.formula.syntax import Call, Name, Node, column_names
from sfx_duck.formula.terms import Formula, read_formula
from sfx_duck.notes import Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.default_cluster import default_cluster
from sfx_duck.sample.columns.instruments import check_for_instruments
from sfx_duck.sample.columns.levels import require_number
from sfx_duck.sample.columns.missing import all_present
from sfx_duck.sample.columns.panel import Panel, read_structure
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.populations import read_subgroups
from sfx_duck.sample.resampling.replicates import read_replicates
from sfx_duck.sqltext import POSITION

_FORMULA_ROLE = "The formula"  # as error messages name it


@dataclass(frozen=True)
class Roles:
    """Which columns are the outcome, the regressors, the weights, the design and so on."""

    resolver: Resolver
    formula: Formula  # its offsets include the options `offset` and `exposure`
    columns: dict[str, Column]  # those that the formula reads, offsets included
    var: Column  # the variable whose effect is measured
    weights: Column | None
    offset: Column | None
    exposure: Column | None
    replicates: list[Column]  # as complete weights
    cluster: list[Column]
    strata: list[Column]
    subgroups: dict[str, Column]  # predicates, by label
    by: list[Column]
    row_id: Column | None
    absorbed: list[list[Column]]  # the columns of each fixed effect that is absorbed
    panel: Panel | None  # None unless the formula's factors hold a unit and a period
    notes: Notes

    @property
    def needed(self) -> list[Column]:
        """The columns in which a row must have a value, or else be dropped."""
        needed = list(self.columns.values())
        for fixed_effect_columns in self.absorbed:
            needed += fixed_effect_columns
        if self.weights:
            needed.append(self.weights)
        return needed + self.cluster + self.strata

    @property
    def used(self) -> tuple[Column, ...]:
        """All columns that the fit reads."""
        used = [*self.needed, self.var, *self.replicates, *self.subgroups.values(), *self.by]
        if self.row_id:
            used.append(self.row_id)
        return tuple(used)

    @property
    def key(self) -> str:
        """SQL for the whole number that identifies a row: from its row_id, or its position."""
        return self.row_id.identifier if self.row_id else POSITION


def read_roles(formula_text: str, engine: Engine, options: FitOptions) -> Roles:
    """Find the column for each role, and refuse any that the source lacks."""
    var, resolver = _read_var(engine, options.var)
    weights = _optional_expression(resolver, options.weights, "weights")
    offset = _optional_expression(resolver, options.offset, "offset")
    exposure = _optional_expression(resolver, options.exposure, "exposure")
    cluster = _named_columns(resolver, options.cluster, "cluster")
    strata = _named_columns(resolver, options.strata, "strata")
    by = _named_columns(resolver, options.by, "by")
    if weights is not None:
        require_number(Selection(engine, (weights,)), weights, "weights")
    replicates, notes = read_replicates(resolver, options, weights)
    row_id = None if options.row_id is None else resolver.column(options.row_id, "row_id")

    not_regressors = [weights, offset, exposure, row_id, *replicates, *cluster, *strata]
    absorbs = options.method == "ols"  # other models take fixed effects as dummies
    formula = read_formula(
        formula_text,
        lambda name: resolver.column(name, _FORMULA_ROLE).name,
        _names_for_dot(resolver, var, not_regressors),
        absorbs,
    )
    _check_var(var.name, formula)
    columns = {name: resolver.column(name, _FORMULA_ROLE) for name in formula.columns}
    absorbed = []
    if absorbs:
        for fixed_effect in formula.fixed_effects:
            absorbed.append(_named_columns(resolver, fixed_effect, _FORMULA_ROLE))
    offsets: list[Node] = list(formula.offsets)
    if offset:
        _add_offset_column(columns, offset)
        offsets.append(Name(offset.name))
    if exposure:
        _add_offset_column(columns, exposure)
        offsets.append(Call("log", (Name(exposure.name),)))

    roles = Roles(
        resolver=resolver,
        formula=replace(formula, offsets=tuple(offsets)),
        columns=columns,
        var=var,
        weights=weights,
        offset=offset,
        exposure=exposure,
        replicates=replicates,
        cluster=cluster,
        strata=strata,
        subgroups=read_subgroups(resolver, options.subgroup),
        by=by,
        row_id=row_id,
        absorbed=absorbed,
        panel=None,
        notes=notes,
    )
    return _with_panel(roles, engine)


def _with_panel(roles: Roles, engine: Engine) -> Roles:
    """With the panel that the data shows and, if no design was given, the default cluster."""
    selection = Selection(engine, roles.used, all_present(roles.needed))
    columns = {column.name: column for column in itertools.chain(*roles.absorbed)} | roles.columns
    structure = read_structure(selection, roles.formula, columns, roles.var)
    notes = roles.notes + check_for_instruments(selection, roles.formula, structure)
    roles = replace(roles, panel=structure.panel, notes=notes)
    if roles.cluster or roles.strata or roles.replicates:
        return roles
    cluster, cluster_notes = default_cluster(structure, absorbs=bool(roles.absorbed))
    return replace(roles, cluster=cluster, notes=notes + cluster_notes)


def _read_var(engine: Engine, given: str | Mapping[str, Any]) -> tuple[Column, Resolver]:
    """The column of `var`, and a resolver that knows it even if it is {name: expression}."""
    resolver = Resolver(engine)
    if not isinstance(given, Mapping):
        return resolver.column(given, "var"), resolver
    ((name, expression),) = given.items()
    var = resolver.expression(expression, f"var {name!r}", name)
    return var, Resolver(engine, defined_var=var)


def _optional_expression(resolver: Resolver, given: Any, role: str) -> Column | None:
    return None if given is None else resolver.expression(given, role)


def _named_columns(resolver: Resolver, given: Sequence[str] | None, role: str) -> list[Column]:
    if given is None:
        return []
    return [resolver.column(name, role) for name in given]


def _names_for_dot(
    resolver: Resolver, var: Column, not_regressors: Iterable[Column | None]
) -> list[str]:
    """The columns that '.' in a formula may stand for, with `var` first."""
    excluded = {column.name for column in not_regressors if column is not None}
    candidates = dict.fromkeys([var.name, *resolver.source_names])
    return [name for name in candidates if name not in excluded]


def _check_var(var: str, formula: Formula) -> None:
    regressors: list[str] = []
    for factor in formula.factors:
        regressors += column_names(factor)
    if var not in regressors:
        raise FormulaError(
            f"var {var!r} is not among the formula's terms, which use "
            f"{listing(dict.fromkeys(regressors)) or 'no column'}. Add it to the right of '~'."
        )
    if var in column_names(formula.outcome):
        raise FormulaError(f"var {var!r} is part of the outcome. Choose another var or outcome.")


def _add_offset_column(columns: dict[str, Column], offset: Column) -> None:
    # Only a defined var can have the name of another column.
    if columns.setdefault(offset.name, offset) != offset:
        raise FormulaError(f"{offset.name!r} is both var and the offset. Rename var.")


def check_row_id(selection: Selection, row_id: Column) -> None:
    """Refuse a row_id that is missing or repeats in any row of the source, complete or not."""
    key = f"CASE WHEN NOT {row_id.missing} THEN {row_id.identifier} END"
    row_count, present, distinct = selection.aggregate(
        ["count(*)", f"count({key})", f"count(DISTINCT {key})"], where="TRUE"
    )
    rows_by_fault = {"is missing": row_count - present, "repeats": present - distinct}
    for fault, count in rows_by_fault.items():
        if count:
            raise DataError(
                f"row_id {row_id.name!r} {fault} in {counted(count, 'row')}. It must name each "
                "row once. For rows that belong together, use cluster=."
            )
