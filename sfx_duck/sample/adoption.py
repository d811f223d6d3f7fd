"""A panel in the staged rows: each row's unit and period, and when each unit adopts the treatment.

A unit *adopts* in the first period in which a binary `var` is high. Adoption is *staggered* if
units stay treated from then on, and some adopt while others are still waiting to.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.columns import Column
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Rows
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.columns.fixed_effects import FixedEffect
from sfx_duck.sample.columns.inputs import staged_inputs
from sfx_duck.sample.columns.panel import combination_name
from sfx_duck.sample.sample import Sample

# Up to this share of the treated units may be untreated again later, as when a law is repealed.
_MOST_REVERSALS = 0.1


@dataclass(frozen=True, eq=False)
class StagedPanel:
    """Where a batch holds the panel's unit and period. It may be sent to another machine."""

    unit: FixedEffect
    period: FixedEffect  # the period's own factor, or else one such as region^year that holds it
    order: Array  # (period.size,): each level's period, counted from 0 in the order of time

    @property
    def period_count(self) -> int:
        return int(self.order.max()) + 1

    def periods(self, batch: Batch) -> Array:
        """Each row's period, (rows,), counted from 0 in the order of time."""
        return self.order[batch.cached(self.period)]


@dataclass(frozen=True, eq=False)
class Adoption:
    """When the units of a staggered panel adopt. It may be sent to another machine."""

    panel: StagedPanel
    # (unit.size,): each unit's first treated period, or `period_count` if it is never treated.
    first_treated: Array
    last_untreated: Array  # (unit.size,): -1 if the unit is treated in all its rows

    @property
    def is_treated(self) -> Array:
        """(unit.size,): whether the unit is treated in any period."""
        return self.first_treated < self.panel.period_count

    def cohorts(self, batch: Batch) -> Array:
        """The `first_treated` of each row's unit, (rows,)."""
        return self.first_treated[batch.cached(self.panel.unit)]

    def periods_since(self, batch: Batch) -> Array:
        """(rows,): 0 in the period of adoption. It is negative before, and if never treated."""
        return self.panel.periods(batch) - self.cohorts(batch)


def staged_panel(sample: Sample) -> StagedPanel | None:
    """None without a panel, or if its unit is a combination that enters as dummies. One query."""
    panel = sample.roles.panel
    if panel is None:
        return None
    unit = _staged_factor(sample, panel.unit)
    period = _staged_factor(sample, [panel.period]) or _combination_with(sample, panel.period)
    if unit is None or period is None:
        return None
    return StagedPanel(unit, period, _order_in_time(sample, period, panel.period))


def _staged_factor(sample: Sample, columns: Sequence[Column]) -> FixedEffect | None:
    """The absorbed fixed effect of these columns, or the level codes of their dummies."""
    name = combination_name(columns)
    for fixed_effect in sample.fixed_effects:
        if fixed_effect.name == name:
            return fixed_effect
    for staged_name, (column, levels) in sample.staged.factors.items():
        if [column] == list(columns):
            return FixedEffect(name, staged_name, size=len(levels), ids=None)
    return None


def _combination_with(sample: Sample, period: Column) -> FixedEffect | None:
    for columns, fixed_effect in zip(sample.roles.absorbed, sample.fixed_effects, strict=True):
        if period in columns:
            return fixed_effect
    return None


def _order_in_time(sample: Sample, factor: FixedEffect, period: Column) -> Array:
    rows = sample.selection.select(
        [f"{sample.staged.sql[factor.staged]} AS id", f"{period.sql} AS p"]
    )
    ranked = sample.selection.engine.fetch(
        "SELECT id, dense_rank() OVER (ORDER BY p) - 1 AS place "
        f"FROM (SELECT id, min(p) AS p FROM ({rows}) AS staged GROUP BY id) AS levels"
    )
    order = np.zeros(factor.size, np.int32)
    order[factor.indices(ranked["id"].to_numpy())] = ranked["place"].to_numpy()
    return order


def staggered_adoption(sample: Sample, panel: StagedPanel | None = None) -> Adoption | None:
    """None unless `var` is binary and its adoption is staggered. Rows without weight do not count.

    It costs a pass, unless the pilot shows that units go in and out of treatment.
    """
    treated = _treated_value(sample)
    if treated is None:
        return None
    panel = panel or staged_panel(sample)
    if panel is None:
        return None
    adoption = _read_adoption(sample.pilot(), panel, *treated)
    if sample.pilot_rate < 1 and _is_lasting(adoption):
        adoption = _read_adoption(sample.rows, panel, *treated)
    if _is_lasting(adoption) and _is_staggered(adoption):
        return adoption
    return None


def _treated_value(sample: Sample) -> tuple[str, float] | None:
    """The staged name of a `var` with two values, and what it holds in a treated row."""
    var = staged_inputs([sample.roles.var], sample.staged).get(sample.var)
    compare = sample.treatment.compare
    if var is None or compare is None or sample.roles.var.is_time:
        return None
    values = compare if var.levels is None else [var.levels.index(level) for level in compare]
    name = var.staged
    if sample.pilot().sum(lambda batch: np.isin(batch.columns[name], values, invert=True).sum()):
        return None
    return name, values[1]


def _read_adoption(rows: Rows, panel: StagedPanel, var: str, treated_value: float) -> Adoption:
    never = panel.period_count

    def latest_by_unit(batch: Batch, chosen: Array, periods: Array, floor: int) -> Maximum:
        chosen = chosen & (batch.weight > 0)
        latest = np.full(panel.unit.size, floor, np.int32)
        np.maximum.at(latest, batch.cached(panel.unit)[chosen], periods[chosen])
        return Maximum(latest)

    def summarise(batch: Batch) -> tuple[Maximum, Maximum]:
        is_treated, periods = batch.columns[var] == treated_value, panel.periods(batch)
        return (
            latest_by_unit(batch, is_treated, -periods, floor=-never),
            latest_by_unit(batch, ~is_treated, periods, floor=-1),
        )

    minus_first_treated, last_untreated = rows.sum(summarise)
    return Adoption(panel, -minus_first_treated.values, last_untreated.values)


def _is_lasting(adoption: Adoption) -> bool:
    treated_units = adoption.is_treated.sum()
    reversals = np.sum(adoption.last_untreated >= adoption.first_treated)
    return bool(reversals <= _MOST_REVERSALS * treated_units)


def _is_staggered(adoption: Adoption) -> bool:
    """Whether no single date fits all who adopt. A unit may lack the rows around its date."""
    first, last = adoption.first_treated, adoption.last_untreated
    adopts = (last >= 0) & (last < first) & adoption.is_treated
    return bool(adopts.any() and last[adopts].max() >= first[adopts].min())
