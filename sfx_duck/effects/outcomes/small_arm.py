"""Keep an experiment's small arm from looking more certain than it is.

A small arm may by chance have none of an outcome's rare large values, as when few visitors buy. Its
scores are then all small and on one side, and flipping their signs finds a pattern. The large arm
knows better how far outcomes spread. So each score's variance is raised to what it would be on
average if the arms were assigned anew, wherever that is larger.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.effects.outcomes.regressors import Regressors
from sfx_duck.engine.batch import Batch
from sfx_duck.models.flexible.dose import Dose
from sfx_duck.sample.sample import Sample

_LARGEST_SHARE = 1 / 3  # of the weight in an arm that counts as small


@dataclass(frozen=True)
class UnequalArms:
    """The two values of `var`, where rows had them by chance and one is rare."""

    dose: Dose
    high_value: float
    high_share: float

    def variances(self, batch: Batch, scores: Array) -> Array:
        """(2, k): the sums of squares of weighted (k, rows) scores, as observed and if reassigned.

        A row's score is proportional to d - p, whose square would be p (1 - p) on average.
        """
        odds = self.high_share / (1 - self.high_share)
        reassigned = np.where(self.dose.values(batch) == self.high_value, odds, 1 / odds)
        return np.vstack([np.ones(batch.size), reassigned]) @ (scores**2).T


def widening(variances: Array) -> Array:
    """(k,): what to multiply each score by, given the `variances` over all rows."""
    observed, reassigned = variances
    return np.sqrt(np.maximum(1, reassigned / np.where(observed > 0, observed, np.inf)))


def unequal_arms(sample: Sample, regressors: Regressors) -> UnequalArms | None:
    """None unless the rows seem to have been assigned one by one, and unequally."""
    if regressors.flexible.predict_var or sample.fixed_effects or sample.roles.cluster:
        return None
    dose, pilot = regressors.added.dose, regressors.pilot
    doses = dose.values(pilot)
    values = np.unique(doses)
    if len(values) != 2:
        return None
    high_share = float(np.average(doses == values[1], weights=pilot.weight))
    if min(high_share, 1 - high_share) > _LARGEST_SHARE:
        return None
    return UnequalArms(dose, float(values[1]), high_share)
