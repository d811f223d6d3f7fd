"""Train a user's learner as scikit-learn would: on a fresh copy, seeded and weighted.

A learner is any object with `fit(x, y)` and `predict(x)`. One that also has `get_params` is an
*estimator*, and may hold others, as a pipeline does. Only estimators need scikit-learn.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from sfx_duck.arrays import Array
from sfx_duck.errors import ModelError, OptionError, first_line

Learner = Any

_WEIGHTS = "sample_weight"
# Where a search, a transformer of the outcome or an ensemble keeps what it passes arguments to.
_INNER_LEARNERS = ("estimator", "regressor", "estimators", "final_estimator")
_TRIAL_ROWS = 16


@dataclass(frozen=True, eq=False)
class TrainedLearner:
    """Predicts the outcome's mean. It may be sent to another machine."""

    learner: Learner
    is_classifier: bool
    ignored_weights: bool = False

    def predict(self, features: Array) -> Array:
        """(rows,) from (rows, features). For a classifier it is the chance of a 1."""
        if not self.is_classifier:
            return np.asarray(self.learner.predict(features), float).ravel()
        chances = np.asarray(self.learner.predict_proba(features), float)
        if chances.ndim == 1:
            return chances
        classes = list(getattr(self.learner, "classes_", (0, 1)))
        return chances[:, classes.index(1)]


@dataclass(frozen=True)
class _Constant:
    value: float

    def predict(self, features: Array) -> Array:
        return np.full(len(features), self.value)


def default_boosting() -> Learner:
    """What learner='boosting' stands for."""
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


def is_classifier(learner: Learner) -> bool:
    """Whether its `predict` gives labels, and not means."""
    if hasattr(learner, "predict_proba"):
        return True
    sklearn = _scikit_learn_for(learner)
    if sklearn is not None:
        with contextlib.suppress(AttributeError):  # it may lack scikit-learn's tags
            return sklearn.base.is_classifier(learner)
    return getattr(learner, "_estimator_type", None) == "classifier"


def train(
    learner: Learner, features: Array, outcome: Array, weights: Array | None, seed: int
) -> TrainedLearner:
    """Train a copy on (rows, features). The user's own object is left as it is."""
    classifies = is_classifier(learner)
    if classifies and len(np.unique(outcome)) == 1:
        # Most classifiers refuse a single class.
        return TrainedLearner(_Constant(float(outcome[0])), is_classifier=False)

    fitted = None
    keyword = _weights_keyword(learner)
    if weights is not None and keyword is not None:
        # A wrapper may refuse what its inner learner takes. Any other fault recurs below.
        with contextlib.suppress(Exception):
            fitted = _fitted_copy(
                learner, seed, features, outcome, {keyword: weights / weights.mean()}
            )
    ignored_weights = weights is not None and fitted is None
    if fitted is None:
        with _blaming_learner(len(outcome)):
            fitted = _fitted_copy(learner, seed, features, outcome, {})

    if classifies and not hasattr(fitted, "predict_proba"):
        raise OptionError(
            "learner is a classifier without predict_proba, and labels alone cannot rank effects. "
            "Wrap it in CalibratedClassifierCV, or give a regressor."
        )
    trained = TrainedLearner(fitted, classifies, ignored_weights)
    trial = features[:_TRIAL_ROWS]
    with _blaming_learner(len(outcome)):
        predicted = trained.predict(trial)
        if len(predicted) != len(trial) or not np.isfinite(predicted).all():
            raise ValueError("it does not predict one finite number for each row.")
    return trained


@contextlib.contextmanager
def _blaming_learner(rows: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a learner may raise anything
        raise ModelError(
            f"The learner failed on {rows:,} rows: {first_line(error)} Choose another."
        ) from error


def _scikit_learn_for(learner: Learner) -> ModuleType | None:
    """The library, if the learner is an estimator and the library is installed."""
    if not hasattr(learner, "get_params"):
        return None
    try:
        import sklearn.base
    except ImportError:
        return None
    return sklearn


def _fitted_copy(
    learner: Learner, seed: int, features: Array, outcome: Array, fit_options: Mapping[str, Array]
) -> Learner:
    settings: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    sklearn = _scikit_learn_for(learner)
    if sklearn is not None:
        # A clone forgets any earlier fit, which may have seen the held-out rows. An estimator
        # whose constructor breaks scikit-learn's rules cannot be cloned, and is only copied.
        with contextlib.suppress(AttributeError, RuntimeError, TypeError):
            learner = sklearn.base.clone(learner)
        # With routing on, a pipeline refuses arguments that name their step.
        settings = sklearn.config_context(enable_metadata_routing=False)
    fresh = copy.deepcopy(learner)  # a clone may share parts with the original
    _seed(fresh, seed % 2**32)
    with settings:
        fresh.fit(features, outcome, **fit_options)
    return fresh


def _seed(part: Any, seed: int) -> None:
    """Set each `random_state` that is None: of steps, inner learners, candidates and splitters."""
    if isinstance(part, type):
        return
    if getattr(part, "random_state", seed) is None:
        part.random_state = seed
    if hasattr(part, "get_params"):
        with contextlib.suppress(AttributeError, TypeError):  # as for a failed clone
            part = part.get_params(deep=False)
    if isinstance(part, Mapping):
        part = list(part.values())
    if isinstance(part, list | tuple):
        for inner in part:
            _seed(inner, seed)


def _weights_keyword(learner: Learner) -> str | None:
    """The argument of `fit` that takes weights to whatever predicts, if there is one."""
    parameters = inspect.signature(learner.fit).parameters
    if _WEIGHTS in parameters:
        return _WEIGHTS
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not (passes_on and hasattr(learner, "get_params")):
        return None
    if hasattr(learner, "steps"):
        name, last_step = learner.steps[-1]
        keyword = _weights_keyword(last_step)
        return None if keyword is None else f"{name}__{keyword}"
    keywords = {_weights_keyword(inner) for inner in _inner_learners(learner)}
    return keywords.pop() if len(keywords) == 1 else None


def _inner_learners(learner: Learner) -> list[Learner]:
    found = []
    for attribute in _INNER_LEARNERS:
        inner = getattr(learner, attribute, None)
        if isinstance(inner, list):
            found += [named[-1] for named in inner]
        else:
            found.append(inner)
    return [inner for inner in found if hasattr(inner, "fit")]
