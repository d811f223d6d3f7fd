"""Summary statistics of variables in the two estimated groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.groups import SIDES, Cut, Groups
from sfx_duck.analyses.quantiles import Selector, Stack, levels_for, present_values
from sfx_duck.analyses.study import ratio
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Largest
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable


@dataclass(frozen=True, eq=False)
class _Group:
    at: int
    side: int
    population: Population
    effects: Effects
    cut: Cut
    variables: Sequence[Variable]

    def __call__(self, batch: Batch) -> Stack:
        """The group's values, with a level as its indicator."""
        members = batch.memo(self.population.pick)
        inside = self.cut.inside(members.memo(self.effects)[None])[self.side, 0]
        weight = inside.reshape(self.effects.taus, -1).sum(axis=0) * members.weight
        rows = np.flatnonzero(weight)
        columns = []
        for variable in self.variables:
            values = members.columns[variable.staged][rows]
            levels = range(len(variable.levels or ()))
            indicators = [np.where(values < 0, np.nan, values == level) for level in levels]
            columns += [values] if variable.levels is None else indicators
        return present_values(np.array(columns).reshape(len(columns), len(rows)), weight[rows])

    def totals(self, batch: Batch) -> tuple[Array, Array, Largest]:
        values, weights = self(batch)
        ends = [np.max(s * values, axis=1, where=weights > 0, initial=-np.inf) for s in (-1, 1)]
        return np.einsum("ij,ij->i", values, weights), weights.sum(axis=1), Largest(np.array(ends))


def group_statistics(groups: Groups, sample: Sample, variables: Sequence[Variable]) -> Findings:
    findings, study = Findings(), groups.study
    # The outcome is never missing, so it gives each group's whole weight.
    listed = [*variables, Variable("", sample.recipe.layout.outcome, None)]
    parts = [
        _Group(at, side, study.population(at), study.units.effects, cut, listed)
        for at, cut in groups.cuts().items()
        for side in (1, 0)
    ]
    totals = sample.rows.scan(lambda batch, group: group.totals(batch), parts)
    selector = Selector(
        sample.rows, lambda batch, group: group(batch), levels_for([0.25, 0.5, 0.75])
    )
    quartiles = selector.select(parts, lambda group: sample.population_pilot(group.at))
    names = [
        name
        for v in variables
        for name in ([v.name] if v.levels is None else [f"{v.name}[{level}]" for level in v.levels])
    ]
    for group, (sums, weights, ends), found in zip(parts, totals, quartiles, strict=True):
        low, high = np.where(np.isfinite(ends.values), ends.values, np.nan)[:, :-1]
        q1, median, q3 = found[:-1].T
        findings.add(
            "subpop_stats",
            population=group.population.label,
            affected=SIDES[group.side],
            variable=names,
            min=-low + 0.0,
            q1=q1,
            median=median,
            mean=ratio(sums, weights)[:-1],
            q3=q3,
            max=high,
        )
    for most, least, group in zip(totals[::2], totals[1::2], parts[::2], strict=True):
        groups.report(findings, group.at, np.array([least[1][-1], most[1][-1]]))
    return findings
