"""The statistics of `subpop`: summaries of variables in the two groups, and confidence sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.classification import Classification, classify
from sfx_duck.analyses.measurement import Measurement, as_rows
from sfx_duck.analyses.subpop.confidence_sets import keep_sets
from sfx_duck.analyses.subpop.options import SubpopOptions
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.cut import LEAST, MOST, SIDES, Cut
from sfx_duck.effects.implicate import Implicate
from sfx_duck.effects.quantiles import WeightedSeries, levels_for, present_values
from sfx_duck.effects.streaming_quantiles import QuantileSelector
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.models.effects import Effects
from sfx_duck.sample.populations import Population
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity

_SUMMARIES = ("min", "q1", "median", "mean", "q3", "max")
_QUARTILES = (0.25, 0.5, 0.75)


def measure(implicate: Implicate, asked: SubpopOptions) -> Measurement:
    classification = classify(implicate, asked.u, asked.variables, numeric=True)
    summaries = _measure_summaries(classification)
    sets, notes = keep_sets(
        classification.groups, classification.sample.row_by_row(), asked.contact
    )
    group_columns = {
        label: columns | sets.columns[label] for label, columns in summaries.group_columns.items()
    }
    return replace(summaries, group_columns=group_columns, sets=sets, notes=summaries.notes + notes)


def tabulate(measurement: Measurement, inference: Inference) -> TableRows:
    """The summaries have no draws, so `inference` is not needed."""
    rows = []
    for summaries in measurement.side_by_side(*_SUMMARIES):
        columns = {summary.name: summary.values[0] for summary in summaries}
        rows += as_rows(**summaries[0].labels, **columns)
    return {"subpop_stats": rows}


class _GroupTotals(NamedTuple):
    """Over one group, for each series: a number, or a level's indicator."""

    sums: Array  # (series,)
    weights: Array  # (series,): of the rows that have a value
    extremes: Maximum  # (2, series): minus the minimum, and the maximum


@dataclass(frozen=True, eq=False)
class _Group:
    """One population's least or most affected, as estimated."""

    index: int  # of the population
    side: int
    population: Population
    effects: Effects
    cut: Cut
    variables: Sequence[Variable]

    def series(self, batch: Batch) -> WeightedSeries:
        """The values in the group's rows: a series for each number, and for each level."""
        members = batch.cached(self.population.pick)
        is_inside = self.cut.inside(members.cached(self.effects)[None])[self.side, 0]
        # Under `qr` a row counts once for each of its units in the group.
        weights = is_inside.reshape(self.effects.taus, -1).sum(axis=0) * members.weight
        rows = np.flatnonzero(weights)
        series = []
        for variable in self.variables:
            values = members.columns[variable.staged][rows]
            if variable.levels is None:
                series.append(values)
                continue
            for code in range(len(variable.levels)):
                series.append(np.where(values < 0, np.nan, values == code))
        return present_values(np.array(series).reshape(len(series), len(rows)), weights[rows])

    def totals(self, batch: Batch) -> _GroupTotals:
        values, weights = self.series(batch)
        is_counted = weights > 0
        negated_min = np.max(-values, axis=1, where=is_counted, initial=-np.inf)
        maximum = np.max(values, axis=1, where=is_counted, initial=-np.inf)
        return _GroupTotals(
            sums=np.einsum("ij,ij->i", values, weights),
            weights=weights.sum(axis=1),
            extremes=Maximum(np.array([negated_min, maximum])),
        )


def _measure_summaries(classification: Classification) -> Measurement:
    """In each estimated group: the minimum, Q(0.25), Q(0.5), weighted mean, Q(0.75) and maximum.

    Each is (1, numbers and levels): they have no draws.
    """
    sample, fitted = classification.sample, classification.groups.fitted
    # The outcome is never missing, so as a last series it gives each group's whole weight.
    variables = [*classification.variables, Variable("", sample.layout.outcome, None)]
    groups = []
    for index, cut in classification.groups.cuts().items():
        population = fitted.populations[index]
        for side in (MOST, LEAST):
            groups.append(_Group(index, side, population, fitted.effects, cut, variables))

    all_totals = sample.rows.scan(lambda batch, group: group.totals(batch), groups)
    selector: QuantileSelector[_Group] = QuantileSelector(
        sample.rows, lambda batch, group: group.series(batch), levels_for(_QUARTILES)
    )
    all_quartiles = selector.select(groups, lambda group: sample.population_pilot(group.index))

    names = _series_names(classification.variables)
    quantities = []
    group_weights: dict[int, Array] = {}
    for group, totals, quartiles in zip(groups, all_totals, all_quartiles, strict=True):
        labels = {
            "population": group.population.label,
            "affected": SIDES[group.side],
            "variable": names,
        }
        for name, values in _summaries(totals, quartiles).items():
            quantities.append(Quantity(name, values[None, :-1], labels))
        group_weights.setdefault(group.index, np.zeros(2))[group.side] = totals.weights[-1]

    sizes = {
        index: classification.groups.sizes(index, weights)
        for index, weights in group_weights.items()
    }
    return classification.measurement(quantities, sizes)


def _series_names(variables: Sequence[Variable]) -> list[str]:
    names = []
    for variable in variables:
        if variable.levels is None:
            names.append(variable.name)
        else:
            names += [f"{variable.name}[{level}]" for level in variable.levels]
    return names


def _summaries(totals: _GroupTotals, quartiles: Array) -> dict[str, Array]:
    """Each is (series,), and NaN where the group has no value. `quartiles` is (series, 3)."""
    extremes = totals.extremes.values
    negated_min, maximum = np.where(np.isfinite(extremes), extremes, np.nan)
    q1, median, q3 = quartiles.T
    return {
        "min": -negated_min + 0.0,  # adding zero turns -0.0 into 0.0
        "q1": q1,
        "median": median,
        "mean": ratio(totals.sums, totals.weights),
        "q3": q3,
        "max": maximum,
    }
