"""A learner is cloned, seeded and weighted as scikit-learn's conventions have it."""

import sys

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

import sfx_duck as sfx
from sfx_duck.models.learners import train
from tests.support import people, table

DATA = people(400)
X, Y, W = DATA[["x", "z"]].to_numpy(), DATA.y.to_numpy(), DATA.w.to_numpy()


class Plain:
    def fit(self, x, y):
        self.beta = np.linalg.lstsq(sm.add_constant(x), y)[0]

    def predict(self, x):
        return self.beta[0] + x @ self.beta[1:]


class Undefined(Plain):
    def predict(self, x):
        return np.full(len(x), np.nan)


def checked(formula, learner, **options):
    options = {"var": "d", "draws": 10, "splits": 2, "propensity": 0.5, "threads": 1} | options
    return sfx.validate(formula, DATA, learner=learner, **options)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), make_pipeline(LinearRegression())),
        GridSearchCV(make_pipeline(LinearRegression()), {}, cv=2),
        TransformedTargetRegressor(LinearRegression(), transformer=StandardScaler()),
        VotingRegressor([("a", LinearRegression()), ("b", LinearRegression())]),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring")
def test_weights_reach_the_inner_learner(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        trained = train(learner, X, Y, W, seed=1)
    expected = sm.WLS(Y, sm.add_constant(X), W).fit().fittedvalues
    np.testing.assert_allclose(trained.predict(X), expected)
    assert not trained.ignored_weights


def test_a_pipeline_that_takes_no_weights_is_warned_of():
    result = checked("y ~ d * x", make_pipeline(KNeighborsRegressor()), weights="w")
    assert "takes no sample_weight" in " ".join(result.warnings)


def test_every_open_seed_is_set_and_no_other():
    search = GridSearchCV(
        Pipeline([("model", ExtraTreeRegressor())]),
        {"model": [ExtraTreeRegressor(max_depth=3), ExtraTreeRegressor(random_state=7)]},
        cv=KFold(2, shuffle=True),
    )
    trained = train(search, X, Y, None, seed=5).learner
    parts = [trained.estimator[0], trained.cv, *trained.param_grid["model"]]
    assert [part.random_state for part in parts] == [5, 5, 5, 7]
    assert search.cv.random_state is search.estimator[0].random_state is None


def test_an_earlier_fit_is_forgotten():
    fresh = RandomForestRegressor(3, warm_start=True, random_state=0)
    used = sklearn.clone(fresh).fit(X, -Y)
    found = train(make_pipeline(used), X, Y, None, seed=1).predict(X)
    np.testing.assert_allclose(found, fresh.fit(X, Y).predict(X))


def test_an_unpenalised_classifier_is_the_interacted_logit():
    classifier = make_pipeline(LogisticRegression(C=1e9, tol=1e-10))
    by_learner = table(checked("hit ~ d * x", classifier, weights="w"), "validation")
    by_formula = table(checked("hit ~ d * x", None, weights="w", method="logit"), "validation")
    np.testing.assert_allclose(by_learner.estimate, by_formula.estimate, rtol=1e-3)


@pytest.mark.parametrize("label", [0.0, 1.0])
def test_a_classifier_that_sees_one_class_predicts_it(label):
    trained = train(LogisticRegression(), X, np.full(len(X), label), None, seed=1)
    assert (trained.predict(X) == label).all()


def test_a_plain_object_needs_no_scikit_learn(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    by_learner = table(checked("y ~ d * x", Plain()), "validation")
    by_formula = table(checked("y ~ d * x", None), "validation")
    np.testing.assert_allclose(by_learner.estimate, by_formula.estimate)


@pytest.mark.parametrize(
    ("outcome", "learner", "message"),
    [
        ("visits", make_pipeline(LogisticRegression()), "neither 0 nor 1"),
        ("hit", RidgeClassifier(), "without predict_proba"),
        ("y", Undefined(), "one finite number"),
    ],
)
def test_refusals(outcome, learner, message):
    with pytest.raises(sfx.SfxError, match=message):
        checked(f"{outcome} ~ d * x", learner)
