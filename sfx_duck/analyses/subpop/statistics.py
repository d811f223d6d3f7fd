"""The statistics of `subpop`: summaries of variables in the two groups, and confidence sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck.analyses.analysis import TableRows
from sfx_duck.analyses.classification import Classification, classify
from sfx_duck.analyses.measurement import Measurement, as_rows
from sfx_duck.analyses.subpop.confidence_sets import keep_sets
from sfx_duck.analyses.subpop.options import SubpopOptions
from sfx_duck.analyses.subpop.summaries import SUMMARIES, Group, summarise_groups
from sfx_duck.arrays import Array
from sfx_duck.effects.cut import LEAST, MOST, SIDES
from sfx_duck.effects.implicate import Implicate
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Inference
from sfx_duck.uncertainty.quantity import Quantity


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
    for summaries in measurement.side_by_side(*SUMMARIES):
        columns = {summary.name: summary.values[0] for summary in summaries}
        rows += as_rows(**summaries[0].labels, **columns)
    return {"subpop_stats": rows}


def _measure_summaries(classification: Classification) -> Measurement:
    """In each estimated group: the minimum, Q(0.25), Q(0.5), weighted mean, Q(0.75) and maximum.

    Each is (1, numbers and levels): they have no draws.
    """
    sample, fitted = classification.sample, classification.groups.fitted
    groups = []
    for index, cut in classification.groups.cuts().items():
        population = fitted.populations[index]
        for side in (MOST, LEAST):
            groups.append(Group(index, side, population, fitted.effects, cut))
    variables = classification.variables
    all_summaries = summarise_groups(sample, groups, variables, classification.groups.u)

    names = _series_names(variables)
    quantities = []
    group_weights: dict[int, Array] = {}
    for group, summaries in zip(groups, all_summaries, strict=True):
        labels = {
            "population": group.population.label,
            "affected": SIDES[group.side],
            "variable": names,
        }
        for name, values in zip(SUMMARIES, summaries.values, strict=True):
            quantities.append(Quantity(name, values[None], labels))
        group_weights.setdefault(group.index, np.zeros(2))[group.side] = summaries.weight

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
