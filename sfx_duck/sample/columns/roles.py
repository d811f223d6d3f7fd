"""Resolve the formula and every option that names columns against the source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sfx_duck.columns import Column
from sfx_duck.engine.base import Engine
from sfx_duck.errors import DataError, FormulaError, counted, listing
from sfx_duck.formula.syntax import Call, Name, Node, names
from sfx_duck.formula.terms import Formula, read_formula
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.levels import require_number
from sfx_duck.sample.columns.resolver import Resolver
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.populations import read_subgroups
from sfx_duck.sample.resampling.replicates import read_replicates
from sfx_duck.sqltext import POSITION


@dataclass(frozen=True)
class Roles:
    """Which columns are the outcome, the regressors, the weights, the design and so on."""

    resolver: Resolver
    formula: Formula
    columns: dict[str, Column]  # those that the formula reads, offsets included
    var: Column
    weights: Column | None
    offset: Column | None
    exposure: Column | None
    replicates: list[Column]
    cluster: list[Column]
    strata: list[Column]
    subgroups: dict[str, Column]
    by: list[Column]
    row_id: Column | None
    absorbed: list[list[Column]]  # the columns of each fixed effect that is no term
    notes: Notes

    @property
    def needed(self) -> list[Column]:
        """A row must have all of these."""
        weights = [self.weights] if self.weights else []
        ids = [column for columns in self.absorbed for column in columns]
        return [*self.columns.values(), *ids, *weights, *self.cluster, *self.strata]

    @property
    def used(self) -> tuple[Column, ...]:
        others = [self.var, *self.replicates, *self.subgroups.values(), *self.by, self.row_id]
        return (*self.needed, *filter(None, others))

    @property
    def key(self) -> str:
        return self.row_id.identifier if self.row_id else POSITION


def read_roles(text: str, engine: Engine, options: FitOptions) -> Roles:
    resolver = Resolver(engine)
    if isinstance(options.var, Mapping):
        ((name, expression),) = options.var.items()
        var = resolver.expression(expression, f"var {name!r}", name)
        resolver = Resolver(engine, var)
    else:
        var = resolver.column(options.var, "var")
    weights, offset, exposure = (
        None if vars(options)[role] is None else resolver.expression(vars(options)[role], role)
        for role in ("weights", "offset", "exposure")
    )
    cluster, strata, by = (
        [resolver.column(name, role) for name in vars(options)[role] or ()]
        for role in ("cluster", "strata", "by")
    )
    if weights is not None:
        require_number(Selection(engine, (weights,)), weights, "weights")
    replicates, notes = read_replicates(resolver, options, weights)
    row_id = None if options.row_id is None else resolver.column(options.row_id, "row_id")
    design = [weights, offset, exposure, row_id, *replicates, *cluster, *strata]
    taken = {column.name for column in design if column}
    dot = [name for name in dict.fromkeys([var.name, *resolver.source_names]) if name not in taken]
    absorbs = options.method == "ols"
    formula = read_formula(
        text, lambda name: resolver.column(name, "The formula").name, dot, absorbs
    )
    absorbed = [
        [resolver.column(n, "The formula") for n in own] for own in formula.fixed_effects * absorbs
    ]
    if absorbed and not (cluster or strata or replicates):
        cluster = absorbed[0]
        said = (
            f"Draws are clustered on {'^'.join(formula.fixed_effects[0])!r}, the first fixed "
            "effect: resampling rows within its groups would understate errors. cluster= chooses "
            "another."
        )
        notes += (Note(said),)
    _check_var(var.name, formula)
    columns = {name: resolver.column(name, "The formula") for name in formula.columns}
    offsets: list[Node] = list(formula.offsets)
    for column in filter(None, (offset, exposure)):
        if columns.setdefault(column.name, column) != column:
            raise FormulaError(f"{column.name!r} is both var and the offset. Rename var.")
        is_exposure = column is exposure
        offsets.append(Call("log", (Name(column.name),)) if is_exposure else Name(column.name))
    return Roles(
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
        notes=notes,
    )


def _check_var(var: str, formula: Formula) -> None:
    regressors = list(dict.fromkeys(name for node in formula.factors for name in names(node)))
    if var not in regressors:
        raise FormulaError(
            f"var {var!r} is not among the formula's terms, which use "
            f"{listing(regressors) or 'no column'}. Add it to the right of '~'."
        )
    if var in names(formula.outcome):
        raise FormulaError(f"var {var!r} is part of the outcome. Choose another var or outcome.")


def check_row_id(selection: Selection, row_id: Column) -> None:
    key = f"CASE WHEN NOT {row_id.missing} THEN {row_id.identifier} END"
    rows, present, distinct = selection.aggregate(
        ["count(*)", f"count({key})", f"count(DISTINCT {key})"], where="TRUE"
    )
    for count, fault in ((rows - present, "is missing"), (present - distinct, "repeats")):
        if count:
            raise DataError(
                f"row_id {row_id.name!r} {fault} in {counted(count, 'row')}. It must name each "
                "row once. For rows that belong together, use cluster=."
            )
