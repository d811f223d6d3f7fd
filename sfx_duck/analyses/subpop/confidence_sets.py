"""Outer confidence sets: the units that may belong to the least or the most affected."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.subpop.kept_sets import FLAG_SCHEMA, KeptSets
from sfx_duck.arrays import Array, blocks, ratio
from sfx_duck.effects.group_sums import SIGNS, Cut
from sfx_duck.effects.groups import CROWDED_UNITS, Groups
from sfx_duck.effects.one_step.near_threshold import Mobility
from sfx_duck.effects.quantiles import SLACK
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.notes import Note, Notes
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample
from sfx_duck.uncertainty.inference import Inference

# A scaled interquartile range is at most 1.5 root mean squares; the rest allows for curvature.
_SE_BOUND = 1.75
_TYPICAL = 0.8
_BY_GRADIENT = Note(
    "So many rows are near the edge of a confidence set that most were placed by their gradient, "
    "with a standard error that is within the noise of the draws' own."
)


@dataclass(frozen=True)
class _Sets:
    number: int
    population: Population
    units: Units
    inference: Inference
    cut: Cut
    mobility: Mobility | None  # spares units that are plainly too far from being evaluated
    window: float  # in standard errors; 0 keeps to the units on the threshold
    critical: tuple[float, ...] = (0.0, 0.0)
    # (3, 2, 1): a low and a high se per mobility, and the mobility up to which they hold.
    ratios: Array | None = None

    def _gaps(self, members: Batch) -> Array:
        return self.cut.gaps(members.cached(self.units.effects)[None], slice(0, 1))[:, 0]

    def _could_reach(self, members: Batch, gaps: Array, errors: Array | float) -> Array:
        """Whether each gap might be within so many standard errors."""
        if self.mobility is None:
            return np.ones(gaps.shape, bool) & (np.asarray(errors) > 0)
        bound = _SE_BOUND * members.cached(self.mobility)
        return np.abs(gaps) <= errors * bound

    def _deviations(
        self, members: Batch, wanted: Array
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """A side, some of its wanted units, their (draws, units) deviations and their se."""
        effects = self.units.effects
        moves = self.cut.thresholds[self.inference.used] - self.cut.thresholds[0]
        chosen = np.flatnonzero(wanted.any(axis=0))
        for part in blocks(len(chosen), len(moves), values=1 << 16):
            units = effects.take(members, chosen[part])
            moved = effects.in_draws(units, self.inference.used) - units.cached(effects)
            for side, own in enumerate(wanted[:, chosen[part]]):
                deviations = ((moved if own.all() else moved[:, own]) - moves[:, [side]]) * SIGNS[
                    side
                ]
                se = self.inference.spread(deviations, self.cut.tolerance / SLACK)
                yield side, chosen[part][own], deviations, se

    def _leaders(self, members: Batch, wanted: Array) -> Array:
        """For each wanted unit, the first one with its effect: evaluating that one is enough."""
        chosen = np.flatnonzero(wanted.any(axis=0))
        marks = self.units.fingerprints(self.units.effects.take(members, chosen))
        _, first, which = np.unique(marks, return_index=True, return_inverse=True)
        leaders = np.arange(wanted.shape[1])
        leaders[chosen] = chosen[first[which]]
        return leaders

    def contact(self, batch: Batch) -> Maximum:
        """(2, draws): the largest studentised deviation among the contact units."""
        members = batch.cached(self.population.pick)
        gaps = self._gaps(members)
        wanted = np.abs(gaps) <= self.cut.tolerance
        if self.window:
            wanted |= self._could_reach(members, gaps, self.window)
        wanted &= self.units.effects.per_unit(members, members.weight > 0)
        wanted &= self._leaders(members, wanted) == np.arange(gaps.shape[1])
        draws = len(self.inference.as_draws(self.cut.thresholds[self.inference.used]))
        largest = np.full((2, draws), -np.inf)
        for side, units, deviations, se in self._deviations(members, wanted):
            near = np.abs(gaps[side, units]) <= np.maximum(self.cut.tolerance, self.window * se)
            touching = near & (se > 0)
            z = self.inference.as_draws(deviations[:, touching]) / se[touching]
            largest[side] = np.fmax(largest[side], np.fmax.reduce(z, axis=1, initial=-np.inf))
        return Maximum(largest)

    def calibrated(self, probe: Batch, units: int) -> _Sets:
        """Where very many units could be in a set, most are settled by their mobility alone:
        among thousands of units, the se is a nearly fixed multiple of it."""
        gaps = self._gaps(probe)
        wanted = (gaps > 0) & self._could_reach(probe, gaps, np.array(self.critical)[:, None])
        if self.mobility is None or wanted.mean() * units <= CROWDED_UNITS:
            return self
        mobility, se = probe.cached(self.mobility), self._errors(probe, np.ones(gaps.shape, bool))
        ends = [
            *np.quantile(np.nan_to_num(ratio(se, mobility)), [1 - _TYPICAL, _TYPICAL], axis=1),
            np.quantile(mobility, 0.98, axis=1),
        ]
        return replace(self, ratios=np.array(ends)[:, :, None])

    def _errors(self, members: Batch, wanted: Array) -> Array:
        """(2, units): the se of each wanted gap."""
        leaders, se = self._leaders(members, wanted), np.zeros(wanted.shape)
        leads = np.zeros(wanted.shape, bool)
        for side, own in enumerate(wanted):
            leads[side, leaders[own]] = True
        for side, units, _, own in self._deviations(members, leads):
            se[side, units] = own
        return se[:, leaders]

    def flags(self, batch: Batch) -> pa.Table:
        effects, members = self.units.effects, batch.cached(self.population.pick)
        gaps, critical = self._gaps(members), np.array(self.critical)[:, None]
        grouped = self.cut.inside(members.cached(effects)[None])[:, 0]
        wanted = ~grouped & self._could_reach(members, gaps, critical)
        in_set = grouped.copy()
        if self.ratios is not None and self.mobility is not None:
            (low, high, usual), mobility = self.ratios, members.cached(self.mobility)
            in_set |= (mobility <= usual) & (gaps <= critical * low * mobility)
            wanted &= ~in_set & ((mobility > usual) | (gaps <= critical * high * mobility))
        in_set |= wanted & (gaps <= critical * self._errors(members, wanted))
        columns = [
            effects.per_unit(members, members.columns[KEY]),
            np.full(gaps.shape[1], self.number, np.int16),
            np.repeat(np.arange(effects.taus, dtype=np.int16), members.size),
            members.cached(effects),
        ]
        return pa.Table.from_arrays([*columns, *grouped, *in_set], schema=FLAG_SCHEMA)


def keep_sets(groups: Groups, sample: Sample, contact: str) -> tuple[KeptSets, Notes]:
    """Each unit's effect, groups and confidence sets. `sample` has each row by itself.

    For the least affected, gap_i = effect_i - threshold, dev_bi = gap_bi - gap_i, and se_i is
    the spread of dev_bi over draws. k is the 1 - alpha quantile of max_i dev_bi / se_i over the
    contact units: those on the threshold or, under `window`, within se_i * sqrt(ln rows) of it.
    The set is the group, and all units with gap_i <= k * se_i. For the most affected the gap
    is negated (Chernozhukov, Fernández-Val and Luo, Econometrica, 2018).
    """
    study, inference, all_sets = groups.study, groups.study.inference.of("groups"), []
    for at, cut in groups.cuts().items():
        mobility, rows = groups.mobility(at), study.totals.population_rows[at]
        window = math.sqrt(math.log(rows)) if contact == "window" else 0.0
        all_sets.append(
            _Sets(at, study.populations[at], study.units, inference, cut, mobility, window)
        )
    largest = study.rows.scan(lambda batch, sets: sets.contact(batch), all_sets)
    all_sets = [
        replace(sets, critical=tuple(inference.critical(z[:, None]) for z in own.values))
        for sets, own in zip(all_sets, largest, strict=True)
    ]
    if study.is_linear:
        all_sets = [
            own.calibrated(study.probe(own.number), study.staged_rows(own.number) * study.taus)
            for own in all_sets
        ]

    def flags(batch: Batch) -> pa.Table:
        return pa.concat_tables([sets.flags(batch) for sets in all_sets])

    kept = KeptSets.of(study.sample, study.engine.keep(sample.rows, flags, FLAG_SCHEMA), groups.u)
    return kept, (_BY_GRADIENT,) * any(sets.ratios is not None for sets in all_sets)
