"""At the size where `auto` switches, linear draws are as good as exact ones."""

import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck.effects.one_step import accuracy, distribution, gap_movement, groups
from tests.scale.agreement import analyse, gaps
from tests.support import people, table

pytestmark = pytest.mark.slow
CONTINUOUS, DISCRETE = " ~ d * (x + g) + z", " ~ d * (g + C(k))"
OUTCOMES = {"ols": "y", "logit": "hit", "probit": "hit", "poisson": "visits", "gamma(log)": "cost"}


@pytest.fixture(scope="module")
def data():
    frame, rng = people(40_001), np.random.default_rng(5)
    frame["k"] = rng.integers(0, 4, len(frame))
    frame["rare"] = frame.id < 12
    frame["school"] = frame.id % 30
    frame["town"] = frame.id // 200
    return frame


def compare(formula, data, **options):
    """The `gaps` between the draws that `auto` takes and exact ones, and the former's notes."""
    options = {"var": "d", "draws": 100} | options
    linear = analyse(formula, data, ["x", "g", "y"], **options)
    exact = analyse(formula, data, ["x", "g", "y"], refit="exact", **options)
    assert table(linear["spe"], "runs").refit[0] == "linear"
    differences = gaps(linear, exact)
    assert differences.estimate.max() < 1e-8, differences
    return differences, linear["spe"].notes + linear["subpop"].notes


def assert_close(differences):
    assert differences.draws.max() < 0.1, differences
    assert differences.se.max() < 0.05, differences


@pytest.mark.parametrize("method", OUTCOMES)
def test_continuous_effects(data, method):
    assert_close(compare(OUTCOMES[method] + CONTINUOUS, data, method=method)[0])


@pytest.mark.parametrize("method", ["ols", "logit", "probit", "poisson"])
def test_discrete_effects(data, method):
    # One draw that swaps two nearly tied cells weighs much in a hundred.
    assert_close(compare(OUTCOMES[method] + DISCRETE, data, method=method, draws=300)[0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        pytest.param("hit ~ x * d + I(x^2) + z", {"var": "x", "method": "logit"}, id="derivative"),
        pytest.param("y ~ d * (z + w)", {}, id="no true differences"),
        pytest.param("y" + CONTINUOUS, {"subgroup": "id < 300"}, id="small subgroup"),
        pytest.param("y" + CONTINUOUS, {"by": "k", "weights": "w"}, id="groups"),
        pytest.param("hit" + CONTINUOUS, {"cluster": "school", "method": "logit"}, id="clusters"),
        pytest.param("y" + CONTINUOUS, {"cluster": "town", "strata": "k"}, id="strata"),
    ],
)
def test_other_designs(data, formula, options):
    assert_close(compare(formula, data, **options)[0])


def test_influential_rows_are_refitted_and_reported(data):
    differences, notes = compare("hit" + CONTINUOUS + " + rare", data, method="logit")
    assert_close(differences)
    assert any("influential rows" in note for note in notes)


def test_a_few_heavy_weights_put_off_linear_draws():
    data = people(100_001).assign(heavy=np.exp(2 * np.random.default_rng(5).normal(size=100_001)))
    fewer = sfx.spe("y ~ d * x", data[:-1], var="d", weights="heavy", draws=2)
    assert table(fewer, "runs").refit[0] == "exact"
    differences, notes = compare("hit" + CONTINUOUS, data, method="logit", weights="heavy")
    assert_close(differences)
    assert any("influential rows" in note for note in notes)


def test_the_widest_design_that_takes_linear_draws(data):
    wide = data.assign(area=data.id % 17)
    assert_close(compare("hit ~ d * (x + C(area)) + g + z", wide, method="logit")[0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        pytest.param("y ~ d * (z + w)", {}, id="no true differences"),
        pytest.param("y" + CONTINUOUS, {"weights": "w"}, id="true differences"),
        pytest.param("hit" + CONTINUOUS, {"method": "logit"}, id="logit"),
    ],
)
def test_crowded_thresholds(monkeypatch, formula, options):
    """As on millions of rows: thresholds from a sample or from bins, and sets from gradients."""
    for module in (groups, gap_movement):
        monkeypatch.setattr(module, "CROWDED_UNITS", 100)
    for module in (accuracy, distribution):
        monkeypatch.setattr(module, "EVALUATED_UNITS", 70_000)
    differences, notes = compare(formula, people(150_000), **options)
    # Which rows fall just inside a threshold is left to chance, which adds 1% to an error.
    assert differences.draws.max() < 0.15 and differences.se.max() < 0.06, differences
    assert differences.draws["subpop"] < 0.01
    assert any("placed by their gradient" in note for note in notes)


def quantile_draws(data, terms):
    """Just above the size at which `auto` switches under the default taus."""
    options = {"var": "d", "method": "qr", "taus": [k / 100 for k in range(5, 96, 2)], "draws": 30}
    linear = analyse("y" + terms, data[:20_001], ["z", "g"], refit="linear", **options)
    exact = analyse("y" + terms, data[:20_001], ["z", "g"], refit="exact", **options)
    return gaps(linear, exact), " ".join(linear["spe"].notes)


def test_quantile_regression(data):
    differences, notes = quantile_draws(data, CONTINUOUS)
    assert differences.estimate.max() < 1e-8
    assert differences.draws.max() < 0.1, differences
    assert "rough" not in notes


def test_quantile_regression_says_that_discrete_effects_are_followed_less_well(data):
    differences, notes = quantile_draws(data, DISCRETE)
    assert differences.estimate.max() < 1e-8
    assert differences.draws["ape"] < 0.1 and differences.draws["spe"] < 0.2, differences
    assert "draws of the affected groups are rough" in notes
