"""Units' gaps to the two thresholds, and their standard errors: what confidence sets rest on.

A unit's *gap* is its effect minus the threshold for the least affected, and the negative of that
for the most affected. So it is at most zero inside a group. Its *deviation* in a draw is that
draw's gap minus the estimated one, and its standard error is the spread of those deviations.
Arrays of gaps, and of flags on them, are (2 sides, units).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfx_duck.arrays import Array, blocks
from sfx_duck.effects.cut import LEAST, MOST, Cut
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import TAU, Batch
from sfx_duck.uncertainty.inference import Inference

_DEVIATIONS_AT_ONCE = 1 << 16


class GapDeviations(NamedTuple):
    """Some units' deviations on one side."""

    side: int
    places: Array  # (units,): where they are among the batch's units
    deviations: Array  # (draws, units)
    se: Array  # (units,)


class DistinctUnits(NamedTuple):
    """Units that stand for some of a batch's units, the *chosen* ones."""

    units: Batch  # one to a row
    wanted: Array  # (2 sides, units): flags on their gaps
    places: Array  # (chosen,): where the chosen are among the batch's units
    numbers: Array  # (chosen,): which of `units` stands for each


@dataclass(frozen=True)
class Gaps:
    """Evaluates the gaps of one population. `members` is always a batch of its rows only."""

    units: Units
    inference: Inference
    cut: Cut

    def estimated(self, members: Batch) -> Array:
        return self.cut.gaps(members.cached(self.units.effects)[None])[:, 0]

    def deviations(self, units: Batch, wanted: Array) -> Iterator[GapDeviations]:
        """Those of the wanted gaps, a few units at a time. `units` has one in each row."""
        effects, draws = self.units.effects, self.inference.used_draws
        threshold_moves = (self.cut.thresholds[draws] - self.cut.thresholds[0]).T.copy()
        largest_effect = self.cut.tolerance / TIE_TOLERANCE
        for block in blocks(units.size, threshold_moves.shape[1], values=_DEVIATIONS_AT_ONCE):
            effect_moves = effects.by_unit(units, block, draws)
            effect_moves -= units.cached(effects)[block, None]
            for side, is_wanted in enumerate(wanted[:, block]):
                if not is_wanted.any():
                    continue
                moves = effect_moves if is_wanted.all() else effect_moves[is_wanted]
                if side == LEAST:
                    deviations = (moves - threshold_moves[side]).T
                else:
                    deviations = (threshold_moves[side] - moves).T
                se = self.inference.spread(deviations, largest_effect)
                yield GapDeviations(side, block.start + np.flatnonzero(is_wanted), deviations, se)

    def distinct(self, members: Batch, wanted: Array) -> DistinctUnits:
        """The units to evaluate for the wanted gaps: one of those that tie in every draw."""
        effects = self.units.effects
        places = np.flatnonzero(wanted[LEAST] | wanted[MOST])
        chosen = effects.take(members, places)
        keys = self.units.tie_keys(chosen)
        # Keys sort by the effect, so the units of one side come together.
        _, first_with_key, numbers = np.unique(keys, return_index=True, return_inverse=True)
        if TAU in chosen.columns:  # they must stay in the order of their taus
            order = np.argsort(first_with_key)
            first_with_key, numbers = first_with_key[order], np.argsort(order)[numbers]
        is_wanted = np.zeros((2, len(first_with_key)), bool)
        for side in (LEAST, MOST):
            is_wanted[side, numbers[wanted[side, places]]] = True
        return DistinctUnits(chosen.take(first_with_key), is_wanted, places, numbers)

    def standard_errors(self, members: Batch, wanted: Array) -> Array:
        """(2 sides, units). Only the entries of the wanted gaps mean anything."""
        distinct = self.distinct(members, wanted)
        distinct_se = np.zeros(distinct.wanted.shape)
        for evaluated in self.deviations(distinct.units, distinct.wanted):
            distinct_se[evaluated.side, evaluated.places] = evaluated.se
        se = np.zeros(wanted.shape)
        se[:, distinct.places] = distinct_se[:, distinct.numbers]
        return se


class Screened(NamedTuple):
    """Flags on gaps. One that has neither is outside the confidence set, unless in the group."""

    is_inside: Array  # known to be in the set
    is_undecided: Array  # needs its standard error


class GapScreen(ABC):
    """Settles what it can about gaps without evaluating their units in every draw.

    `critical` is (2 sides, 1): a confidence set holds the gaps within so many standard errors.
    """

    @property
    def is_approximate(self) -> bool:
        """Whether `settle` places some units by an approximate standard error."""
        return False

    @abstractmethod
    def could_be_within(self, members: Batch, gaps: Array, errors: Array | float) -> Array:
        """Flags for all gaps that might be within so many standard errors of zero."""

    def settle(self, members: Batch, gaps: Array, critical: Array) -> Screened:
        """Which gaps are known to be in the confidence set, and which must be evaluated."""
        return Screened(np.zeros(gaps.shape, bool), self.could_be_within(members, gaps, critical))

    def calibrated(
        self, fitted: FittedSample, index: int, gaps: Gaps, critical: Array
    ) -> GapScreen:
        """The screen for population `index` to `settle` by, once `critical` is known."""
        return self
