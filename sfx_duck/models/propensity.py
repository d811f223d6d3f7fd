"""The propensity: each row's chance of having `var` at its high value.

The held-out check and `segments` divide by it, and trim the rows for which it is extreme. The
option `propensity` gives it as a number, as an expression, or as a formula for a logit. By default
it is a logit on the model's other columns. `read_assignment` stages the columns that it needs, and
`fit_assignment` then estimates it, or checks a given one against the data.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.engine.batch import WEIGHT, Batch, CachedAcrossPasses
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import DataError, ModelError, OptionError, counted
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.formula.syntax import Name, label
from sfx_duck.models.basis import find_basis
from sfx_duck.models.mean.families import Logit
from sfx_duck.models.mean.fitting import fit_mean
from sfx_duck.models.mean.objective import MeanObjective
from sfx_duck.models.stated_propensity import Assigned, check_stated_propensity
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.options.kinds import is_number
from sfx_duck.sample.columns.design import read_design
from sfx_duck.sample.columns.roles import read_roles
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sample.implicates import stacked
from sfx_duck.sample.sample import Sample

# A row's odds as a ratio to the whole sample's, either way. Where half are treated, these are
# propensities beyond 2% and 98%, and beyond 10% and 90%.
_TRIMMED_ODDS_RATIO = 49
_POOR_ODDS_RATIO = 9
# Warn of poor overlap if more than these shares of the rows are beyond those ratios.
_TOLERATED_TRIMMED_SHARE = 0.02
_TOLERATED_POOR_SHARE = 0.15

# "~ terms", with or without a name before the tilde. In SQL, `name ~ 'text'` is a pattern match.
_FORMULA = re.compile(r"\s*(?:`[^`]+`|[\w.]+)?\s*~\s*(?P<terms>[^'\s].*)", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Assignment(CachedAcrossPasses):
    """Who has which value of `var`, and how likely that was. It may be sent to another machine."""

    var_column: str  # the staged column that holds `var`
    compared_values: tuple[float, ...]  # that column's values at the low and at the high value
    # The propensity is either given, as a number or the name of a staged column, or is a logit.
    given: float | str | None = None
    logit_layout: Layout | None = None
    logit_beta: Array | None = None
    sample_odds: float = 1.0  # the weight at the high value over that at the low value

    def __call__(self, batch: Batch) -> Array:
        """`chance`. Use it as `batch.cached(assignment)`."""
        return self.chance(batch)

    def is_high(self, batch: Batch) -> Array:
        return batch.columns[self.var_column] == self.compared_values[1]

    def is_compared(self, batch: Batch) -> Array:
        """Whether each row has one of the two compared values, and not a third."""
        return (batch.columns[self.var_column] == self.compared_values[0]) | self.is_high(batch)

    def chance(self, batch: Batch) -> Array:
        """Each row's propensity."""
        if self.logit_layout is not None:
            return special.expit(self.logit_beta @ Batch(batch.columns, self.logit_layout).x)
        if isinstance(self.given, str):
            return batch.columns[self.given]
        return np.full(batch.size, self.given)

    def assigned_in(self, batch: Batch) -> Assigned:
        """The compared rows, with their values and their propensities."""
        compared = batch.take(self.is_compared(batch) & (batch.weight > 0))
        return Assigned(compared, self.is_high(compared), self.chance(compared))

    def is_beyond(self, batch: Batch, odds_ratio: float) -> Array:
        """Whether each row's odds are over so many times higher or lower than the sample's."""
        if isinstance(self.given, float):
            return np.zeros(batch.size, bool)
        odds = self.sample_odds * np.array([1 / odds_ratio, odds_ratio])
        lowest, highest = odds / (1 + odds)
        chance = batch.cached(self)
        return (chance < lowest) | (chance > highest)

    def takes_part(self, batch: Batch) -> Array:
        """Whether each row takes part: it is compared, and is not trimmed."""
        return self.is_compared(batch) & ~self.is_beyond(batch, _TRIMMED_ODDS_RATIO)


