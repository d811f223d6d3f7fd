"""Predictions for the held-out check: the model, or a learner, fitted on half of the sample.

The check splits the sample in two several times. `halves` describes the splits as draws: draw 0 is
the whole sample, and each later draw gives weight to one split's training half alone.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, OptionError, first_line
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.basis import find_basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.mean.families import Family
from sfx_duck.models.mean.fitting import LAST_STEP_SLACK, flat_start, refit_exactly
from sfx_duck.models.mean.objective import MeanObjective
from sfx_duck.models.propensity import Assignment
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Multipliers
from sfx_duck.sample.sample import Sample

# Gives each row's predicted outcome at the low value of `var`, and its predicted effect.
Predictor = Callable[[Batch], tuple[Array, Array]]
# An object with scikit-learn's `fit(x, y)` and `predict(x)`.
Learner = Any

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
        learner = _default_boosting()
    feature_layout = _feature_layout(sample.layout)
    pilot = sample.pilot().single_batch
    assert pilot is not None
    features = _features(pilot, feature_layout)
    is_weighted = np.ptp(pilot.weight) > 0
    takes_weights = "sample_weight" in inspect.signature(learner.fit).parameters

    def train(is_used: Array) -> Learner:
        weights = pilot.weight[is_used] if is_weighted and takes_weights else None
        return _trained_copy(learner, features[is_used], pilot.y[is_used], weights, seed)

    is_high = assignment.is_high(pilot)
    training_masks = (halves.weights(pilot, slice(1, None)) > 0) & assignment.is_compared(pilot)
    predictors: list[Predictor] = []
    for is_training in training_masks:
        at_low = train(is_training & ~is_high)
        at_high = train(is_training & is_high)
        predictors.append(_LearnerPredictor(feature_layout, at_low, at_high))

    training_rows = training_masks.sum(axis=1).mean()
    sampling = "" if sample.pilot_rate >= 1 else ", a random sample of its half"
    notes = [Note(f"The learner trained on about {training_rows:,.0f} rows{sampling}.")]
    if is_weighted and not takes_weights:
        notes.append(warning("The learner takes no sample_weight, so only the check is weighted."))
    return predictors, tuple(notes)


@dataclass(frozen=True, eq=False)
class _LearnerPredictor:
    feature_layout: Layout
    at_low: Learner  # trained on the rows with `var` at its low value
    at_high: Learner

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        if not batch.size:
            return np.zeros(0), np.zeros(0)
        features = _features(batch, self.feature_layout)
        low = np.ravel(self.at_low.predict(features))
        high = np.ravel(self.at_high.predict(features))
        return low, high - low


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


def _trained_copy(
    learner: Learner, features: Array, outcome: Array, weights: Array | None, seed: int
) -> Learner:
    trained = copy.deepcopy(learner)
    if hasattr(trained, "random_state") and trained.random_state is None:
        trained.random_state = seed % 2**32
    fit_options = {}
    if weights is not None:
        fit_options["sample_weight"] = weights / weights.mean()
    try:
        trained.fit(features, outcome, **fit_options)
    except Exception as error:  # a learner may raise anything
        raise ModelError(
            f"The learner failed on {len(outcome):,} rows: {first_line(error)} Choose another."
        ) from error
    return trained


def _default_boosting() -> Learner:
    try:
        from sklearn.ensemble import HistGradientBoostingRegressor
    except ImportError as error:
        raise OptionError(
            "learner='boosting' needs scikit-learn. Install the extra 'learners'."
        ) from error
    # Shallow and slow: an effect is a difference of two fits, and inherits the noise of both.
    return HistGradientBoostingRegressor(
        max_depth=3, learning_rate=0.08, max_iter=60, min_samples_leaf=25, early_stopping=False
    )
