"""Classification by distribution: each variable's CDF in the two groups, with uniform bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfx_duck import limits
from sfx_duck.analyses.measurement import Measurement, Row, as_rows
from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import Coded, Features
from sfx_duck.effects.groups import SIDES, Groups, GroupSizes
from sfx_duck.effects.quantiles import (
    Selector,
    Stack,
    levels_for,
    present_values,
    sorted_quantiles,
    tail_levels,
)
from sfx_duck.effects.sparser_models import plainer_truths
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import OptionError
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.sample.variables import Variable
from sfx_duck.uncertainty.inference import Estimates, Inference
from sfx_duck.uncertainty.quantity import Quantity

_BAND_RANGE = (0.02, 0.98)
# A plainer truth whose group differs by less moves a band only by the chance of the probe.
_NOTABLE_CHANGE = 0.1
# A curve hardly depends on which faint term is real, but the groups' members do.
_RIVAL_TERMS = 16


def measure_cdfs(
    groups: Groups, sample: Sample, variables: Sequence[Variable], grid: Sequence[float] | None
) -> tuple[list[Quantity], dict[int, GroupSizes]]:
    """For each variable `most_cdf` and `least_cdf`, (draws + 1, points).

    F_b(t) = sum_i w_bi * 1{z_i <= t} / sum_i w_bi over draw b's own group. The points t are the
    distinct Q(p) of z in the population, for p in `grid`.
    """
    quantities, sizes = [], {}
    settled, asked = groups.study.settled, (*sample.staged.sql.values(), *variables, grid)
    if (*asked, *groups.populations) not in settled:
        settled[*asked, *groups.populations] = _grids(sample, groups.populations, variables, grid)
    grids = settled[*asked, *groups.populations]
    features = {
        at: Features(
            coded=tuple(
                Coded(v.staged, len(g) + 1, g) for v, (g, _) in zip(variables, own, strict=True)
            )
        )
        for at, own in grids.items()
    }
    for at, sums in groups.sums(sample, features).items():
        sizes[at], label = groups.sizes(at, sums[:, 0, 0]), sample.populations[at].label
        shifts, rows = _plainer_shifts(groups, sample, at, features[at])
        group_rows = [rows * sizes[at].columns[f"{side}_share"] for side in SIDES]
        for variable, (values, central), shares, shift in zip(
            variables, grids[at], features[at].shares(sums), shifts, strict=True
        ):
            labels = {"population": label, "variable": variable.name, "value": values}
            for side in (1, 0) if len(values) else ():
                cdf = np.cumsum(shares[side], axis=1)[:, :-1]
                known = {"is_central": central, "shifts": shift[side], "rows": group_rows[side]}
                quantities.append(Quantity(f"{SIDES[side]}_cdf", cdf, labels, 1.0, known))
    return quantities, sizes


def _plainer_shifts(
    groups: Groups, sample: Sample, at: int, features: Features
) -> tuple[list[Array], float]:
    """For each variable, (sides, 2, points): the least and the most that its CDFs move, on the
    probe, from the fitted groups to a plainer truth's. With them comes the effective size."""
    study = groups.study
    probe = study.probe(at, sample)
    truths = np.vstack([study.effects.beta[:1], plainer_truths(study, probe, _RIVAL_TERMS)])
    effects = study.effects.under(probe, truths)
    cuts = sorted_quantiles(*present_values(effects, probe.weight), tail_levels(groups.u))
    ties = 1e-9 * np.abs(effects[0]).max()
    inside = np.stack([effects <= cuts[:, :1] + ties, effects >= cuts[:, 1:] - ties])
    changed = ratio((inside != inside[:, :1]) @ probe.weight, inside[:, :1] @ probe.weight)
    sums = np.stack([features.sums(probe, side * probe.weight) for side in inside])
    cdfs = [np.cumsum(shares, axis=2)[..., :-1] for shares in features.shares(sums)]
    moves = (
        np.nan_to_num(own - own[:, :1]) * (changed > _NOTABLE_CHANGE)[..., None] for own in cdfs
    )
    shifts = [np.stack([own.min(axis=1), own.max(axis=1)], axis=1) for own in moves]
    kish = probe.effective_rows / probe.count.sum()
    return shifts, kish * study.totals.population_rows[at]


def cdf_rows(measurement: Measurement, inference: Inference) -> list[Row]:
    """centre +- k * se, clipped to [0, 1] and sorted.

    One k serves both groups of a variable: the 1 - alpha quantile of the largest z over their
    points from Q(0.02) to Q(0.98) whose spread is not zero.
    """
    rows, inference = [], inference.of("groups")
    for both in measurement.named("most_cdf", "least_cdf"):
        sides, is_central = list(map(inference.summarise, both)), both[0].known["is_central"] > 0
        critical = inference.critical(
            np.hstack([own.z[:, is_central & own.varies] for own in sides])
        )
        steadier = [_steadier(*own) for own in zip(both, sides, strict=True)]
        robust = inference.critical(np.hstack([own.z[:, is_central] for own in steadier]))
        for affected, own, side, steady in zip(SIDES[::-1], both, sides, steadier, strict=True):
            reach = critical * side.se
            edges = {"cdf": side.centre, "lower": side.centre - reach, "upper": side.centre + reach}
            lower, upper = _robust_band(own, steady, max(robust, inference.pointwise))
            edges["robust_lower"] = np.minimum(lower, edges["lower"])
            edges["robust_upper"] = np.maximum(upper, edges["upper"])
            edges = {name: np.sort(np.clip(edge, 0, 1)) for name, edge in edges.items()}
            rows += as_rows(**own.labels, affected=affected, se=side.se, **edges)
    return rows


def _steadier(cdf: Quantity, found: Estimates) -> Estimates:
    """With an se no smaller than the draws' root mean square, or than one row's share. At a
    group's edge their quartiles nearly meet, which can take the paper's critical value to 30."""
    spread = found.se * np.sqrt(np.nanmean(found.z**2, axis=0))
    se = np.fmax(np.fmax(found.se, spread), 1 / cdf.known["rows"])
    return replace(found, se=se, z=found.z * found.se / se)


def _robust_band(cdf: Quantity, found: Estimates, k: float) -> tuple[Array, Array]:
    """Around the uncorrected CDF of the fitted and of each plainer group, it holds both k * se
    and Wilson's interval, which has width where no row was seen."""
    rows, raw = float(cdf.known["rows"]), found.raw
    # The draws show what clusters and an uncertain threshold leave of the group's size.
    is_inner = np.abs(raw - 0.5) < 0.45
    if is_inner.any():
        rows = min(rows, float(np.median((raw * (1 - raw))[is_inner] / found.se[is_inner] ** 2)))
    shares, pull = np.clip(raw + cdf.known["shifts"], 0, 1), k * k / rows
    middle = (shares + pull / 2) / (1 + pull)
    half = np.sqrt(pull * shares * (1 - shares) + pull * pull / 4) / (1 + pull)
    centres, reach = np.vstack([found.centre, shares]), k * found.se
    ends = np.vstack([centres - reach, centres + reach, middle - half, middle + half])
    return ends.min(axis=0), ends.max(axis=0)


def _grids(
    sample: Sample,
    populations: list[int],
    variables: Sequence[Variable],
    grid: Sequence[float] | None,
) -> dict[int, list[tuple[Array, Array]]]:
    """Each variable's grid points, and flags for those that set the width of its band."""
    names = [variable.staged for variable in variables]

    def series(batch: Batch, population: Population) -> Stack:
        members = batch.cached(population.pick)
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
        members = batch.cached(population.pick)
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