def read_assignment(
    sample: Sample, options: FitOptions, propensity: Any
) -> tuple[Sample, Assignment, str]:
    """Interpret the option `propensity`.

    Returns the sample with the columns that it needs, the assignment before it is fitted, and the
    propensity's definition for the table `runs`.
    """
    staged = StagedColumnsBuilder(sample.staged)
    assignment = _stage_var(sample, staged)
    formula = _FORMULA.fullmatch(propensity) if isinstance(propensity, str) else None
    columns: list[Column] = []
    if propensity is None:
        assignment = replace(assignment, logit_layout=_logit_layout(sample.layout))
        definition = "a logit on the model's other columns"
    elif is_number(propensity):
        assignment = replace(assignment, given=float(propensity))
        definition = f"{propensity:g}"
    elif formula is not None:
        columns, layout = _stage_formula(sample, options, formula["terms"], staged)
        assignment = replace(assignment, logit_layout=_logit_layout(layout))
        definition = propensity
    else:
        column = sample.roles.resolver.expression(propensity, "propensity")
        columns = [column]
        assignment = replace(assignment, given=staged.add(column.number, "The propensity"))
        definition = column.definition
    return sample.widened(columns, staged.finished()), assignment, definition


def _stage_var(sample: Sample, staged: StagedColumnsBuilder) -> Assignment:
    """Add `var` to the staged columns as a number, whatever its type."""
    var, compare = sample.treatment.column, sample.treatment.compare
    assert compare is not None
    levels = sample.levels.get(var.name)
    if levels:
        codes = tuple(map(levels.index, compare))
        return Assignment(staged.add_codes(var, levels, var.name), codes)
    if var.is_number or var.type == "BOOLEAN":
        return Assignment(staged.add(var.number, var.name), tuple(map(float, compare)))
    cases = []
    for code, value in enumerate(compare):
        cases.append(f"WHEN {var.sql} = {var.set_to(value).sql} THEN {code}")
    code_sql = f"CAST(CASE {' '.join(cases)} ELSE 2 END AS DOUBLE)"
    return Assignment(staged.add(code_sql, var.name), (0, 1))


def _stage_formula(
    sample: Sample, options: FitOptions, terms: str, staged: StagedColumnsBuilder
) -> tuple[list[Column], Layout]:
    """Stage the terms of a propensity formula. Returns their source columns, and their layout."""
    # Reading a design takes a whole model, with an outcome and with `var`.
    outcome = label(sample.roles.formula.outcome)
    var = label(Name(sample.treatment.column.name))
    roles = read_roles(f"{outcome} ~ {var} + {terms}", sample.selection.engine, options)
    columns = list(roles.columns.values())
    selection = stacked(sample.selection.including(columns))
    design = read_design(roles, selection, options, sample.completeness)

    # That design named its staged columns afresh. Give them their names among the sample's.
    new_names = {}
    for name, sql in design.staged.sql.items():
        new_names[name] = staged.add(sql, design.staged.labels[name])
    base = []
    for product in design.layout.base:
        base.append(Product(parts=tuple((new_names[name], level) for name, level in product.parts)))
    return columns, replace(sample.layout, base=tuple(base), change=())


def _logit_layout(layout: Layout) -> Layout:
    """An intercept, the design with `var` at its low value, and all that its effect depends on."""
    products = [Product(), *layout.base]
    for column_change in layout.change:
        products.extend(column_change)
    without_constants = [Product(parts=product.parts) for product in products]
    observed = tuple(dict.fromkeys(without_constants))
    names = tuple(f"column {position}" for position in range(len(observed)))
    return replace(
        layout,
        names=names,
        outcome="is_high",
        offset=None,
        observed=observed,
        base=observed,
        changed=(),  # `var` is the outcome here, so no column moves with it
        change=(),
    )


def fit_assignment(
    sample: Sample, assignment: Assignment, subject: str
) -> tuple[Assignment, int, Notes]:
    """Estimate the propensity. Returns the fitted assignment, the rows trimmed, and notes.

    The logit uses all rows and not a half, but it never sees the outcome. `subject` opens
    the sentences about what uses the propensity, as "The check" does.
    """
    low_weight, high_weight = _weigh_compared_values(sample, assignment, subject)
    fitted = replace(
        assignment,
        sample_odds=high_weight / low_weight,
        logit_beta=_fit_logit(sample, assignment, low_weight, high_weight),
    )
    trimmed_rows, notes = _check_overlap(sample, fitted, subject)
    if fitted.given is not None:
        notes += check_stated_propensity(sample, fitted.assigned_in)
    return fitted, trimmed_rows, notes


