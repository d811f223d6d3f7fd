"""Predictions for the held-out check: the model, or a learner, fitted on half of the sample.

The check splits the sample in two several times. `halves` describes the splits as draws: draw 0 is
the whole sample, and each later draw gives weight to one split's training half alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import OptionError, counted
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.basis import find_basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.learners import Learner, TrainedLearner, default_boosting, is_classifier, train
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.fitting import LAST_STEP_SLACK, flat_start, refit_exactly
from sfx_duck.models.mean.objective import MeanObjective
from sfx_duck.models.propensity import Assignment
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Multipliers
from sfx_duck.sample.sample import Sample

# Gives each row's predicted outcome at the low value of `var`, and its predicted effect.
Predictor = Callable[[Batch], tuple[Array, Array]]

# A coefficient that moves the linear predictor this far has separated the outcome.
_SEPARATED_MOVE = 15


def refit_on_halves(sample: Sample, effects: Effects, halves: Multipliers) -> list[Predictor]:
    """Refit the mean model that gave `effects` on each training half.

    Each refit starts from a constant mean. From the sample's fit, a coefficient that a half cannot
    identify would keep a value that the held-out rows helped to estimate.
    """
    family = effects.estimand.link
    assert isinstance(family, Family), "only a mean model has a held-out check"
    basis = find_basis(sample)
    start = flat_start(sample, MeanObjective(family, basis))
    # Fit on the pilot, a subsample, first. On a small table it holds all rows.
    gamma = refit_exactly(sample.pilot(), start, halves).gamma
    if sample.pilot_rate < 1:
        # A coefficient that is separated in the pilot alone would take many passes to come back.
        is_separated = np.abs(gamma - gamma[0]) * basis.reach > _SEPARATED_MOVE
        gamma = np.where(is_separated, gamma[0], gamma)
        gamma = refit_exactly(sample.rows, start, halves, gamma, LAST_STEP_SLACK).gamma
    predictors: list[Predictor] = []
    for beta in basis.beta(gamma[1:]):
        predictors.append(_ModelPredictor(Effects(effects.estimand, beta[None, None])))
    return predictors


@dataclass(frozen=True, eq=False)
class _ModelPredictor:
    effects: Effects  # with one draw and one tau

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        baseline = self.effects.estimand.baseline(batch, self.effects.beta[0, 0])
        return baseline, self.effects.in_draw(batch, 0)


def learn_on_halves(
    sample: Sample, learner: Learner | str, assignment: Assignment, halves: Multipliers, seed: int
) -> tuple[list[Predictor], Notes]:
    """Train a copy of the learner for each value of `var`, in each training half.

    Learners need their rows in memory, so they see only those in the pilot, a subsample. The text
    "boosting" stands for our default learner.
    """
    if isinstance(learner, str):
        learner = default_boosting()
    if is_classifier(learner) and sample.totals.not_binary:
        raise OptionError(
            "learner is a classifier, but the outcome is neither 0 nor 1 in "
            f"{counted(sample.totals.not_binary, 'row')}. Give a regressor."
        )
    feature_layout = _feature_layout(sample.layout)
    pilot = sample.pilot().single_batch
    assert pilot is not None
    features = _features(pilot, feature_layout)
    is_weighted = np.ptp(pilot.weight) > 0

    def train_on(is_used: Array) -> TrainedLearner:
        weights = pilot.weight[is_used] if is_weighted else None
        return train(learner, features[is_used], pilot.y[is_used], weights, seed)

    is_high = assignment.is_high(pilot)
    training_masks = (halves.weights(pilot, slice(1, None)) > 0) & assignment.is_compared(pilot)
    predictors: list[Predictor] = []
    ignored_weights = False
    for is_training in training_masks:
        at_low = train_on(is_training & ~is_high)
        at_high = train_on(is_training & is_high)
        ignored_weights |= at_low.ignored_weights or at_high.ignored_weights
        predictors.append(_LearnerPredictor(feature_layout, at_low, at_high))

    training_rows = training_masks.sum(axis=1).mean()
    sampling = "" if sample.pilot_rate >= 1 else ", a random sample of its half"
    notes = [Note(f"The learner trained on about {training_rows:,.0f} rows{sampling}.")]
    if ignored_weights:
        notes.append(warning("The learner takes no sample_weight, so only the check is weighted."))
    return predictors, tuple(notes)


@dataclass(frozen=True, eq=False)
class _LearnerPredictor:
    feature_layout: Layout
    at_low: TrainedLearner  # trained on the rows with `var` at its low value
    at_high: TrainedLearner

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        if not batch.size:
            return np.zeros(0), np.zeros(0)
        features = _features(batch, self.feature_layout)
        low = self.at_low.predict(features)
        return low, self.at_high.predict(features) - low


def _feature_layout(layout: Layout) -> Layout:
    """A design with each column and level of the model but `var`, and no interactions."""
    inputs = layout.moderators(is_linear=False)
    if layout.offset:
        inputs = inputs | {(layout.offset, None)}
    if not inputs:
        raise OptionError("A learner needs columns to learn from. Add them to the formula.")
    observed = tuple(Product(parts=(feature,)) for feature in sorted(inputs, key=str))
    return replace(layout, observed=observed)


def _features(batch: Batch, feature_layout: Layout) -> Array:
    """(rows, features), as scikit-learn wants them."""
    return Batch(batch.columns, feature_layout).x.T
