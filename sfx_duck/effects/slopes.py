"""How the effect goes with each variable across a whole population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import Features
from sfx_duck.effects.fitted import Study
from sfx_duck.effects.one_step.distribution import SMALL_POPULATION
from sfx_duck.effects.units import Units, flatten, regroup
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import Pick
from sfx_duck.engine.summaries import Maximum
from sfx_duck.sample.sample import Sample

_NOISY, _CROSSED_SUMS = 0.01, 2_000


@dataclass(frozen=True)
class Slopes:
    """Of each number and level, along the last axis."""

    values: Array  # (draws + 1, k)
    sd: Array
    ranges: Array  # (2, k): the smallest and the largest value


@dataclass(frozen=True, eq=False)
class _Sums:
    """Of one population, with numbers and effects taken about a centre so that nothing cancels."""

    units: Units
    pick: Pick
    features: Features
    centres: dict[str, float]
    effect: float
    reweights_changes: bool

    @property
    def squared(self) -> Features:
        own = self.features
        numbers, gappy = (
            (*names, *(f"{n}^2" for n in names)) for names in (own.numbers, own.gappy)
        )
        return replace(own, numbers=numbers, gappy=gappy)

    def centred(self, batch: Batch) -> Batch:
        members = batch.cached(self.pick)
        away = {name: members.columns[name] - centre for name, centre in self.centres.items()}
        return members.take(slice(None), **away, **{f"{n}^2": v * v for n, v in away.items()})

    def _by_row(self, effects: Array) -> Array:
        taus = self.units.effects.taus
        return effects.reshape(len(effects), taus, -1).mean(axis=1) - self.effect

    def exactly(self, batch: Batch, draws: slice, squared: Features) -> Array:
        members, rows = batch.cached(self.pick), batch.cached(self.centred)
        weights = self.units.draws.weights(members, draws)
        effects = self._by_row(self.units.effects.in_draws(members, draws))
        return np.hstack([squared.sums(rows, weights), self.features.sums(rows, weights * effects)])

    def to_first_order(self, batch: Batch) -> tuple[Any, ...]:
        members, rows, draws = batch.cached(self.pick), self.centred(batch), self.units.draws
        (effects,) = self._by_row(members.cached(self.units.effects)[None])
        gradient = members.cached(self.units.effects.gradient)
        return (
            self.squared.per_psu(rows, None, draws),
            self.features.per_psu(rows, effects, draws),
            tuple(self.features.per_psu(rows, own, draws) for own in gradient)
            if self.reweights_changes
            else self.features.sums(rows, members.weighted(gradient)),
            self.ends(batch),
        )

    def ends(self, batch: Batch) -> Maximum:
        members = batch.cached(self.pick)
        counts = slice(None) if members.weight.all() else members.weight > 0
        columns = [members.columns[name][counts] for name in self.centres]
        ends = [
            (-np.fmin.reduce(v, initial=np.inf), np.fmax.reduce(v, initial=-np.inf))
            for v in columns
        ]
        return Maximum(np.array(ends).reshape(-1, 2))

    def slopes(self, plain: Array, crossed: Array, ends: Maximum, names: Sequence[str]) -> Slopes:
        """`plain` is (draws + 1, squared features), and `crossed` has the effect as a factor."""
        total, weight = self.squared.fractions(plain, names)
        squares, _ = self.squared.fractions(
            plain, [f"{n}^2" if n in self.centres else n for n in names]
        )
        with_effect, effect = (
            ratio(own, weight) for own in self.features.fractions(crossed, names)
        )
        mean, second = ratio(total, weight), ratio(squares, weight)
        variance = np.where(second - mean**2 > 1e-12 * second, second - mean**2, 0)
        numbers = dict(zip(self.centres, ends.values * [-1, 1], strict=True))
        cells = {coded.staged: coded.cells for coded in self.features.coded}
        ranges = [numbers.get(name, (0, 1)) for name in names for _ in range(cells.get(name, 1))]
        sd = np.where(np.isnan(mean[0]), np.nan, np.sqrt(variance[0]))
        return Slopes(ratio(with_effect - effect * mean, variance), sd, np.array(ranges).T)


def measure_slopes(
    study: Study,
    sample: Sample,
    populations: Sequence[int],
    features: Features,
    names: Sequence[str],
) -> dict[int, Slopes]:
    """Each variable's slope in every draw: Cov_w(effect, z) / Var_w(z), where it has a value.

    z is a number or a level's indicator; under `qr` a row's effect is its mean over taus. Unlike
    a difference between the tails, this is smooth in the coefficients when effects are constant,
    so its bootstrap holds there. Linear draws follow a large population to first order.
    """
    sums = {at: _sums(study, sample, at, features) for at in populations}
    small = [
        at
        for at in populations
        if not study.is_linear or study.staged_rows(at) * study.taus <= SMALL_POPULATION
    ]
    found, large = {}, [at for at in populations if at not in small]
    if small:
        squared = sums[small[0]].squared
        jobs = {
            at: [(sums[at], draws) for _, draws in own] for at, own in study.parts(small).items()
        }
        answers = sample.rows.scan(lambda b, job: job[0].exactly(b, job[1], squared), flatten(jobs))
        ends = sample.rows.scan(lambda batch, own: own.ends(batch), [sums[at] for at in small])
        for (at, both), own in zip(regroup(jobs, answers).items(), ends, strict=True):
            plain, crossed = np.split(both, [squared.width], axis=1)
            found[at] = sums[at].slopes(plain, crossed, own, names)
    if large:
        steps = study.effects.steps().mean(axis=1)
        answers = sample.rows.scan(lambda b, own: own.to_first_order(b), [sums[at] for at in large])
        for at, (*per_psu, gradients, own) in zip(large, answers, strict=True):
            plain, crossed = (study.draws.combine(np.vstack(pieces)) for pieces in per_psu)
            moved: Array | float = 0.0
            if sums[at].reweights_changes:
                for step, pieces in zip(steps.T, gradients, strict=True):
                    crossed += step[:, None] * study.draws.combine(np.vstack(pieces))
            else:
                # The changes' covariance is taken under the sample's weights, and then put back.
                moved = sums[at].slopes(plain[:1], steps @ gradients, own, names).values
            reweighted = sums[at].slopes(plain, crossed, own, names)
            found[at] = replace(reweighted, values=reweighted.values + moved)
    return found


def _sums(study: Study, sample: Sample, at: int, features: Features) -> _Sums:
    pilot, centres = sample.population_pilot(at).columns, {}
    for name in features.numbers:
        present = np.sort(pilot[name][~np.isnan(pilot[name])])
        centres[name] = float(present[len(present) // 2]) if len(present) else 0.0
    moments = study.distribution.moments[at]
    # Reweighting a draw's changes matters only where they rival the fitted effects.
    is_noisy = np.nanmean(moments.noise[study.draws.full_variance]) > _NOISY * moments.variance[0]
    has_room = study.effects.steps().shape[2] * features.width <= _CROSSED_SUMS
    pick = study.populations[at].pick
    return _Sums(study.units, pick, features, centres, study.centre(at), is_noisy and has_room)
