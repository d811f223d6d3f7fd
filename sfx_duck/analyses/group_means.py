"""Classification by moments: each variable's mean in the two groups, and their difference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sfx_duck.analyses.features import Coded, Features
from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.groups import Groups
from sfx_duck.analyses.inference import statistics
from sfx_duck.analyses.sorted_effects import pointwise_p_values
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable


def _mean_features(sample: Sample, variables: Sequence[Variable]) -> Features:
    numbers = tuple(v.staged for v in variables if v.levels is None)
    return Features(
        numbers,
        tuple(name for name in numbers if sample.census.missing.get(name)),
        tuple(Coded(v.staged, len(v.levels)) for v in variables if v.levels is not None),
    )


def _means_of(features: Features, sums: Array, variables: Sequence[Variable]) -> list[Array]:
    """For each variable its mean, or its levels' shares, along the last axis."""
    shares = features.shares(sums)
    return [
        features.mean(sums, v.staged)[..., None] if v.levels is None else next(shares)
        for v in variables
    ]


def moments(groups: Groups, sample: Sample, variables: Sequence[Variable]) -> Findings:
    findings, inference = Findings(), groups.study.inference
    features = _mean_features(sample, variables)
    spreads = _standard_deviations(sample, groups.populations, variables)
    for at, sums in groups.sums(sample, dict.fromkeys(groups.populations, features)).items():
        groups.report(findings, at, sums[:, 0, 0])
        per_variable = _means_of(features, sums, variables)
        owner = np.repeat(np.arange(len(variables)), [m.shape[2] for m in per_variable])
        least, most = np.concatenate(per_variable, axis=2)
        size = np.fmax.reduce(np.abs(np.vstack([least, most])), axis=0)
        labels = {
            "population": groups.study.population(at).label,
            "variable": [variables[number].name for number in owner.tolist()],
            "level": [
                level for v in variables for level in ((None,) if v.levels is None else v.levels)
            ],
        }
        columns: dict[str, Array] = {}
        for name, draws in (("most", most), ("least", least), ("diff", most - least)):
            estimates = inference.summarise(draws, size)
            columns |= {name: estimates.centre, f"{name}_se": estimates.se}
            findings.add_draws(draws, **labels, quantity=name)
        tested, p_category = statistics(estimates), np.empty(len(owner))
        for own in (owner == number for number in range(len(variables))):
            p_category[own] = inference.p_values(estimates.z[:, own], tested[own])
        reach = inference.pointwise * estimates.se
        findings.add(
            "ca_moments",
            **labels,
            **columns,
            p_pointwise=pointwise_p_values(estimates, inference),
            p_category=p_category,
            p_joint=inference.p_values(estimates.z, tested),
            diff_lower=estimates.centre - reach,
            diff_upper=estimates.centre + reach,
            sd=spreads[at],
        )
    return findings


def _standard_deviations(
    sample: Sample, populations: list[int], variables: Sequence[Variable]
) -> dict[int, Array]:
    """In each population: the scale on which differences of unlike variables compare."""
    numbers = [v.staged for v in variables if v.levels is None]
    # Any one value is a centre that keeps the squares from cancelling.
    pilot = sample.population_pilot(populations[0]).columns
    centres = {name: np.nan_to_num(np.fmin.reduce(pilot[name], initial=np.nan)) for name in numbers}

    def powers(batch: Batch, population: Population) -> tuple[Array, ...]:
        rows, sums = population.rows(batch), []
        weight = batch.weight[rows]
        for variable in variables:
            values = batch.columns[variable.staged][rows]
            if variable.levels is not None:
                sums.append(np.bincount(values + 1, weight, len(variable.levels) + 1)[1:])
                continue
            own, away = weight, values - centres[variable.staged]
            if (missing := np.isnan(values)).any():
                own, away = own[~missing], away[~missing]
            sums.append(np.array([own.sum(), own @ away, (own * away) @ away]))
        return tuple(sums)

    def variance(variable: Variable, sums: Array) -> Array:
        if variable.levels is None:
            return sums[2:] / sums[0] - (sums[1] / sums[0]) ** 2
        return sums / sums.sum() * (1 - sums / sums.sum())

    found = sample.rows.scan(powers, [sample.populations[at] for at in populations])
    return {
        at: np.sqrt(np.maximum(np.concatenate(list(map(variance, variables, own))), 0))
        for at, own in zip(populations, found, strict=True)
    }
