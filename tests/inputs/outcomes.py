"""Small fits, and their results as numbers that tests can compare."""

import numpy as np

import sfx_duck as sfx
from tests.support import numbers, quantile, table

FORMULA = "y ~ d * (x + g) + z"
US = (0.03, 0.21, 0.5, 0.77, 0.96)


def small_fit(data, formula=FORMULA, **options):
    """A quick fit of the effect of d, with few draws and no bias correction."""
    defaults = {"var": "d", "draws": 8, "bias_correct": False, "threads": 1}
    return sfx.fit(formula, data, **defaults | options)


def curve(data, formula=FORMULA, **options):
    """The estimates, errors and bands of a small fit's curve of sorted effects."""
    return numbers(small_fit(data, formula, **options).spe(us=US), "spe")


def coefficients(fit):
    """The estimates, by term."""
    return table(fit, "coefficients").set_index("term").estimate


def assert_same(actual, expected, rtol=1e-8):
    assert np.shape(actual) == np.shape(expected)
    assert np.isfinite(np.asarray(expected, float)).any(), "NaN would equal NaN"
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-11)


def assert_effects(fit, effects, weights=None, rtol=1e-8):
    """The fit's curve and average are those of these effects, one per row."""
    effects = np.asarray(effects, float)
    weights = np.ones(len(effects)) if weights is None else weights
    result = fit.spe(us=US)
    actual = [*table(result, "spe").estimate, *table(result, "ape").estimate]
    expected = [*(quantile(effects, weights, u) for u in US), np.average(effects, weights=weights)]
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=1e-11 * np.abs(effects).max())
