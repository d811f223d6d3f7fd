"""`controls="flexible"`: add the flexible terms to the model's design, after its own columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import level_name
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import OptionError, counted
from sfx_duck.formula.layout import Layout, Multiplicand, Product
from sfx_duck.models.absorption import absorb_fixed_effects
from sfx_duck.models.flexible.dose import find_dose
from sfx_duck.models.flexible.selection import baseline_of, choose_terms, most_terms
from sfx_duck.models.flexible.terms import Spline, Term, TermValues
from sfx_duck.notes import Note
from sfx_duck.sample.adoption import StagedPanel, staged_panel
from sfx_duck.sample.columns.staged import StagedColumnsBuilder
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.staging import SamplePlan

_EVENTS_PER_TERM = 10  # of the rarer value of a yes-or-no outcome
_FEWEST_NONZERO_ROWS = 20  # a product of rare indicators would fit its few rows perfectly
_EXAMINED_VALUES = 8_000_000
# A term is new if the earlier columns leave this share of its sum of squares.
_NEW_SHARE = 1e-9


def with_flexible_controls(plan: SamplePlan) -> tuple[SamplePlan, Note]:
    """The plan with the flexible terms in its design. Choosing them takes a read of the rows."""
    sample = Sample.read(plan)
    panel, room = staged_panel(sample), _room(sample)
    baseline, chosen = _wanted_terms(sample, panel, room)
    if len(chosen) > room:
        baseline, chosen = _wanted_terms(sample, panel, room // plan.treatment.comparison_count)
    terms = _new_terms(sample, _weighted_pilot(sample), [*baseline, *chosen])

    staged = StagedColumnsBuilder(plan.staged)
    names = [_name(plan, panel, term) for term in terms]
    products = []
    for term, name in zip(terms, names, strict=True):
        if isinstance(term, Spline):
            term = ((staged.add(term.sql(plan.staged.sql[term.column]), name), None),)
        products.append(Product(parts=term))
    layout = _extended(plan.layout, names, products)
    note = Note(
        f"controls='flexible' added {counted(len(terms), 'term')} to the baseline: splines and "
        "products of the other columns. The table coefficients lists them."
    )
    return replace(plan, staged=staged.finished(), layout=layout), note


def _wanted_terms(
    sample: Sample, panel: StagedPanel | None, most: int
) -> tuple[list[Term], list[Term]]:
    """The baseline's terms, and up to `most` further ones for each comparison of `var`.

    Comparisons share one model, so it gets the terms that any of them would choose.
    """
    baselines: list[Term] = []
    chosen: list[Term] = []
    for compared in sample.by_comparison():
        dose = find_dose(compared)
        if dose is None:
            raise OptionError(
                f"controls='flexible' needs {sample.var!r} as a term by itself. Add it to the "
                "formula."
            )
        pilot = _weighted_pilot(compared)
        baseline = baseline_of(pilot, dose)
        baselines += baseline
        chosen += choose_terms(pilot, TermValues.on(pilot), baseline, dose.part, panel, most).terms
    return list(dict.fromkeys(baselines)), list(dict.fromkeys(chosen))


def _weighted_pilot(sample: Sample) -> Batch:
    pilot = sample.pilot().single_batch
    assert pilot is not None
    return pilot.take(pilot.weight > 0)


def _room(sample: Sample) -> int:
    totals = sample.totals
    most = most_terms(totals.weighted_rows)
    if totals.not_binary:
        return most
    share = totals.outcome / totals.weight
    return min(most, int(min(share, 1 - share) * totals.weighted_rows / _EVENTS_PER_TERM))


def _extended(layout: Layout, names: Sequence[str], products: Sequence[Product]) -> Layout:
    return replace(
        layout,
        names=(*layout.names, *names),
        observed=(*layout.observed, *products),
        base=(*layout.base, *products),
        flexible_columns=len(products),
    )


def _new_terms(sample: Sample, pilot: Batch, terms: Sequence[Term]) -> list[Term]:
    """Those that the design, the fixed effects and the earlier terms do not span."""
    # The model takes products as they are, so they are judged so too.
    raw = TermValues.unscaled(pilot)
    rows = _EXAMINED_VALUES // (len(terms) + len(sample.layout.names))
    some_rows = pilot.take(slice(None, None, 1 + pilot.size // rows))
    if sample.fixed_effects:
        columns = _net_of_fixed_effects(sample, raw, terms, len(pilot.weight) // some_rows.size)
    else:
        columns = np.vstack([some_rows.x, raw.matrix(some_rows, terms)])
    is_common = np.count_nonzero(raw.matrix(some_rows, terms), axis=1) >= _FEWEST_NONZERO_ROWS
    columns[len(sample.layout.names) :][~is_common] = 0
    is_new = _is_new(columns)[len(sample.layout.names) :]
    return [term for term, keep in zip(terms, is_new, strict=True) if keep]


def _net_of_fixed_effects(
    sample: Sample, values: TermValues, terms: Sequence[Term], stride: int
) -> Array:
    """(design columns + terms, rows): their residuals in every so many rows of the pilot."""
    names = [f"flexible{position}" for position in range(len(terms))]
    layout = _extended(sample.layout, names, [Product(parts=((name, None),)) for name in names])

    def with_terms(batch: Batch) -> Batch:
        added = dict(zip(names, values.matrix(batch, terms), strict=True))
        return Batch(batch.columns | added, layout)

    within = absorb_fixed_effects(sample.transformed(with_terms, layout)).sample
    pilot = within.pilot().single_batch
    assert pilot is not None
    return pilot.take(np.flatnonzero(pilot.weight > 0)[::stride]).x


def _is_new(columns: Array) -> Array:
    """For each of (columns, rows), whether earlier ones leave some of it, by Cholesky's method."""
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    scaled = columns / np.where(lengths > 0, lengths, 1)
    gram = scaled @ scaled.T
    is_new = np.zeros(len(gram), bool)
    for column in range(len(gram)):
        if gram[column, column] > _NEW_SHARE:
            is_new[column] = True
            gram -= np.outer(gram[column], gram[column] / gram[column, column])
    return is_new


def _name(plan: SamplePlan, panel: StagedPanel | None, term: Term) -> str:
    if isinstance(term, Spline):
        return f"spline({plan.staged.labels[term.column]})[{term.position + 1}]"
    return ":".join(_part_name(plan, panel, part) for part in term)


def _part_name(plan: SamplePlan, panel: StagedPanel | None, part: Multiplicand) -> str:
    name, level = part
    if level is None:
        return plan.staged.labels[name]
    if name in plan.staged.factors:
        _, levels = plan.staged.factors[name]
        return f"{plan.staged.labels[name]}[{level_name(levels[level])}]"
    assert panel is not None  # an absorbed period is staged as ids, and not as levels
    index = level if panel.period.ids is None else panel.period.ids.searchsorted(level)
    return f"{panel.period.name}[level {index + 1}]"
