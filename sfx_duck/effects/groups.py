"""The least and the most affected: their thresholds, and sums over them, in every draw.

Wherever two sides appear, the least affected come first.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.features import Features
from sfx_duck.effects.group_sums import CHUNK_ROWS, Cut, GroupSums
from sfx_duck.effects.one_step.distribution import BinnedDistribution
from sfx_duck.effects.one_step.near_threshold import (
    FIRST_HEAVY,
    LEAST,
    MIDDLE,
    MOST,
    Mobility,
    Sieve,
)
from sfx_duck.effects.quantiles import SLACK, Selector, Stack, tail_levels
from sfx_duck.effects.units import Units, flatten, regroup, whole
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.rows import CachedRows, Pick, Rows
from sfx_duck.errors import ModelError, listing
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.sample import Sample

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

SIDES = ("least", "most")
# With more units near the thresholds, finding those in each draw would cost more than all else.
CROWDED_UNITS = 200_000


@dataclass
class _Evaluated:
    """The units of a population that are evaluated in each draw, and the lumps that are not."""

    rows: Rows
    pick: Pick
    staged_rows: int
    lump_effects: Array | None = None  # (draws + 1, lumps)
    lump_sums: list[Array] = field(default_factory=list)  # each (draws + 1, features)
    is_crowded: bool = False


@dataclass(frozen=True)
class GroupSizes:
    """One population's two estimated groups."""

    columns: dict[str, float]  # of the table `populations`: real shares and thresholds
    notes: Notes


class Groups:
    """In draw b the least affected have effect_b <= Q_b(u), and the most affected are their
    mirror image: effect_b >= -Q_b(u) of the negated effects. Effects within 1e-12 of the largest
    absolute effect tie with a threshold, and ties are included."""

    def __init__(self, study: Study, u: float) -> None:
        self.u = u
        self.study = study
        self._distribution = study.distribution
        self._tolerances, self.notes = _varying(study)
        self._cuts: dict[int, Cut] = {}  # found by the first pass that has what they need

    @property
    def populations(self) -> list[int]:
        return list(self._tolerances)

    def cuts(self) -> dict[int, Cut]:
        if not self._cuts:
            plain = dict.fromkeys(self.populations, Features())
            self._cuts = self._cut(self._evaluated(self.study.sample, plain))
        return self._cuts

    def sums(self, sample: Sample, features: dict[int, Features]) -> dict[int, Array]:
        """sum_i w_bi * 1{i is in the group in draw b} * feature_i, as (2, draws + 1, features)."""
        units, evaluated = self.study.units, self._evaluated(sample, features)
        self._cuts = self._cuts or self._cut(evaluated)
        sums: dict[int, Array] = {}
        edges: dict[int, Array] = {}
        for rows, parts in self._jobs(evaluated, in_chunks=True):
            plain = {
                at: GroupSums(units, evaluated[at].pick, self._cuts[at], features[at])
                for at in parts
            }
            crowded = {at: own.at_edges() for at, own in plain.items() if evaluated[at].is_crowded}
            jobs = [
                {at: [(own, draws) for _, draws in parts[at]] for at, own in each.items()}
                for each in (plain, crowded)
            ]
            answers = rows.scan(
                lambda b, job: job[0](b, job[1]), flatten(jobs[0]) + flatten(jobs[1])
            )
            sums |= regroup(jobs[0], answers)
            edges |= regroup(jobs[1], answers[len(flatten(jobs[0])) :])
        for at, own in evaluated.items():
            if own.lump_effects is not None:
                inside = self._cuts[at].inside(own.lump_effects, slice(None))
                for number, lump in enumerate(own.lump_sums):
                    if number != MIDDLE:
                        sums[at] += inside[:, :, number].T[:, :, None] * lump[:, None]
        for at, edge in edges.items():
            sums[at][1:] += self._shortfall(at, sums[at], edge)[1:]
        return {at: sums[at].transpose(1, 0, 2) for at in evaluated}

    def _shortfall(self, at: int, sums: Array, edges: Array) -> Array:
        """A crowded group's threshold in a draw is the distribution's, which leaves it slightly
        off its share. Units like those at its edge make up the difference."""
        assert isinstance(self._distribution, BinnedDistribution)
        wanted = self.u * self._distribution.bins[at].weights.sum(axis=1)[:, None, None]
        return (wanted - sums[..., :1]) * np.nan_to_num(ratio(edges, edges[..., :1]))

    def mobility(self, at: int) -> Mobility | None:
        """Of linear draws."""
        return self._sieves[at][0].mobility if self._sieves else None

    def _evaluated(self, sample: Sample, features: dict[int, Features]) -> dict[int, _Evaluated]:
        study, staged = self.study, sample.totals.population_staged_rows
        if not self._sieves:
            return {
                at: _Evaluated(sample.rows, study.populations[at].pick, staged[at])
                for at in features
            }
        jobs = [(self._sieves[at][0], own) for at, own in features.items()]
        splits = sample.rows.scan(lambda batch, job: job[0].split(batch, job[1]), jobs)
        evaluated = {}
        for at, (near, lumps) in zip(features, splits, strict=True):
            sieve, rough = self._sieves[at]
            own = evaluated[at] = _Evaluated(sample.rows, sieve.near, staged[at])
            if near.items is not None:
                own.rows = CachedRows(Batch.join(near.items), sample.workers, reports=True)
                own.pick, own.staged_rows = whole, near.size
            # Where many units tie, a group is rightly larger than its share.
            own.is_crowded = near.size > CROWDED_UNITS and not sieve.heavy.size
            own.lump_sums = [study.draws.combine(np.vstack(lumps[n])) for n in sorted(lumps)]
            own.lump_effects = _lump_effects(study.units, sieve.heavy, rough)
        return evaluated

    @functools.cached_property
    def _sieves(self) -> dict[int, tuple[Sieve, Array]]:
        """With each population's thresholds as its bins have them. None under exact refits."""
        distribution = self._distribution
        if not isinstance(distribution, BinnedDistribution):
            return {}
        rough, sieves = distribution.quantiles(tail_levels(self.u)), {}
        for at in self.populations:
            bins = distribution.bins[at]
            cells = bins.edges.searchsorted(rough[at][0])
            width = np.nan_to_num((bins.histogram.high - bins.histogram.low)[0, cells], neginf=0)
            margin = width + self._tolerances[at]
            sieves[at] = Sieve.of(self.study, at, rough[at], margin), rough[at]
        return sieves

    def _jobs(
        self, evaluated: dict[int, _Evaluated], in_chunks: bool = False
    ) -> Iterator[tuple[Rows, dict[int, list[Any]]]]:
        """Populations on the same rows share their passes."""

        def parts(own: _Evaluated) -> list[tuple[Pick, slice]]:
            fewest = 64 if in_chunks and own.staged_rows > CHUNK_ROWS else 1
            each = self.study.units.blocks(own.rows, own.staged_rows, fewest)
            return [(own.pick, block) for block in each]

        for rows in dict.fromkeys(own.rows for own in evaluated.values()):
            yield rows, {at: parts(own) for at, own in evaluated.items() if own.rows is rows}

    def _cut(self, evaluated: dict[int, _Evaluated]) -> dict[int, Cut]:
        crowded = [at for at, own in evaluated.items() if own.is_crowded]
        cuts = {at: Cut(self._sieves[at][1], self._tolerances[at]) for at in crowded}
        for rows, parts in self._jobs({at: evaluated[at] for at in evaluated if at not in cuts}):
            owner = {own[0][0]: at for at, own in parts.items()}

            def lumps(part: tuple[Pick, slice], owner: dict[Pick, int] = owner) -> Stack | None:
                own, draws = evaluated[owner[part[0]]], part[1]
                if own.lump_effects is None:
                    return None
                return own.lump_effects[draws], np.column_stack(
                    [s[draws, 0] for s in own.lump_sums]
                )

            def pilot(part: tuple[Pick, slice], owner: dict[Pick, int] = owner) -> Batch:
                return self.study.pilot(owner[part[0]])

            selector = Selector(rows, self.study.units.picked, tail_levels(self.u), lumps)
            for at, thresholds in regroup(parts, selector.select(flatten(parts), pilot)).items():
                if at in self._sieves:
                    # A threshold that has passed all near units is known only as the bins have it.
                    thresholds = np.where(np.isinf(thresholds), self._sieves[at][1], thresholds)
                cuts[at] = Cut(thresholds, self._tolerances[at])
        return {at: cuts[at] for at in evaluated}

    def sizes(self, at: int, group_weights: Array) -> GroupSizes:
        """From the two groups' total weights. The notes say where ties make them unlike `u`."""
        study, cut = self.study, self.cuts()[at]
        shares = group_weights / (study.totals.population_weight[at] * study.taus)
        columns = {
            f"{side}_{what}": float(values[number])
            for number, side in enumerate(SIDES)
            for what, values in (("share", shares), ("threshold", cut.thresholds[0]))
        }
        where = f" in {study.label(at)!r}" if len(study.populations) > 1 else ""
        notes = [
            Note(
                f"The {side} affected{where} are {share:.1%} of the population, not "
                f"{100 * self.u:g}%: effects tie at the threshold, and ties are included."
            )
            for side, share in zip(SIDES, shares, strict=True)
            if share > max(1.25 * self.u, self.u + 0.01)
        ]
        if cut.thresholds[0, 1] - cut.thresholds[0, 0] <= 2 * cut.tolerance:
            notes.append(
                warning(
                    f"The two groups overlap{where}: rows with the effect "
                    f"{cut.thresholds[0, 0]:.4g} are in both. Choose a smaller u."
                )
            )
        return GroupSizes(columns, tuple(notes))


