"""The generated weights have the right moments, and no pattern."""

import numpy as np
import pytest
from scipy import stats

import sfx_duck as sfx
from tests.support import numbers, people

UNITS, DRAWS = 500, 400


def generated(bootstrap, seed=1):
    """The weights as (units, draws)."""
    fit = sfx.fit("y ~ d", people(UNITS), var="d", draws=DRAWS, seed=seed, bootstrap=bootstrap)
    return fit.weight_columns().to_pandas().sort_values("id").filter(regex=r"sfx_w\d").to_numpy()


def test_nonpar_weights_are_multinomial_counts():
    weights = generated("nonpar")
    assert (weights.sum(axis=0) == UNITS).all()
    expected = np.diff([0, *stats.binom.cdf(range(5), UNITS, 1 / UNITS), 1]) * weights.size
    counts = np.bincount(np.minimum(weights, 5).astype(int).ravel())
    assert stats.chisquare(counts, expected).pvalue > 0.001


def test_weighted_weights_are_standard_exponentials():
    assert stats.kstest(generated("weighted").ravel(), "expon").pvalue > 0.001


@pytest.mark.parametrize("bootstrap", ["nonpar", "weighted"])
def test_weights_are_uncorrelated_across_units_draws_and_seeds(bootstrap):
    weights, next_seed = generated(bootstrap), generated(bootstrap, seed=2)
    assert (weights.mean(), weights.var()) == pytest.approx((1, 1), abs=0.02)
    for series in (weights, weights.T, np.hstack([weights, next_seed]).T):
        z = np.corrcoef(series)[np.triu_indices(len(series), 1)] * np.sqrt(series.shape[1])
        assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.05)
        assert np.abs(z).max() < 7


@pytest.mark.parametrize("rows", [600, 140_000])
def test_threads_change_no_bit(rows):
    options = {"var": "d", "method": "logit", "draws": 30}
    one = sfx.fit("hit ~ d * x", people(rows), threads=1, **options)
    three = sfx.fit("hit ~ d * x", people(rows), threads=3, **options)
    np.testing.assert_array_equal(numbers(one.spe(), "spe"), numbers(three.spe(), "spe"))
    np.testing.assert_array_equal(
        numbers(one.ca(), "ca_moments"), numbers(three.ca(), "ca_moments")
    )


def test_buckets_do_not_stratify_a_table_sorted_by_its_outcome():
    data = people(60_000).sort_values("y")
    curve = sfx.spe("y ~ d", data, var="d", draws=1000, refit="linear")
    by_arm = data.groupby("d").y
    se = np.sqrt((by_arm.var() / by_arm.size()).sum())
    assert numbers(curve, "ape")[0, 1] == pytest.approx(se, rel=0.1)
