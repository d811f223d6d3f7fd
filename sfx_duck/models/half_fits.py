"""The model, or a learner in its place, fitted on each split's training half alone."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.engine.batch import Batch
from sfx_duck.errors import ModelError, OptionError, first_line
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.basis import find_basis
from sfx_duck.models.effects import Effects
from sfx_duck.models.mean.fitting import (
    LAST_STEP_SLACK,
    MeanFit,
    MeanModel,
    flat_start,
    refit_exactly,
)
from sfx_duck.models.propensity import Assignment
from sfx_duck.notes import Note, Notes, warning
from sfx_duck.sample.resampling.draws import Multipliers
from sfx_duck.sample.sample import Sample

# Each row's predicted outcome at the low value of `var`, and its predicted effect.
Predictor = Callable[[Batch], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class _Formula:
    effects: Effects

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        eta = self.effects.beta[0, 0] @ batch.base + batch.offset
        return self.effects.family.mean(eta), self.effects.exactly(batch, 0)


def refit_on_halves(sample: Sample, fitted: Effects, halves: Multipliers) -> list[Predictor]:
    """From a flat start: a coefficient that a half cannot identify must not be the sample's."""
    family = fitted.family
    model = MeanModel(family, find_basis(sample))
    start = MeanFit(model, *flat_start(sample, model), ())
    gamma = refit_exactly(sample.pilot(), start, halves).gamma
    if sample.pilot_rate < 1:
        # What is separated in the pilot alone would take many passes to come back.
        gamma = np.where(np.abs(gamma - gamma[0]) * model.basis.reach > 15, gamma[0], gamma)
        gamma = refit_exactly(sample.rows, start, halves, gamma, LAST_STEP_SLACK).gamma
    changed = list(sample.layout.changed)
    return [_Formula(Effects(family, b[None, None], changed)) for b in model.basis.beta(gamma[1:])]


@dataclass(frozen=True, eq=False)
class _Learned:
    features: Layout
    arms: Sequence[Any]

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        x = Batch(batch.columns, self.features).x.T
        low, high = (np.ravel(arm.predict(x)) if batch.size else np.zeros(0) for arm in self.arms)
        return low, high - low


def learn_on_halves(
    sample: Sample, learner: Any, assignment: Assignment, halves: Multipliers, seed: int
) -> tuple[list[Predictor], Notes]:
    """One copy of the learner for each value of `var`, on the pilot's rows in the training half."""
    learner, layout = _boosting() if isinstance(learner, str) else learner, sample.layout
    parts = layout.moderators(is_linear=False) | (
        {(layout.offset, None)} if layout.offset else set()
    )
    if not parts:
        raise OptionError("A learner needs columns to learn from. Add them to the formula.")
    features = replace(
        layout, observed=tuple(Product(parts=(own,)) for own in sorted(parts, key=str))
    )
    pilot = sample.pilot().single_batch
    assert pilot is not None
    x, is_high = Batch(pilot.columns, features).x.T, assignment.is_high(pilot)
    is_weighted = np.ptp(pilot.weight) > 0
    takes_weights = "sample_weight" in inspect.signature(learner.fit).parameters

    def fitted(rows: Array) -> Any:
        own, weights = copy.deepcopy(learner), pilot.weight[rows]
        if getattr(own, "random_state", 0) is None:
            own.random_state = seed % 2**32
        more = {"sample_weight": weights / weights.mean()} if is_weighted and takes_weights else {}
        try:
            own.fit(x[rows], pilot.y[rows], **more)
        except Exception as error:  # a learner has errors of its own
            raise ModelError(
                f"The learner failed on {rows.sum():,} rows: {first_line(error)} Choose another."
            ) from error
        return own

    training = (halves.weights(pilot, slice(1, None)) > 0) & assignment.is_compared(pilot)
    arms = [[fitted(rows & ~is_high), fitted(rows & is_high)] for rows in training]
    whole = "" if sample.pilot_rate >= 1 else ", a random sample of its half"
    notes = [Note(f"The learner trained on about {training.sum(axis=1).mean():,.0f} rows{whole}.")]
    if is_weighted and not takes_weights:
        notes.append(warning("The learner takes no sample_weight, so only the check is weighted."))
    return [_Learned(features, own) for own in arms], tuple(notes)


def _boosting() -> Any:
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
