"""From a source and options to the plan of a sample, step by step."""

from __future__ import annotations

from collections.abc import Callable

from sfx_duck import limits
from sfx_duck.engine.base import Engine
from sfx_duck.errors import OptionError
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.design import read_design
from sfx_duck.sample.columns.fixed_effects import check_dummies, read_fixed_effects
from sfx_duck.sample.columns.missing import count_if, find_complete
from sfx_duck.sample.columns.roles import Roles, check_row_id, read_roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import ColumnList
from sfx_duck.sample.columns.weights import check_weights
from sfx_duck.sample.implicates import check_alike, each_implicate, first_implicate, stacked
from sfx_duck.sample.populations import read_populations
from sfx_duck.sample.resampling.psus import Resampling
from sfx_duck.sample.staging import SamplePlan
from sfx_duck.sqltext import balanced

# What refit="auto" means for so many rows, design columns and draws, and the share of all
# weight that the heaviest row has.
AutomaticRefit = Callable[[int, int, int, float], str]


def plan_sample(
    formula: str, engine: Engine, options: FitOptions, automatic: AutomaticRefit
) -> tuple[SamplePlan, Notes]:
    first = first_implicate(engine, options.imputations)
    roles = read_roles(formula, first, options)
    engine.settle(keyed=roles.row_id is not None)
    check_alike(Selection(first, roles.used), roles.needed, roles.key)
    rows = find_complete(Selection(first, roles.used), roles.needed)
    selection = Selection(first, roles.used, rows.condition)
    if roles.row_id is not None:
        check_row_id(selection, roles.row_id)
    scale, *_ = [check_weights(own, roles.weights) for own in each_implicate(selection)]
    of_dummies = check_dummies(roles, selection, options.method, rows.used)
    design = read_design(roles, stacked(selection), options, rows)
    notes = [*roles.notes, *rows.notes, *scale.notes, *of_dummies, *design.notes]

    draws, columns = len(roles.replicates) or options.draws, len(design.layout.names)
    _check_room(draws * len(options.taus or [0]) * columns, "draws, taus and design columns")
    refit = options.refit
    if _needs_linear_refit(selection, roles, options):
        refit = "linear"
        notes.append(Note("Some replicate weights are negative, so refit='linear' was used."))
    elif refit == "auto":
        refit = automatic(rows.used, columns, draws, scale.heaviest_share)

    staged, resampling = ColumnList(design.staged), None
    fixed, of_fixed = read_fixed_effects(roles, stacked(selection), staged, columns, rows.used)
    notes += of_fixed
    populations = read_populations(stacked(selection), roles.subgroups, roles.by, staged)
    replicates = tuple(
        staged.add(scale.scaled(column), f"The replicate weight {column.name!r}")
        for column in roles.replicates
    )
    if not replicates:
        with_zeros = roles.weights if scale.notes else None
        resampling = Resampling(
            selection, roles.cluster, roles.strata, rows.used, refit, options, with_zeros
        )
        _check_room(resampling.psus * draws, "draws and resampling units")
        notes += resampling.notes
    plan = SamplePlan(
        engine=engine,
        roles=roles,
        selection=selection,
        completeness=rows,
        treatment=design.treatment,
        layout=design.layout,
        levels=design.levels,
        outcome_label=design.outcome_label,
        staged=staged.finished(),
        populations=tuple(populations),
        weight=scale.scaled(roles.weights) if roles.weights else None,
        replicates=replicates,
        resampling=resampling,
        refit=refit,
        taus=options.taus,
        fixed_effects=fixed,
    )
    return plan, tuple(notes)


def _needs_linear_refit(selection: Selection, roles: Roles, options: FitOptions) -> bool:
    if not (options.taus and roles.replicates) or options.refit == "linear":
        return False
    negative = balanced("OR", [f"{column.number} < 0" for column in roles.replicates])
    (count,) = selection.aggregate([count_if(negative)])
    if count and options.refit == "exact":
        raise OptionError(
            "Quantile regression has no exact fit under negative replicate weights. "
            "Use refit='linear'."
        )
    return count > 0


def _check_room(values: int, what: str) -> None:
    if values > limits.STORED_DRAW_VALUES:
        raise OptionError(
            f"The product of {what} is {values:,}; the limit is {limits.STORED_DRAW_VALUES:,}. "
            "Use fewer draws."
        )
