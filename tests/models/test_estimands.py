"""Each estimand's value, gradient, SQL and baseline describe one and the same effect."""

import operator
from dataclasses import replace

import duckdb
import numpy as np
import pytest

from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.formula.layout import Layout, Product
from sfx_duck.models.estimand import estimand_for
from sfx_duck.models.link import IdentityLink
from sfx_duck.models.mean.families import Logit, Poisson, Probit

ONE, D, X = Product(), Product(parts=(("d", None),)), Product(parts=(("x", None),))
ZERO = Product(0.0)
BETA = np.array([-0.3, 0.8, 0.4, -0.5])  # of y ~ 1 + d + x + d:x
COLUMNS = {
    KEY: np.arange(5),
    "d": np.array([0.0, 1.0, 1.0, 0.0, 1.0]),
    "x": np.array([-1.5, -0.2, 0.0, 0.7, 2.0]),
    "offset": np.array([0.1, 0.0, -0.4, 0.3, 0.2]),
}
STEP = 1e-6


@pytest.fixture(params=[IdentityLink, Logit, Probit, Poisson])
def link(request):
    return request.param()


@pytest.fixture(params=["difference", "relative"])
def scale(request):
    return request.param


@pytest.fixture(params=["discrete", "continuous"])
def batch(request, scale):
    is_continuous = request.param == "continuous"
    observed = (ONE, D, X, D * X)
    layout = Layout(
        names=("(Intercept)", "d", "x", "d:x"),
        outcome="y",
        offset="offset",
        continuous=is_continuous,
        observed=observed,
        base=observed if is_continuous else (ONE, ZERO, X, ZERO),
        changed=(1, 3),
        change=((ONE,), (X,)),
    )
    return Batch(COLUMNS, replace(layout, scale=scale))


def linear_predictor(d):
    x = COLUMNS["x"]
    return BETA[0] + BETA[1] * d + BETA[2] * x + BETA[3] * d * x + COLUMNS["offset"]


def starting_d(batch):
    return COLUMNS["d"] if batch.layout.continuous else 0.0


def effects_under(beta, estimand, batch):
    return estimand.value(batch, slice(None), np.atleast_2d(beta), operator.matmul)


def test_the_value_is_the_change_in_the_prediction(link, batch):
    estimand = estimand_for(link, batch.layout)
    if batch.layout.continuous:
        above = link.mean(linear_predictor(COLUMNS["d"] + STEP))
        below = link.mean(linear_predictor(COLUMNS["d"] - STEP))
        expected = (above - below) / (2 * STEP)
        assert estimand.name.startswith("derivative")
    else:
        expected = link.mean(linear_predictor(1.0)) - link.mean(linear_predictor(0.0))
        assert estimand.name.startswith(batch.layout.scale)
    if batch.layout.scale == "relative":
        expected /= link.mean(linear_predictor(starting_d(batch)))
    np.testing.assert_allclose(effects_under(BETA, estimand, batch)[0], expected, atol=1e-8)


def test_the_baseline_is_the_prediction_where_the_effect_starts(link, batch):
    baseline = estimand_for(link, batch.layout).baseline(batch, BETA)
    np.testing.assert_allclose(baseline, link.mean(linear_predictor(starting_d(batch))))


def test_the_gradient_equals_central_differences(link, batch):
    estimand = estimand_for(link, batch.layout)
    steps = STEP * np.eye(len(BETA))
    above = effects_under(BETA + steps, estimand, batch)
    below = effects_under(BETA - steps, estimand, batch)
    expected = (above - below) / (2 * STEP)
    if estimand.is_linear:
        expected = expected[estimand.changed]
    np.testing.assert_allclose(estimand.gradient(batch, BETA), expected, atol=1e-8)


class PredictorInColumns:
    def eta(self):
        return "eta"

    def move(self):
        return "move"


def test_the_sql_gives_the_value(link, batch):
    estimand = estimand_for(link, batch.layout)
    eta = linear_predictor(starting_d(batch))
    move = linear_predictor(1.0) - linear_predictor(0.0)
    query = (
        f"SELECT {estimand.sql(PredictorInColumns())} "
        "FROM (SELECT unnest(?) AS eta, unnest(?) AS move)"
    )
    expected = effects_under(BETA, estimand, batch)[0]
    if estimand.is_relative:
        expected[link.mean(eta) <= 0] = np.nan
    with duckdb.connect() as con:
        scored = con.execute(query, [eta.tolist(), move.tolist()]).fetchall()
    np.testing.assert_allclose(np.array(scored, float).ravel(), expected, atol=1e-12)
