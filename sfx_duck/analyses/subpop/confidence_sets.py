"""Outer confidence sets: the units that may belong to the least or the most affected.

A unit is a row or, under `qr`, a row at one tau. For the least affected, let gap_i = effect_i -
threshold, dev_bi = gap_bi - gap_i in draw b, and se_i the spread of dev_bi over the draws. For the
most affected the gap is negated.

The *contact* units are those on the threshold or, under `contact="window"`, those within
se_i * sqrt(ln rows) of it. The critical value k is the 1 - alpha quantile of max_i dev_bi / se_i
over them. The set is the estimated group, and all units with gap_i <= k * se_i (Chernozhukov,
Fernández-Val and Luo, Econometrica, 2018).

One pass finds k, and a second flags the units. In both, a screen spares the units that are plainly
far from the threshold from being evaluated in every draw.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sfx_duck.analyses.subpop.kept_sets import FLAG_SCHEMA, KeptSets
from sfx_duck.arrays import Array
from sfx_duck.arrow_arrays import from_numpy
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.gaps import Gaps, GapScreen
from sfx_duck.effects.groups import Groups
from sfx_duck.effects.shrinkage import ShrunkEffects, shrunk_effects
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.summaries import Maximum
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.populations import Population
from sfx_duck.sample.sample import Sample

_PLACED_BY_GRADIENT = Note(
    "So many rows are near the edge of a confidence set that most were placed by their gradient, "
    "with a standard error that is within the noise of the draws' own."
)
_NEAREST_IS_TOO_SMALL = warning(
    "These confidence sets are likely too small. Where the effect depends on several variables "
    "or quantiles, 90% sets under contact='nearest' held their whole group in about 75% of "
    "simulations or fewer. Use contact='window'."
)


@dataclass(frozen=True)
class _ContactUnits:
    """The first pass, for one population."""

    index: int
    population: Population
    gaps: Gaps
    screen: GapScreen
    window: float  # in standard errors; 0 keeps to the units on the threshold

    def largest_z(self, batch: Batch) -> Maximum:
        """(2 sides, draws): the largest dev / se among the contact units."""
        members = batch.cached(self.population.pick)
        inference, cut = self.gaps.inference, self.gaps.cut
        draw_count = len(inference.as_draws(cut.thresholds[inference.used_draws]))
        largest = np.full((2, draw_count), -np.inf)
        units, wanted, *_ = self.gaps.distinct(members, self._candidates(members))
        gaps = self.gaps.estimated(units)
        for side, places, deviations, se in self.gaps.deviations(units, wanted):
            is_close = np.abs(gaps[side, places]) <= np.maximum(cut.tolerance, self.window * se)
            is_contact = is_close & (se > 0)
            z = inference.as_draws(deviations.T[is_contact].T) / se[is_contact]
            largest[side] = np.fmax(largest[side], np.fmax.reduce(z, axis=1, initial=-np.inf))
        return Maximum(largest)

    def _candidates(self, members: Batch) -> Array:
        """(2 sides, units): flags for those that may be contact units."""
        gaps = self.gaps.estimated(members)
        candidates = np.abs(gaps) <= self.gaps.cut.tolerance
        if self.window:
            candidates |= self.screen.could_be_within(members, gaps, self.window)
        return candidates & self.gaps.units.effects.per_unit(members, members.weight > 0)


@dataclass(frozen=True)
class _ConfidenceSets:
    """The second pass, for one population."""

    index: int
    population: Population
    gaps: Gaps
    screen: GapScreen
    critical: Array  # (2 sides, 1)

    def flags(self, batch: Batch, shrunk: ShrunkEffects | None) -> pa.Table:
        """A row of FLAG_SCHEMA for each of the population's units."""
        effects = self.gaps.units.effects
        members = batch.cached(self.population.pick)
        gaps = self.gaps.estimated(members)
        in_group = self.gaps.cut.inside(members.cached(effects)[None])[:, 0]

        screened = self.screen.settle(members, gaps, self.critical)
        is_undecided = screened.is_undecided & ~in_group
        se = self.gaps.standard_errors(members, is_undecided)
        in_set = in_group | screened.is_inside | (is_undecided & (gaps <= self.critical * se))

        keys = effects.per_unit(members, members.columns[KEY])
        indices = np.full(len(keys), self.index, np.int16)
        tau_numbers = np.repeat(np.arange(effects.taus, dtype=np.int16), members.size)
        values = [keys, indices, tau_numbers, members.cached(effects), *in_group, *in_set]
        columns = list(map(from_numpy, values))
        if shrunk is None:
            columns.append(pa.nulls(len(keys), pa.float64()))
        else:
            columns.append(from_numpy(self._shrunk_effects(members, shrunk)))
        return pa.Table.from_arrays(columns, schema=FLAG_SCHEMA)

    def _shrunk_effects(self, members: Batch, shrunk: ShrunkEffects) -> Array:
        effects = self.gaps.units.effects
        is_unshrunk = np.array_equal(shrunk.effects.beta[0], effects.beta[0])
        if is_unshrunk and not shrunk.shifts.any():
            return members.cached(effects)
        return shrunk(members)


def keep_sets(groups: Groups, sample: Sample, contact: str) -> tuple[KeptSets, Notes]:
    """Store each unit's effects, groups and confidence sets. `sample` has each row by itself."""
    fitted = groups.fitted
    all_sets = _find_sets(groups, contact)
    shrunk = shrunk_effects(fitted)

    def flags(batch: Batch) -> pa.Table:
        return pa.concat_tables([sets.flags(batch, shrunk) for sets in all_sets])

    table = fitted.sample.engine.store_mapped_rows(sample.rows, flags, FLAG_SCHEMA)
    notes = []
    if any(sets.screen.is_approximate for sets in all_sets):
        notes.append(_PLACED_BY_GRADIENT)
    if contact == "nearest" and _varies_in_several_directions(fitted):
        notes.append(_NEAREST_IS_TOO_SMALL)
    return KeptSets.of(fitted.sample, table, groups.u), tuple(notes)


def _find_sets(groups: Groups, contact: str) -> list[_ConfidenceSets]:
    """One pass, for each population's critical values."""
    fitted = groups.fitted
    inference = fitted.inference.for_kind("groups")
    all_contacts = []
    for index, cut in groups.cuts().items():
        window = 0.0
        if contact == "window":
            window = math.sqrt(math.log(fitted.totals.population_rows[index]))
        gaps = Gaps(fitted.units, inference, cut)
        population = fitted.populations[index]
        all_contacts.append(_ContactUnits(index, population, gaps, groups.screen(index), window))
    all_largest = fitted.rows.scan(lambda batch, units: units.largest_z(batch), all_contacts)

    all_sets = []
    for units, largest in zip(all_contacts, all_largest, strict=True):
        by_side = [inference.uniform_critical(z[:, None]) for z in largest.values]
        critical = np.array(by_side)[:, None]
        screen = units.screen.calibrated(fitted, units.index, units.gaps, critical)
        all_sets.append(
            _ConfidenceSets(units.index, units.population, units.gaps, screen, critical)
        )
    return all_sets


def _varies_in_several_directions(fitted: FittedSample) -> bool:
    """Whether units with the same effect can err in different ways. Tied cells cannot."""
    moderators = fitted.sample.layout.moderators(fitted.effects.estimand.is_linear)
    has_numbers = any(level is None for _, level in moderators)
    names = {name for name, _ in moderators}
    return has_numbers and (fitted.effects.taus > 1 or len(names) > 1)