def _varying(study: Study) -> tuple[dict[int, float], Notes]:
    """The tolerance of ties in each population whose effects are not all equal."""
    extremes, var = study.distribution.extremes(), study.sample.var
    tolerances = {at: SLACK * np.abs(ends).max() for at, ends in extremes.items()}
    flat = [at for at, (low, high) in extremes.items() if high - low <= tolerances[at]]
    if len(flat) == len(extremes):
        within = " within each population" if len(flat) > 1 else f", {extremes[flat[0]][0]:.4g}"
        raise ModelError(
            f"The effect of {var!r} is the same for everyone{within}, so there is nobody to "
            f"classify. Let it vary: interact it with other columns, as in 'y ~ {var} * "
            "(a + b)', or use a nonlinear method such as 'logit'."
        )
    labels = listing(map(study.label, flat))
    note = Note(f"All effects are equal in {labels}, so nobody is classified there.")
    return {at: own for at, own in tolerances.items() if at not in flat}, (note,) if flat else ()


def _lump_effects(units: Units, heavy: Batch, rough: Array) -> Array:
    effects = np.empty((len(rough), FIRST_HEAVY + heavy.size))
    effects[:, LEAST], effects[:, MOST] = -np.inf, np.inf
    effects[:, MIDDLE] = np.nan_to_num(rough.mean(axis=1))
    for draws in (slice(0, 1), slice(1, None)):
        effects[draws, FIRST_HEAVY:] = units.effects.in_draws(heavy, draws)
    return effects
