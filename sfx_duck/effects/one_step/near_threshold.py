"""`refit="linear"`: tell the units that may change group in some draw from those that cannot.

The first are evaluated in every draw. The others, and units that share one effect with thousands
more, fall into a few lumps, each summed per PSU.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.features import Features
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch, CachedAcrossPasses
from sfx_duck.engine.summaries import CappedList
from sfx_duck.sample.populations import Population

if TYPE_CHECKING:
    from sfx_duck.effects.fitted import Study

NEAR_UNITS = 600_000
_NEAR_VALUES = 30_000_000
# In root mean squares of a unit's move against the threshold.
_REACH = 4.0
_HEAVY_UNITS = 4_096
_HEAVY_VALUES = 32
LEAST, MIDDLE, MOST, FIRST_HEAVY, NEAR = 0, 1, 2, 3, -1


@dataclass(frozen=True, eq=False)
class Mobility(CachedAcrossPasses):
    """How far each unit's gap to the two thresholds moves across draws, to first order."""

    units: Units
    thresholds: Array  # (2,)
    covariance: Array  # (taus, coefficients, coefficients)
    with_threshold: Array  # (taus, 2, coefficients)
    of_threshold: Array  # (2, 1)

    @classmethod
    def of(cls, units: Units, thresholds: Array) -> Mobility:
        """`thresholds` is (draws + 1, 2)."""
        moves = np.nan_to_num(thresholds[units.draws.full_variance] - thresholds[0])
        steps = units.effects.steps()[units.draws.full_variance].transpose(1, 0, 2)
        return cls(
            units,
            thresholds[0],
            steps.transpose(0, 2, 1) @ steps / len(moves),
            moves.T @ steps / len(moves),
            np.mean(moves**2, axis=0)[:, None],
        )

    def __call__(self, batch: Batch) -> Array:
        """sqrt(mean_b (G_i @ step_b - move_b)^2), as (2, units).

        G_i is the gradient of unit i's effect, step_b the draw's change in the coefficients,
        and move_b its change in the threshold.
        """
        effects = self.units.effects
        gradient, squares = batch.cached(effects.gradient), []
        for tau, rows in effects.by_tau(batch):
            own = gradient[:, rows]
            alone = np.einsum("ij,ij->j", self.covariance[tau] @ own, own)
            squares.append(alone - 2 * self.with_threshold[tau] @ own + self.of_threshold)
        return np.sqrt(np.maximum(np.hstack(squares), 0))


@dataclass(frozen=True, eq=False)
class Sieve:
    population: Population
    mobility: Mobility
    margin: Array  # (2, 1): the error of the thresholds that `mobility` was given
    heavy: Batch  # one unit for each heavy effect near a threshold
    cap: int

    @classmethod
    def of(cls, study: Study, at: int, thresholds: Array, margin: Array) -> Sieve:
        units, pilot = study.units, study.pilot(at)
        mobility = Mobility.of(units, thresholds)
        width = len(pilot.columns) + len(pilot.layout.names) * 2
        cap = min(NEAR_UNITS, _NEAR_VALUES // width) * 2 // max(2, len(study.summarised))
        blank = cls(study.populations[at], mobility, margin[:, None], pilot.take(slice(0)), cap)
        near = units.effects.take(pilot, blank.lumps(pilot) == NEAR)
        _, first, times = np.unique(units.fingerprints(near), return_index=True, return_counts=True)
        largest = np.argsort(-times, kind="stable")[:_HEAVY_VALUES]
        share = max(1, pilot.size) / study.staged_rows(at)
        is_heavy = times[largest] >= max(4, _HEAVY_UNITS * share)
        heavy = near.take(np.sort(first[largest[is_heavy]]))
        return cls(blank.population, mobility, blank.margin, heavy, cap)

    def lumps(self, members: Batch) -> Array:
        """Each unit's lump, or NEAR."""
        units = self.mobility.units
        gaps = members.cached(units.effects) - self.mobility.thresholds[:, None]
        is_near = (np.abs(gaps) <= _REACH * members.cached(self.mobility) + self.margin).any(axis=0)
        lump = np.where(is_near, NEAR, (gaps[0] > 0) + (gaps[1] > 0).astype(int))
        if self.heavy.size:
            marks = units.fingerprints(members)
            for number, mark in enumerate(units.fingerprints(self.heavy), FIRST_HEAVY):
                lump[marks == mark] = number
        return lump

    def near(self, batch: Batch) -> Batch:
        members = batch.cached(self.population.pick)
        return self.mobility.units.effects.take(members, self.lumps(members) == NEAR)

    def split(self, batch: Batch, features: Features) -> tuple[CappedList, dict[int, Any]]:
        """The near units, and each lump's sums per PSU."""
        effects, draws = self.mobility.units.effects, self.mobility.units.draws
        members = batch.cached(self.population.pick)
        lump = self.lumps(members)
        near = effects.take(members, lump == NEAR)
        sums = {}
        for number in range(FIRST_HEAVY + self.heavy.size):
            times = (lump == number).reshape(effects.taus, -1).sum(axis=0)
            if number == MIDDLE:
                sums[number] = Features().per_psu(members, times, draws)
            else:
                rows = np.flatnonzero(times)
                sums[number] = features.per_psu(members.take(rows), times[rows], draws)
        return CappedList.of(near, near.size, self.cap), sums
