"""Warn that unit and period effects mislead where units adopt the treatment at different times.

Such a model uses units that are treated already as controls for those that adopt later. If the
effect changes with time, its estimate is no average of the true effects, and may have the other
sign (Goodman-Bacon, 2021). An effect for each cohort in each period leaves only untreated rows as
controls (Wooldridge, 2021), so the warning gives that formula.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from sfx_duck.columns import Column
from sfx_duck.engine.batch import Batch
from sfx_duck.formula.syntax import spelled, with_term
from sfx_duck.sample.adoption import Adoption, staggered_adoption
from sfx_duck.sample.columns.inputs import Input
from sfx_duck.sample.columns.panel import Panel
from sfx_duck.sample.columns.readable import readable_name, readable_value
from sfx_duck.sample.sample import Sample

# The effect may follow the time since adoption if its terms explain this share of that time.
_FOLLOWED_SHARE = 0.95


def check(sample: Sample, inputs: Mapping[str, Input], pilot: Batch) -> Iterator[str]:
    """Yield a warning if adoption is staggered, and the formula does not allow for it."""
    panel = sample.roles.panel
    adoption = staggered_adoption(sample)
    if panel is None or adoption is None or _effect_follows_time(adoption, pilot):
        return
    cohort = _unused_name(sample)
    has_always_treated = bool((adoption.is_treated & (adoption.last_untreated < 0)).any())
    conditions = [_is_treated_sql(sample)]
    if has_always_treated:
        conditions.append(f"{cohort} <> 'always'")
    if adoption.last_untreated.max() < adoption.panel.period_count - 1:
        conditions.append(_has_controls_sql(sample, panel.period))

    term = f"{_indicator(sample, inputs[sample.var])}:C({cohort}):C({spelled(panel.period.name)})"
    yield (
        f"Adoption is staggered: the units of {panel.unit_name!r} take up {sample.var!r} in "
        "different periods, so early ones serve as controls for late ones. If the effect changes "
        "over time, the estimates are biased, and may have the wrong sign. Give each cohort its "
        f"own effect in each period: add the column [{_cohort_sql(sample, panel)} AS {cohort}], "
        f"and fit [{with_term(sample.roles.formula.text, term)}] with the subgroup "
        f"[{' AND '.join(conditions)}]."
    )


def _effect_follows_time(adoption: Adoption, pilot: Batch) -> bool:
    """Whether, among treated rows, the terms of the effect all but span the time since adoption."""
    since = adoption.periods_since(pilot)
    treated = pilot.take(since >= 0)
    if not treated.size:
        return False
    since = since[since >= 0] - since[since >= 0].mean()
    terms = treated.change - treated.change.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(terms, axis=1)
    terms = terms[lengths > 0] / lengths[lengths > 0, None]
    moments = terms @ since
    explained = moments @ np.linalg.pinv(terms @ terms.T, 1e-10, hermitian=True) @ moments
    return bool(explained > _FOLLOWED_SHARE * (since @ since))


def _unused_name(sample: Sample) -> str:
    taken = {name.lower() for name in sample.roles.resolver.source_names}
    numbered = (f"cohort{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain(["cohort"], numbered) if name not in taken)


def _is_treated_sql(sample: Sample) -> str:
    var = sample.roles.var
    assert sample.treatment.compare is not None
    column = (
        f"({var.written})" if var.written and var.written != var.name else readable_name(var.name)
    )
    return f"{column} = {readable_value(sample.treatment.compare[1])}"


def _indicator(sample: Sample, var: Input) -> str:
    """A factor of a formula that is the number 1 in treated rows, and 0 in the others."""
    name, compare = spelled(sample.var), sample.treatment.compare
    assert compare is not None
    if var.levels is None and compare == (0, 1):
        return name
    return f"as.numeric({name} == {readable_value(compare[1])})"


def _cohort_sql(sample: Sample, panel: Panel) -> str:
    """SQL for a unit's first treated period as text, or 'never', or 'always'."""
    is_treated = _is_treated_sql(sample)
    over = f"OVER (PARTITION BY {', '.join(readable_name(column.name) for column in panel.unit)})"
    first = f"min(CASE WHEN {is_treated} THEN {readable_name(panel.period.name)} END) {over}"
    return (
        f"CASE WHEN bool_and({is_treated}) {over} THEN 'always' "
        f"ELSE coalesce(CAST({first} AS VARCHAR), 'never') END"
    )


def _has_controls_sql(sample: Sample, period: Column) -> str:
    """SQL that is true up to the last period in which some unit is untreated."""
    assert sample.treatment.compare is not None
    is_untreated = f"{sample.roles.var.sql} = {readable_value(sample.treatment.compare[0])}"
    (last,) = sample.selection.aggregate([f"max(CASE WHEN {is_untreated} THEN {period.sql} END)"])
    return f"{readable_name(period.name)} <= {readable_value(last)}"
