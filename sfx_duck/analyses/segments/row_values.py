"""What each row contributes to its segment: a measure of its effect, and of its baseline.

The model predicts a row's outcome at the two values of `var`, m0 and m1. With d for `var` at its
high value and e for the chance of that, the row's doubly robust scores are

    effect   = m1 - m0 + d (y - m1) / e - (1 - d) (y - m0) / (1 - e)
    baseline = m0 + (1 - d) (y - m0) / (1 - e)

If e is right, their means are right in any segment, whatever the formula lacks. Where there is no
e, or no m0, the effect is the model's own, and the baseline is y moved by the model to the low
value.

A relative effect has a score over m0, and a *divisor*: the baseline's score over m0. A segment's
estimate is the ratio of their sums. If e is right, that is a mean of the rows' true relative
effects, each weighted by its true baseline over the fitted one. So a ratio that all rows share is
found whatever the formula lacks, and with a right baseline it is the plain mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfx_duck.analyses.segments.missed_events import Noise
from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import DataError, OptionError
from sfx_duck.models.effects import Effects
from sfx_duck.models.propensity import Assignment, fit_assignment, read_assignment
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.options.fit import FitOptions
from sfx_duck.sample.sample import Sample

# Two values of a number that have less than this share of the weight are points on a scale, and
# not the arms of a study.
_SMALLEST_COMPARED_SHARE = 0.1


class RowValues(NamedTuple):
    """Each field is (rows,). `effect`, `baseline` and `divisor` are 0 where a row takes no part."""

    predicted: Array  # the model's effect; under qr, its mean over the taus
    effect: Array
    baseline: Array
    takes_part: Array
    is_high: Array
    noise: Noise | None = None  # only beside a score
    divisor: Array | None = None  # only beside the score of a relative effect


@dataclass(frozen=True, eq=False)
class RowMeasure:
    """Gives the `RowValues` of a batch. It may be sent to another machine."""

    effects: Effects
    assignment: Assignment | None  # None where there are no scores
    has_baseline: bool  # a quantile regression has none
    is_binary: bool  # the outcome
    mean_outcome: float

    def __call__(self, batch: Batch) -> RowValues:
        predicted = batch.cached(self.effects)
        if self.effects.taus > 1:
            predicted = predicted.reshape(self.effects.taus, -1).mean(axis=0)
        beta = self.effects.beta[0, 0]
        if self.assignment is None:
            everyone = np.ones(batch.size, bool)
            baseline = self.moved_outcome(batch, beta[None])[0]
            return RowValues(predicted, predicted, baseline, everyone, is_high=~everyone)

        takes_part = self.assignment.takes_part(batch)
        is_high = self.assignment.is_high(batch)
        chance = batch.cached(self.assignment)
        own_chance = np.abs(chance - ~is_high)
        sensitivity = np.divide(1, own_chance, out=np.zeros(batch.size), where=takes_part)
        low_outcome = self.effects.estimand.baseline(batch, beta)
        is_relative = self.effects.estimand.is_relative
        difference = predicted * low_outcome if is_relative else predicted
        own_outcome = low_outcome + is_high * difference
        residual = batch.y - own_outcome
        correction = residual * sensitivity
        at_low = correction * ~is_high
        effect = difference * takes_part + correction - 2 * at_low
        baseline = low_outcome * takes_part + at_low
        divisor = None
        if is_relative:
            effect, divisor = effect / low_outcome, baseline / low_outcome
            sensitivity *= (1 + predicted * ~is_high) / low_outcome
        noise = Noise(residual, self._variance_at(own_outcome), sensitivity)
        return RowValues(predicted, effect, baseline, takes_part, is_high, noise, divisor)

    def _variance_at(self, mean: Array) -> Array:
        """An outcome's variance at these means, up to a factor, and free of its units."""
        if self.is_binary:
            return np.maximum(mean * (1 - mean), 0)
        if self.effects.estimand.link.stays_positive:
            return mean / abs(self.mean_outcome)
        return np.ones(len(mean))

    def moved_outcome(self, batch: Batch, beta: Array) -> Array:
        """y + g(x0'beta) - g(x'beta) under (k, columns) coefficients, as (k, rows).

        Absorbed fixed effects cancel in it, and for a continuous `var` it is y.
        """
        shape = (len(beta), batch.size)
        if not self.has_baseline:
            return np.full(shape, np.nan)
        if batch.layout.continuous:
            return np.broadcast_to(batch.y, shape)
        estimand = self.effects.estimand
        as_observed = estimand.link.mean(beta @ batch.x + batch.offset)
        return batch.y + estimand.baseline(batch, beta) - as_observed

    def moved_outcome_gradient(self, batch: Batch) -> Array:
        """d `moved_outcome` / d beta at the estimate, as (columns, rows)."""
        beta, slope = self.effects.beta[0, 0], self.effects.estimand.link.slope
        at_low = batch.base * slope(beta @ batch.base + batch.offset)
        return at_low - batch.x * slope(beta @ batch.x + batch.offset)


class Scoring(NamedTuple):
    """How the rows of one analysis are scored, or why they are not."""

    sample: Sample  # with any columns that the propensity needs
    assignment: Assignment | None
    notes: Notes
    propensity: str | None = None  # its definition
    rows_trimmed: int | None = None


def plan_scoring(sample: Sample, options: FitOptions, propensity: Any) -> Scoring:
    """Fit the propensity, if scores can be had. A `propensity` that cannot be used is refused."""
    obstacle = _obstacle_in_model(sample)
    if obstacle is None:
        sample, assignment, definition = read_assignment(sample, options, propensity)
        obstacle = _obstacle_in_values(sample, assignment)
    if obstacle is not None:
        if propensity is not None:
            raise OptionError(
                f"{obstacle}, so segments gives the model's predictions and uses no propensity. "
                "Leave propensity out."
            )
        return Scoring(sample, None, (Note(_model_only(obstacle)),))

    try:
        assignment, trimmed, notes = fit_assignment(sample, assignment, "The outcomes' estimate")
    except DataError:
        if propensity is not None:
            raise
        obstacle = f"No rows that are otherwise alike have the two values of {sample.var!r}"
        advice = "If it was randomised, give its chance as propensity."
        return Scoring(sample, None, (warning(f"{_model_only(obstacle)} {advice}"),))
    return Scoring(sample, assignment, notes, definition, trimmed)


def _obstacle_in_model(sample: Sample) -> str | None:
    if sample.taus:
        return "The model is a quantile regression"
    if sample.treatment.compare is None:
        return f"{sample.var!r} is continuous"
    if sample.roles.absorbed:
        return "The model absorbs fixed effects"
    return None


def _obstacle_in_values(sample: Sample, assignment: Assignment) -> str | None:
    var = sample.treatment.column
    if var.is_factor or sample.levels.get(var.name):
        return None

    def weights(batch: Batch) -> Array:
        return np.array([batch.weight @ assignment.is_compared(batch), batch.weight.sum()])

    compared, total = sample.pilot().sum(weights)
    if compared < _SMALLEST_COMPARED_SHARE * total:
        return f"Few rows have either of the compared values of {sample.var!r}"
    return None


def _model_only(obstacle: str) -> str:
    return (
        f"{obstacle}, so each segment's estimate is the model's prediction. It cannot show a "
        "pattern that the formula lacks."
    )
