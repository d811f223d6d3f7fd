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
from sfx_duck.effects.cut import GAP_SIGNS, Cut
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.quantiles import TIE_TOLERANCE
from sfx_duck.effects.units import Units
from sfx_duck.engine.batch import Batch
from sfx_duck.uncertainty.inference import Inference

_DEVIATIONS_AT_ONCE = 1 << 16


class GapDeviations(NamedTuple):
    """Some units' deviations on one side."""

    side: int
    places: Array  # (units,): where they are among the batch's units
    deviations: Array  # (draws, units)
    se: Array  # (units,)


@dataclass(frozen=True)
class Gaps:
    """Evaluates the gaps of one population. `members` is always a batch of its rows only."""

    units: Units
    inference: Inference
    cut: Cut

    def estimated(self, members: Batch) -> Array:
        return self.cut.gaps(members.cached(self.units.effects)[None])[:, 0]

    def deviations(self, members: Batch, wanted: Array) -> Iterator[GapDeviations]:
        """Those of the wanted gaps, a few units at a time."""
        effects, draws = self.units.effects, self.inference.used_draws
        threshold_moves = self.cut.thresholds[draws] - self.cut.thresholds[0]
        largest_effect = self.cut.tolerance / TIE_TOLERANCE
        chosen = np.flatnonzero(wanted.any(axis=0))
        for block in blocks(len(chosen), len(threshold_moves), values=_DEVIATIONS_AT_ONCE):
            places = chosen[block]
            units = effects.take(members, places)
            effect_moves = effects.in_draws(units, draws) - units.cached(effects)
            for side, is_wanted in enumerate(wanted[:, places]):
                moves = effect_moves if is_wanted.all() else effect_moves[:, is_wanted]
                deviations = (moves - threshold_moves[:, [side]]) * GAP_SIGNS[side]
                se = self.inference.spread(deviations, largest_effect)
                yield GapDeviations(side, places[is_wanted], deviations, se)

    def representatives(self, members: Batch, wanted: Array) -> Array:
        """(units,): for each wanted unit, the first one that ties with it in every draw.

        Evaluating that one is enough. A unit that is not wanted represents itself.
        """
        chosen = np.flatnonzero(wanted.any(axis=0))
        keys = self.units.tie_keys(self.units.effects.take(members, chosen))
        _, first_with_key, key_numbers = np.unique(keys, return_index=True, return_inverse=True)
        representatives = np.arange(wanted.shape[1])
        representatives[chosen] = chosen[first_with_key[key_numbers]]
        return representatives

    def standard_errors(self, members: Batch, wanted: Array) -> Array:
        """(2 sides, units). Only the entries of the wanted gaps mean anything."""
        representatives = self.representatives(members, wanted)
        to_evaluate = np.zeros(wanted.shape, bool)
        for side, is_wanted in enumerate(wanted):
            to_evaluate[side, representatives[is_wanted]] = True
        se = np.zeros(wanted.shape)
        for evaluated in self.deviations(members, to_evaluate):
            se[evaluated.side, evaluated.places] = evaluated.se
        return se[:, representatives]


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
