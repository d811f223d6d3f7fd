"""Summary statistics of variables in the two estimated groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.classification import classify
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.analyses.subpop.options import SubpopOptions
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.group_sums import Cut
from sfx_duck.effects.groups import SIDES, Groups, GroupSizes
from sfx_duck.effects.quantiles import Selector, Stack, levels_for, present_values
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

STATISTICS = ("min", "q1", "median", "mean", "q3", "max")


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
        members = batch.cached(self.population.pick)
        inside = self.cut.inside(members.cached(self.effects)[None])[self.side, 0]
        weight = inside.reshape(self.effects.taus, -1).sum(axis=0) * members.weight
        rows = np.flatnonzero(weight)
        columns = []
        for variable in self.variables:
            values = members.columns[variable.staged][rows]
            levels = range(len(variable.levels or ()))
            indicators = [np.where(values < 0, np.nan, values == level) for level in levels]
            columns += [values] if variable.levels is None else indicators
        return present_values(np.array(columns).reshape(len(columns), len(rows)), weight[rows])

    def totals(self, batch: Batch) -> tuple[Array, Array, Maximum]:
        values, weights = self(batch)
        ends = [np.max(s * values, axis=1, where=weights > 0, initial=-np.inf) for s in (-1, 1)]
        return np.einsum("ij,ij->i", values, weights), weights.sum(axis=1), Maximum(np.array(ends))


def measure_statistics(
    groups: Groups, sample: Sample, variables: Sequence[Variable]
) -> tuple[list[Quantity], dict[int, GroupSizes]]:
    """In each estimated group: the minimum, Q(0.25), Q(0.5), weighted mean, Q(0.75) and maximum.

    Each is (1, numbers and levels): they have no draws.
    """
    study, quantities = groups.study, []
    # The outcome is never missing, so it gives each group's whole weight.
    listed = [*variables, Variable("", sample.layout.outcome, None)]
    parts = [
        _Group(at, side, study.populations[at], study.effects, cut, listed)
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
        measured = (-low + 0.0, q1, median, ratio(sums, weights)[:-1], q3, high)
        labels = {
            "population": group.population.label,
            "affected": SIDES[group.side],
            "variable": names,
        }
        quantities += [
            Quantity(name, own[None], labels)
            for name, own in zip(STATISTICS, measured, strict=True)
        ]
    sizes = {
        group.at: groups.sizes(group.at, np.array([least[1][-1], most[1][-1]]))
        for most, least, group in zip(totals[::2], totals[1::2], parts[::2], strict=True)
    }
    return quantities, sizes


def statistic_rows(measurement: Measurement) -> list[Row]:
    return [
        row
        for measured in measurement.named(*STATISTICS)
        for row in as_rows(**measured[0].labels, **{own.name: own.values[0] for own in measured})
    ]


def measure(study: Study, asked: SubpopOptions) -> Measurement:

    return classify(
        study, asked.u, asked.variables, measure_statistics, numeric=True, contact=asked.contact
    )


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:

    return {"subpop_stats": statistic_rows(measurement)}
