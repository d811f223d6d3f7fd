"""Tell the units that may change group in some draw from those that cannot.

On a large table a draw moves effects and thresholds very little. A unit is *near* a threshold if
its gap to it is within four root mean squares of that gap's movement across draws, plus a margin
for the error of the threshold itself. Only near units need to be evaluated in every draw.

Every other unit stays on its side in all draws, and belongs to an *aggregate*: those below both
thresholds, those between, and those above both. An aggregate acts as one unit, whose weighted sums
in every draw follow from its sums per PSU (a cluster, or a bucket of rows).

With discrete covariates, thousands of near units may share one effect in all draws. Such an *atom*
may change group, but does so as a whole. So each atom is an aggregate too, with one unit that is
evaluated for all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.cut import LEAST, MOST
from sfx_duck.effects.features import Features, PsuSums
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.one_step.gap_movement import GapMovement
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.engine.summaries import CappedList
from sfx_duck.sample.populations import Population

# The numbers of the aggregates. The first three count the thresholds that lie below their units.
BELOW, BETWEEN, ABOVE, FIRST_ATOM = 0, 1, 2, 3
_NEAR = -1  # in place of such a number, for a unit that is in none

# The most near units, and the most numbers of theirs, that one population brings into memory.
NEAR_UNITS = 600_000
_NEAR_VALUES = 30_000_000
_NEAR_MOVEMENTS = 4.0
_MOST_ATOMS = 32
# An atom has at least so many units in the population, and so many in its pilot.
_ATOM_UNITS, _ATOM_PILOT_UNITS = 4_096, 4


class SplitUnits(NamedTuple):
    """What a pass learns of a population."""

    near: CappedList  # batches of the near units, unless they are too many to keep
    # For each aggregate, the sums of the features. BETWEEN is in no group, and has its weight only.
    aggregate_sums: tuple[PsuSums, ...]


@dataclass(frozen=True, eq=False)
class NearThreshold:
    """Splits one population into its near units and its aggregates."""

    population: Population
    units: Units
    thresholds: Array  # (draws + 1, 2 sides), approximate
    margin: Array  # (2 sides, 1): the error of those thresholds
    movement: GapMovement
    atoms: Batch  # one unit of each
    most_kept: int  # near units

    @classmethod
    def of(
        cls, fitted: FittedSample, index: int, thresholds: Array, margin: Array
    ) -> NearThreshold:
        """For population `index`. Its atoms are found in its pilot, a random subsample."""
        pilot = fitted.pilot(index)
        values_per_unit = len(pilot.columns) + len(pilot.layout.names) * 2
        most_alone = min(NEAR_UNITS, _NEAR_VALUES // values_per_unit)
        without_atoms = cls(
            population=fitted.populations[index],
            units=fitted.units,
            thresholds=thresholds,
            margin=margin[:, None],
            movement=GapMovement.of(fitted.units, thresholds),
            atoms=pilot.take(slice(0)),
            # Several populations share twice the room of one.
            most_kept=most_alone * 2 // max(2, len(fitted.summarised)),
        )
        near = fitted.effects.take(pilot, without_atoms._aggregate_numbers(pilot) == _NEAR)
        pilot_share = max(1, pilot.size) / fitted.staged_rows(index)
        fewest_units = max(_ATOM_PILOT_UNITS, _ATOM_UNITS * pilot_share)
        return replace(without_atoms, atoms=_find_atoms(fitted.units, near, fewest_units))

    def pick_near(self, batch: Batch) -> Batch:
        """The population's near units, one to a row."""
        members = batch.cached(self.population.pick)
        return self.units.effects.take(members, self._aggregate_numbers(members) == _NEAR)

    def split(self, batch: Batch, features: Features) -> SplitUnits:
        effects, draws = self.units.effects, self.units.draws
        members = batch.cached(self.population.pick)
        numbers = self._aggregate_numbers(members)
        near = effects.take(members, numbers == _NEAR)
        sums = []
        for aggregate in range(FIRST_ATOM + self.atoms.size):
            units_per_row = effects.units_per_row(numbers == aggregate)
            if aggregate == BETWEEN:
                sums.append((draws.per_psu(members, units_per_row[None]),))
            else:
                rows = np.flatnonzero(units_per_row)
                counts = None if effects.taus == 1 else units_per_row[rows]
                sums.append(features.per_psu(members.take(rows), counts, draws))
        return SplitUnits(CappedList.of(near, near.size, self.most_kept), tuple(sums))

    def aggregate_effects(self) -> Array:
        """(draws + 1, aggregates): an effect for each that puts it on its proper side."""
        effects = np.empty((len(self.thresholds), FIRST_ATOM + self.atoms.size))
        effects[:, BELOW] = -np.inf
        effects[:, BETWEEN] = np.nan_to_num(self.thresholds.mean(axis=1))
        effects[:, ABOVE] = np.inf
        # Draw 0 is evaluated alone, as it is for all other units, so that ties are exact.
        for draws in (slice(0, 1), slice(1, None)):
            effects[draws, FIRST_ATOM:] = self.units.effects.in_draws(self.atoms, draws)
        return effects

    def _aggregate_numbers(self, members: Batch) -> Array:
        """(units,): each unit's aggregate, or _NEAR."""
        distances = members.cached(self.units.effects) - self.thresholds[0][:, None]
        is_above = distances > 0
        numbers = np.add(is_above[LEAST], is_above[MOST], dtype=np.int8)
        reach = _NEAR_MOVEMENTS * members.cached(self.movement) + self.margin
        is_near = np.abs(distances) <= reach
        numbers[is_near[LEAST] | is_near[MOST]] = _NEAR
        if self.atoms.size:
            keys = self.units.tie_keys(members)
            for aggregate, atom_key in enumerate(self.units.tie_keys(self.atoms), FIRST_ATOM):
                numbers[keys == atom_key] = aggregate
        return numbers


def _find_atoms(units: Units, near: Batch, fewest_units: float) -> Batch:
    """One unit for each of the commonest effects that at least so many of `near` share."""
    _, first_with_key, counts = np.unique(
        units.tie_keys(near), return_index=True, return_counts=True
    )
    commonest = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    is_atom = counts[commonest] >= fewest_units
    return near.take(np.sort(first_with_key[commonest[is_atom]]))
