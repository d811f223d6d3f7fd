"""Measure each implicate of a multiple imputation, and pool them into one measurement.

What is pooled are the reported quantities, never the rows' effects. Data without imputations is a
single implicate, whose measurement passes through as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.analyses.measurement import Measurement, Row, Statistics
from sfx_duck.effects.fitted_data import FittedData
from sfx_duck.effects.moments import Moments
from sfx_duck.effects.pooled_moments import ImputationNoise, imputation_noise, pooled_moments
from sfx_duck.notes import Notes
from sfx_duck.uncertainty.quantity import Quantity
from sfx_duck.uncertainty.rubin import mean_over_implicates, pooled_quantity


class Pooled(NamedTuple):
    measurement: Measurement
    moments: dict[int, Moments]  # of the effects, by the index of the population
    averages: Quantity  # (draws + 1, populations): their means


def measure_and_pool(statistics: Statistics, fit: FittedData, asked: Any) -> Pooled:
    """Run an analysis's `measure` with the options `asked` on each implicate in turn."""
    measurements = []
    all_moments = []
    noise: dict[int, ImputationNoise] = {}
    for implicate in fit.implicates():
        measurement = statistics.measure(implicate, asked)
        measurement = replace(measurement, notes=implicate.distribution.notes + measurement.notes)
        if not fit.keeps_caches and measurement.sets is not None:
            # Otherwise the sets would keep all of those caches in memory.
            measurement = replace(measurement, sets=measurement.sets.without_caches())
        measurements.append(measurement)
        all_moments.append(implicate.distribution.moments)
        if fit.is_imputed and not noise:
            fitted = implicate.fitted
            noise = {index: imputation_noise(fitted, index) for index in fitted.summarised}

    averages = pooled_quantity([_averages(by_population) for by_population in all_moments])
    if not fit.is_imputed:
        return Pooled(measurements[0], all_moments[0], averages)
    moments = {}
    for index in noise:
        by_implicate = [by_population[index] for by_population in all_moments]
        moments[index] = pooled_moments(by_implicate, noise[index])
    return Pooled(_pooled_measurement(measurements), moments, averages)


def _averages(moments: dict[int, Moments]) -> Quantity:
    means = [of_population.mean for of_population in moments.values()]
    return Quantity("ape", np.column_stack(means), {})


def _pooled_measurement(measurements: Sequence[Measurement]) -> Measurement:
    """What some implicate could not measure, such as groups where all effects tie, is left out."""
    first, *others = measurements
    quantities = _pooled_quantities(measurements)
    group_columns = _pooled_group_columns(measurements)
    notes: Notes = ()
    for measurement in measurements:
        notes += measurement.notes

    sets = first.sets
    if sets is not None:
        sets = sets.pooled_with([other.sets for other in others if other.sets is not None])
        for label, columns in group_columns.items():
            columns.update(sets.columns[label])
    return Measurement(quantities, notes, group_columns, first.recorded, sets)


def _pooled_quantities(measurements: Sequence[Measurement]) -> list[Quantity]:
    by_identity: dict[str, list[Quantity]] = {}
    for measurement in measurements:
        for quantity in measurement.quantities:
            # As text, because labels hold lists and arrays, which cannot be keys.
            identity = f"{quantity.name} {quantity.labels}"
            by_identity.setdefault(identity, []).append(quantity)
    return [
        pooled_quantity(by_implicate)
        for by_implicate in by_identity.values()
        if len(by_implicate) == len(measurements)
    ]


def _pooled_group_columns(measurements: Sequence[Measurement]) -> dict[str, Row]:
    pooled: dict[str, Row] = {}
    for label, columns in measurements[0].group_columns.items():
        if not all(label in measurement.group_columns for measurement in measurements):
            continue
        pooled[label] = {}
        for name in columns:
            values = [measurement.group_columns[label][name] for measurement in measurements]
            pooled[label][name] = float(mean_over_implicates(values))
    return pooled
