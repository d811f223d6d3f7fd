"""From a formula, a source and options to the plan of a sample.

The steps here ask the database only small questions, such as counts and levels. Most bad input is
refused here, before any rows are copied out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sfx_duck import limits
from sfx_duck.engine.base import Engine
from sfx_duck.errors import OptionError
from sfx_duck.notes import Note, Notes
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.columns.design import read_design
from sfx_duck.sample.columns.fixed_effects import check_dummies, read_fixed_effects
from sfx_duck.sample.columns.missing import Completeness, count_if, find_complete
from sfx_duck.sample.columns.roles import Roles, check_row_id, read_roles
from sfx_duck.sample.columns.selection import Selection
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sample.columns.weights import WeightScale, check_weights
from sfx_duck.sample.implicates import check_alike, each_implicate, first_implicate, stacked
from sfx_duck.sample.populations import read_populations
from sfx_duck.sample.resampling.psus import Resampling
from sfx_duck.sample.staging import SamplePlan
from sfx_duck.sample.variables import variable_columns
from sfx_duck.sqltext import balanced

# Says what refit="auto" means. Its arguments are the numbers of rows, design columns and draws,
# and the share of all weight that the heaviest row has.
ChooseRefit = Callable[[int, int, int, float], str]


def plan_sample(
    formula: str,
    engine: Engine,
    options: FitOptions,
    choose_refit: ChooseRefit,
    variables: Any = None,
) -> tuple[SamplePlan, Notes]:
    """The plan, and notes for the reader. Under imputations it selects the first implicate.

    `variables` is that option of the analysis to come, if it is known already.
    """
    implicate_engine = first_implicate(engine, options.imputations)
    roles = read_roles(formula, implicate_engine, options)
    engine.make_repeatable(keyed=roles.row_id is not None)
    if roles.row_id is not None:
        engine.identify_rows_by(roles.row_id.name)
    if variables is not None:
        # Copied along with the model's columns, they cannot change in between.
        Selection(implicate_engine, (*roles.used, *variable_columns(roles, variables))).require()
    selection, completeness = _select_complete_rows(implicate_engine, roles)
    row_count = completeness.used

    weight_scale = _check_weights_of_implicates(selection, roles)
    dummy_notes = check_dummies(roles, selection, options.method, row_count)
    design = read_design(roles, stacked(selection), options, completeness)
    notes = [*roles.notes, *completeness.notes, *weight_scale.notes, *dummy_notes, *design.notes]

    draw_count = len(roles.replicates) if roles.replicates else options.draws
    tau_count = len(options.taus) if options.taus else 1
    column_count = len(design.layout.names)
    _check_stored_size(draw_count * tau_count * column_count, "draws, taus and design columns")

    refit = options.refit
    if _needs_linear_refit(selection, roles, options):
        refit = "linear"
        notes.append(Note("Some replicate weights are negative, so refit='linear' was used."))
    elif refit == "auto":
        refit = choose_refit(row_count, column_count, draw_count, weight_scale.heaviest_share)

    staged = StagedColumnsBuilder(design.staged)
    fixed_effects, fixed_effect_notes = read_fixed_effects(
        roles, stacked(selection), staged, column_count, row_count
    )
    notes += fixed_effect_notes
    populations = read_populations(stacked(selection), roles.subgroups, roles.by, staged)
    replicates = tuple(
        staged.add(weight_scale.scaled(column), f"The replicate weight {column.name!r}")
        for column in roles.replicates
    )

    resampling = None
    if not replicates:
        weights_with_zeros = roles.weights if weight_scale.zero_rows else None
        resampling = Resampling(
            selection, roles.cluster, roles.strata, row_count, refit, options, weights_with_zeros
        )
        _check_stored_size(resampling.psus * draw_count, "draws and resampling units")
        notes += resampling.notes

    plan = SamplePlan(
        engine=engine,
        roles=roles,
        selection=selection,
        completeness=completeness,
        treatment=design.treatment,
        layout=design.layout,
        levels=design.levels,
        outcome_label=design.outcome_label,
        staged=staged.finished(),
        populations=tuple(populations),
        weight=weight_scale.scaled(roles.weights) if roles.weights else None,
        replicates=replicates,
        resampling=resampling,
        refit=refit,
        taus=options.taus,
        fixed_effects=fixed_effects,
    )
    return plan, tuple(notes)


def _select_complete_rows(engine: Engine, roles: Roles) -> tuple[Selection, Completeness]:
    """The rows without missing values, once it is clear that each row's key identifies it."""
    all_rows = Selection(engine, roles.used)
    check_alike(all_rows, roles.needed, roles.key)
    completeness = find_complete(all_rows, roles.needed)
    selection = Selection(engine, roles.used, completeness.condition)
    if roles.row_id is not None:
        check_row_id(selection, roles.row_id)
    return selection, completeness


def _check_weights_of_implicates(selection: Selection, roles: Roles) -> WeightScale:
    """Check the weights in every implicate. The first implicate's scale serves all of them."""
    scales = [check_weights(implicate, roles.weights) for implicate in each_implicate(selection)]
    return scales[0]


def _needs_linear_refit(selection: Selection, roles: Roles, options: FitOptions) -> bool:
    """Whether negative replicate weights rule out the exact fits of a quantile regression."""
    if not options.taus or not roles.replicates or options.refit == "linear":
        return False
    any_negative = balanced("OR", [f"{column.number} < 0" for column in roles.replicates])
    (negative_rows,) = selection.aggregate([count_if(any_negative)])
    if negative_rows and options.refit == "exact":
        raise OptionError(
            "Quantile regression has no exact fit under negative replicate weights. "
            "Use refit='linear'."
        )
    return negative_rows > 0


def _check_stored_size(value_count: int, factors: str) -> None:
    """Refuse an array with too many values. `factors` names the sizes that were multiplied."""
    if value_count > limits.STORED_DRAW_VALUES:
        raise OptionError(
            f"The product of {factors} is {value_count:,}; "
            f"the limit is {limits.STORED_DRAW_VALUES:,}. Use fewer draws."
        )