def _weigh_compared_values(
    sample: Sample, assignment: Assignment, subject: str
) -> tuple[float, float]:
    """The total weight at the low and the high value. The same pass checks a given propensity."""

    def weights_and_range(batch: Batch) -> tuple[Array, Maximum]:
        is_high = assignment.is_high(batch)
        is_low = assignment.is_compared(batch) & ~is_high
        weights = np.array([batch.weight @ is_low, batch.weight @ is_high])
        given = assignment.chance(batch) if assignment.logit_layout is None else np.zeros(0)
        return weights, Maximum(np.max([-given, given], axis=1, initial=-np.inf))

    (low_weight, high_weight), extremes = sample.rows.sum(weights_and_range)
    if low_weight == 0 or high_weight == 0:
        raise DataError(
            f"{subject} compares rows that have each of the two values of "
            f"{sample.var!r}, but one of them never occurs. Give compare two values that do."
        )
    lowest, highest = -extremes.values[0], extremes.values[1]
    if lowest < 0 or highest > 1:
        raise OptionError(
            f"propensity must lie from 0 to 1, but runs from {lowest:g} to {highest:g}. "
            f"Give the chance that {sample.var!r} has its high value."
        )
    return low_weight, high_weight


def _fit_logit(
    sample: Sample, assignment: Assignment, low_weight: float, high_weight: float
) -> Array | None:
    """The coefficients of a logit of `is_high` on the compared rows, unless the chance is given."""
    layout = assignment.logit_layout
    if layout is None:
        return None

    def with_var_as_outcome(batch: Batch) -> Batch:
        replacements = {
            layout.outcome: assignment.is_high(batch).astype(float),
            WEIGHT: np.where(assignment.is_compared(batch), batch.weight, 0.0),
        }
        return Batch(batch.columns | replacements, layout)

    totals = sample.totals._replace(outcome=high_weight, weight=low_weight + high_weight)
    logit_sample = replace(sample.transformed(with_var_as_outcome, layout), totals=totals)
    basis = find_basis(logit_sample)
    try:
        fit = fit_mean(logit_sample, MeanObjective(Logit(), basis), take_last_step=False)
    except ModelError:
        raise _no_overlap_error(sample.var) from None
    return basis.beta(fit.gamma)


def _check_overlap(sample: Sample, assignment: Assignment, subject: str) -> tuple[int, Notes]:
    """The number of rows trimmed, and notes on the rows that are lost or weigh heavily."""

    def count_rows(batch: Batch) -> Array:
        is_compared = assignment.is_compared(batch)
        is_trimmed = is_compared & assignment.is_beyond(batch, _TRIMMED_ODDS_RATIO)
        is_poor = is_compared & assignment.is_beyond(batch, _POOR_ODDS_RATIO)
        counts = np.where(batch.weight > 0, batch.count, 0)
        return np.array([counts[rows].sum() for rows in (~is_compared, is_trimmed, is_poor)])

    var = sample.var
    left_out, trimmed, poor = map(int, sample.rows.sum(count_rows))
    compared = sample.totals.weighted_rows - left_out
    if trimmed == compared:
        raise _no_overlap_error(var)
    notes = []
    if left_out:
        notes.append(Note(f"{subject} leaves out {counted(left_out, 'row')} with another {var!r}."))
    if trimmed:
        notes.append(Note(f"{subject} trims {counted(trimmed, 'row')} of extreme propensity."))
    if trimmed > _TOLERATED_TRIMMED_SHARE * compared or poor > _TOLERATED_POOR_SHARE * compared:
        notes.append(
            warning(
                f"Overlap is poor: in {poor / compared:.0%} of rows, one value of {var!r} is far "
                f"likelier than in the sample as a whole. {subject} is noisy there, and is silent "
                "on trimmed rows. Use a subgroup in which both values occur."
            )
        )
    return trimmed, tuple(notes)


def _no_overlap_error(var: str) -> DataError:
    return DataError(
        f"The other columns all but decide {var!r}, so no like rows can be compared. If it was "
        "randomised, give its chance as propensity; otherwise give a formula with fewer columns."
    )
