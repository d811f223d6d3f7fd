"""Each row's chance of having `var` at its high value, and the rows for which that is extreme."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import WEIGHT, Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.errors import DataError, ModelError, OptionError, counted
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.formula.syntax import Name, label
from sfx_duck.models.basis import find_basis
from sfx_duck.models.mean.families import Logit
from sfx_duck.models.mean.fitting import MeanModel, fit_mean
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.options.kinds import is_number
from sfx_duck.sample.columns.design import read_design
from sfx_duck.sample.columns.roles import read_roles
from sfx_duck.sample.columns.staged import ColumnList
from sfx_duck.sample.implicates import stacked
from sfx_duck.sample.sample import Sample

# As ratios to the odds of the whole sample. Where half are treated, trimming is at 2% and 98%.
_TRIMMED_ODDS, _POOR_ODDS = 49, 9
_FORMULA = re.compile(r"\s*(?:`[^`]+`|[\w.]+)?\s*~\s*([^'\s].*)", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Assignment:
    """Who has which value of `var`, and how likely that was. It may be sent to another machine."""

    staged: str
    values: tuple[float, ...]  # of that column, at the low and the high value
    given: float | str | None = None  # a number, or a staged column
    layout: Layout | None = None  # of a logit, with these coefficients
    beta: Array | None = None
    odds: float = 1.0

    def is_high(self, batch: Batch) -> Array:
        return batch.columns[self.staged] == self.values[1]

    def is_compared(self, batch: Batch) -> Array:
        return np.isin(batch.columns[self.staged], self.values)

    def chance(self, batch: Batch) -> Array:
        if self.layout is not None:
            return special.expit(self.beta @ Batch(batch.columns, self.layout).x)
        if isinstance(self.given, str):
            return batch.columns[self.given]
        return np.full(batch.size, self.given)

    def extremeness(self, batch: Batch) -> Array:
        """How many times higher or lower a row's odds are than the sample's."""
        if isinstance(self.given, float):
            return np.ones(batch.size)
        return np.exp(np.abs(special.logit(batch.cached(self.chance)) - np.log(self.odds)))

    def counts(self, batch: Batch) -> Array:
        return self.is_compared(batch) & (self.extremeness(batch) <= _TRIMMED_ODDS)


def read_assignment(
    sample: Sample, options: FitOptions, propensity: Any
) -> tuple[Sample, Assignment, str]:
    """With the sample that holds its columns, and its definition for the table `runs`."""
    var, compare, staged = (
        sample.treatment.column,
        sample.treatment.compare,
        ColumnList(sample.staged),
    )
    assert compare is not None
    if levels := sample.levels.get(var.name):
        own = Assignment(staged.add_codes(var, levels, var.name), tuple(map(levels.index, compare)))
    elif var.is_number or var.type == "BOOLEAN":
        own = Assignment(staged.add(var.number, var.name), tuple(map(float, compare)))
    else:
        cases = (
            f"WHEN {var.sql} = {var.set_to(value).sql} THEN {at}"
            for at, value in enumerate(compare)
        )
        own = Assignment(
            staged.add(f"CAST(CASE {' '.join(cases)} ELSE 2 END AS DOUBLE)", var.name), (0, 1)
        )
    columns, layout, definition = [], sample.layout, "a logit on the model's other columns"
    if is_number(propensity):
        own, definition = replace(own, given=float(propensity)), f"{propensity:g}"
    elif isinstance(propensity, str) and (terms := _FORMULA.fullmatch(propensity)):
        outcome, definition = label(sample.roles.formula.outcome), propensity
        text = f"{outcome} ~ {label(Name(var.name))} + {terms[1]}"
        roles = read_roles(text, sample.selection.engine, options)
        columns = list(roles.columns.values())
        selection = stacked(sample.selection.including(columns))
        design = read_design(roles, selection, options, sample.completeness)
        names = {
            n: staged.add(sql, design.staged.labels[n]) for n, sql in design.staged.sql.items()
        }
        base = [tuple((names[name], level) for name, level in p.parts) for p in design.layout.base]
        layout = replace(layout, base=tuple(Product(parts=parts) for parts in base), change=())
    elif propensity is not None:
        columns = [sample.roles.resolver.expression(propensity, "propensity")]
        own = replace(own, given=staged.add(columns[0].number, "The propensity"))
        definition = columns[0].definition
    if own.given is None:
        own = replace(own, layout=_without_var(layout))
    return sample.widened(columns, staged.finished()), own, definition


def _without_var(layout: Layout) -> Layout:
    """The design with `var` at its low value, and all that its effect depends on."""
    products = [Product(), *layout.base, *(own for terms in layout.change for own in terms)]
    observed = tuple(dict.fromkeys(Product(parts=own.parts) for own in products))
    names = tuple(f"column {at}" for at in range(len(observed)))
    return replace(layout, names=names, outcome="is_high", offset=None, observed=observed)


def fit_assignment(sample: Sample, own: Assignment) -> tuple[Assignment, int, Notes]:
    """With the number of rows trimmed. The logit uses all rows, but never sees the outcome."""
    var = sample.var

    def weights(batch: Batch) -> tuple[Array, Maximum]:
        high = own.is_high(batch)
        sums = batch.weight @ np.column_stack([own.is_compared(batch) & ~high, high])
        chance = own.chance(batch) if own.layout is None else np.zeros(0)
        return sums, Maximum(np.array([np.max(-chance, initial=0), np.max(chance, initial=0)]))

    (low, high), ends = sample.rows.sum(weights)
    if not (low and high):
        raise DataError(
            f"The held-out check compares rows that have each of the two values of {var!r}, but "
            "one of them never occurs. Give compare two values that do."
        )
    if ends.values[0] > 0 or ends.values[1] > 1:
        raise OptionError(
            f"propensity must lie from 0 to 1, but runs from {-ends.values[0]:g} to "
            f"{ends.values[1]:g}. Give the chance that {var!r} has its high value."
        )
    fitted = replace(own, odds=high / low, beta=_logit(sample, own, low, high))

    def tally(batch: Batch) -> Array:
        compared, ratio = fitted.is_compared(batch), fitted.extremeness(batch)
        kinds = [~compared, compared & (ratio > _TRIMMED_ODDS), compared & (ratio > _POOR_ODDS)]
        return np.array(kinds) @ (batch.count * (batch.weight > 0))

    others, trimmed, poor = map(int, sample.rows.sum(tally))
    rows, notes = sample.totals.counting - others, []
    if trimmed == rows:
        raise _no_overlap(var)
    if others:
        notes.append(Note(f"The check leaves out {counted(others, 'row')} with another {var!r}."))
    if trimmed:
        notes.append(Note(f"The check trims {counted(trimmed, 'row')} of extreme propensity."))
    if trimmed > 0.02 * rows or poor > 0.15 * rows:
        notes.append(
            warning(
                f"Overlap is poor: in {poor / rows:.0%} of rows, one value of {var!r} is far "
                "likelier than in the sample as a whole. The check is noisy there, and is silent "
                "on trimmed rows. Use a subgroup in which both values occur."
            )
        )
    return fitted, trimmed, tuple(notes)


def _logit(sample: Sample, own: Assignment, low: float, high: float) -> Array | None:
    if (layout := own.layout) is None:
        return None

    def as_outcome(batch: Batch) -> Batch:
        more = {
            layout.outcome: 1.0 * own.is_high(batch),
            WEIGHT: batch.weight * own.is_compared(batch),
        }
        return Batch(batch.columns | more, layout)

    totals = sample.totals._replace(outcome=high, weight=low + high)
    rows = replace(sample.transformed(as_outcome, layout), totals=totals)
    model = MeanModel(Logit(), find_basis(rows))
    try:
        return model.basis.beta(fit_mean(rows, model, finish=False).gamma)
    except ModelError:
        raise _no_overlap(sample.var) from None


def _no_overlap(var: str) -> DataError:
    return DataError(
        f"The other columns all but decide {var!r}, so no held-out rows can be compared. If it was "
        "randomised, give its chance as propensity; otherwise give a formula with fewer columns."
    )
