"""Classification by distribution: each variable's CDF in the two groups, with uniform bands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sfx_duck import limits
from sfx_duck.analyses.features import Coded, Features
from sfx_duck.analyses.findings import Findings
from sfx_duck.analyses.groups import SIDES, Groups
from sfx_duck.analyses.inference import Inference
from sfx_duck.analyses.quantiles import Selector, Stack, levels_for, present_values
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import OptionError
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable

_BAND_RANGE = (0.02, 0.98)
_NO_WIDTH = (
    "Beyond a group's smallest and largest value its band has no width, "
    "although the true share there may be slightly above 0 or below 1."
)


def distributions(
    groups: Groups, sample: Sample, variables: Sequence[Variable], grid: Sequence[float] | None
) -> Findings:
    findings, inference = Findings(), groups.study.inference
    grids = _grids(sample, groups.populations, variables, grid)
    features = {
        at: Features(
            coded=tuple(
                Coded(v.staged, len(g) + 1, g) for v, (g, _) in zip(variables, own, strict=True)
            )
        )
        for at, own in grids.items()
    }
    for at, sums in groups.sums(sample, features).items():
        groups.report(findings, at, sums[:, 0, 0])
        label = groups.study.population(at).label
        for variable, (values, central), shares in zip(
            variables, grids[at], features[at].shares(sums), strict=True
        ):
            if len(values):
                cdfs = np.cumsum(shares, axis=2)[..., :-1]
                if (np.abs(cdfs[:, 0, :-1] - 0.5) > 0.5 - 1e-12).any():
                    findings.notes.append(_NO_WIDTH)
                _add_bands(
                    findings,
                    inference,
                    cdfs,
                    central,
                    population=label,
                    variable=variable.name,
                    value=values,
                )
    return findings


def _add_bands(
    findings: Findings, inference: Inference, cdfs: Array, central: Array, **labels: object
) -> None:
    sides = [inference.summarise(draws, 1.0) for draws in cdfs]
    critical = inference.critical(np.hstack([side.z[:, central & side.varies] for side in sides]))
    for number in (1, 0):
        side = sides[number]
        edges = {
            name: np.sort(np.clip(side.centre + away * critical * side.se, 0, 1))
            for name, away in (("cdf", 0), ("lower", -1), ("upper", 1))
        }
        findings.add("ca_dist", **labels, affected=SIDES[number], se=side.se, **edges)
        findings.add_draws(cdfs[number], **labels, quantity=f"{SIDES[number]}_cdf")


def _grids(
    sample: Sample,
    populations: list[int],
    variables: Sequence[Variable],
    grid: Sequence[float] | None,
) -> dict[int, list[tuple[Array, Array]]]:
    """Each variable's grid points, and flags for those that set the width of its band."""
    names = [variable.staged for variable in variables]

    def series(batch: Batch, population: Population) -> Stack:
        members = batch.memo(population.pick)
        return present_values(np.stack([members.columns[name] for name in names]), members.weight)

    place = {sample.populations[at]: at for at in populations}
    selector = Selector(sample.rows, series, levels_for([*_BAND_RANGE, *(grid or ())]))
    found = selector.select(
        list(place), lambda population: sample.population_pilot(place[population])
    )
    grids: dict[int, list[tuple[Array, Array]]] = {at: [] for at in populations}
    for at, quantiles in zip(populations, found, strict=True):
        for variable, (low, high, *points) in zip(variables, quantiles, strict=True):
            values = np.unique(points if grid else _distinct(sample, at, variable))
            values = values[~np.isnan(values)]
            grids[at].append((values, (low <= values) & (values <= high)))
    return grids


def _distinct(sample: Sample, at: int, variable: Variable) -> Array:
    population = sample.populations[at]

    def values(batch: Batch) -> _Distinct:
        members = batch.memo(population.pick)
        return _Distinct(members.columns[variable.staged][members.weight > 0])

    found = sample.rows.sum(values).values
    if len(found) > limits.GRID_POINTS:
        raise OptionError(
            f"{variable.name!r} has more than {limits.GRID_POINTS:,} distinct values. "
            "Leave grid out to use its percentiles, or round the variable."
        )
    return found


class _Distinct:
    def __init__(self, values: Array) -> None:
        self.values = np.unique(values[~np.isnan(values)])[: limits.GRID_POINTS + 1]

    def __add__(self, other: _Distinct) -> _Distinct:
        return _Distinct(np.concatenate([self.values, other.values]))
