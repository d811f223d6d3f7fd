"""How well bins follow a population's draws, and how many units to evaluate where they do not.

In a draw, a bin of effects moves as one. Its units really *scatter* around that move, since their
gradients differ. Let s be the root mean square of the scatter, and sigma the standard deviation of
a normal law as dense as the effects are nearby. Two errors of a draw's quantile follow:

- The bias of bins. Scatter widens the distribution, which moves a quantile by about s^2 / sigma.
  Bins cannot show that.
- The noise of n evaluated units. Which of them happen to cross the quantile moves it by about
  sqrt(7 * s * sigma / n).

Both are measured on a subsample in the first few draws, at each decile of the effects, and are
given in standard errors of the decile, as a root mean square over the deciles.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sfx_duck.arrays import Array, ratio
from sfx_duck.effects.fitted_sample import FittedSample
from sfx_duck.effects.one_step.bins import EffectBins
from sfx_duck.effects.quantiles import levels_for

# The most and the fewest units of a population that are evaluated in every draw.
EVALUATED_UNITS = 200_000
_FEWEST_EVALUATED = 65_536
# In standard errors: a bias that is let pass, and the noise that is worth following.
_NEGLIGIBLE_BIAS = 0.04
_NOTABLE_NOISE = 0.07

# 0.05, 0.10, ..., 0.95: the deciles, and the ends of the tenth around each.
_TWENTIETHS = levels_for(np.arange(1, 20) / 20)
_MEASURED_DRAWS = 48
_NUMERICALLY_ZERO = 1e-9


@dataclass(frozen=True)
class BinAccuracy:
    """Each field is (9,), for the deciles."""

    deciles: Array  # of the fitted effects
    scatter: Array  # s
    spread: Array  # sigma
    se: Array  # of the decile

    @classmethod
    def measure(cls, fitted: FittedSample, index: int, all_bins: EffectBins) -> BinAccuracy:
        """For the population with this index and these bins."""
        subsample = fitted.unit_subsample(index)
        bins = all_bins.first_draws(_MEASURED_DRAWS)
        effects = fitted.effects.in_draws(subsample, slice(0, len(bins.steps)))

        cells = bins.edges.searchsorted(subsample.cached(fitted.effects))
        unit_bins = np.minimum(bins.filled.searchsorted(cells), len(bins.filled) - 1)
        bin_moves = bins.steps @ bins.gradients
        squared_scatter = (effects - effects[0] - bin_moves[:, unit_bins])[1:] ** 2

        quantiles = bins.quantiles(_TWENTIETHS, fitted.workers)
        deciles, tenth_ends = quantiles[:, 1::2], quantiles[0, ::2]
        # (9, units): whether a unit is in the tenth around a decile, and its share of that tenth.
        in_tenth = np.searchsorted(tenth_ends, effects[0]) == np.arange(1, len(tenth_ends))[:, None]
        tenth_weights = in_tenth @ subsample.weight
        shares = np.nan_to_num(ratio(in_tenth * subsample.weight, tenth_weights[:, None]))
        return cls(
            deciles=deciles[0],
            scatter=np.sqrt(np.mean(squared_scatter @ shares.T, axis=0)),
            # A tenth of a normal law is about a third of a standard deviation wide.
            spread=3 * np.diff(tenth_ends),
            se=np.sqrt(np.nanmean((deciles[1:] - deciles[0]) ** 2, axis=0)),
        )

    @property
    def has_scatter(self) -> bool:
        """False if units of equal effect move alike, up to rounding."""
        return bool((self.scatter > _NUMERICALLY_ZERO * self.se).any())

    def bias(self) -> float:
        """The error of draws from bins, in standard errors."""
        spread = np.maximum(self.spread, self.scatter)
        return self._in_standard_errors(self.scatter * self.scatter / spread)

    def noise(self, unit_count: int) -> float:
        """How much it matters which of so many units cross a quantile, in standard errors."""
        spread = np.maximum(self.spread, self.scatter)
        return self._in_standard_errors(np.sqrt(7 * self.scatter * spread / unit_count))

    def _in_standard_errors(self, errors: Array) -> float:
        return float(np.sqrt(np.mean(np.nan_to_num(ratio(errors, self.se)) ** 2)))


@dataclass(frozen=True)
class EvaluationPlan:
    rate: float | None  # the share of the units to evaluate in every draw; None where bins will do
    error: float  # that is left in a draw, in standard errors


def plan_evaluation(accuracy: BinAccuracy, unit_count: int, units_in_all: int) -> EvaluationPlan:
    """For a population of `unit_count` units, where all populations have `units_in_all`."""
    # Which units happen to cross a quantile is noise of an exact draw that bins smooth away.
    # That does no harm, so it is followed only where all populations together are small.
    if units_in_all <= EVALUATED_UNITS and accuracy.noise(unit_count) > _NOTABLE_NOISE:
        return EvaluationPlan(rate=1.0, error=0.0)

    # So many units would have a noise of half the negligible bias.
    enough = (2 * accuracy.noise(1) / _NEGLIGIBLE_BIAS) ** 2
    sampled_units = int(np.clip(enough, _FEWEST_EVALUATED, EVALUATED_UNITS))
    rate = min(1.0, sampled_units / unit_count)
    sampling_error = accuracy.noise(sampled_units) * np.sqrt(1 - rate)
    bias = accuracy.bias()
    error = min(bias, sampling_error)
    if bias > max(_NEGLIGIBLE_BIAS, sampling_error):
        return EvaluationPlan(rate, error)
    return EvaluationPlan(None, error)
