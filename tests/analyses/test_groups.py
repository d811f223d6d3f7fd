"""The most and the least affected: ties, constants, missing values and confidence sets."""

import numpy as np
import pytest
from scipy import stats

import sfx_duck as sfx
from tests.support import draws_of, people, quantile, table


def fitted(formula="y ~ d * (x + z)", data=None, **options):
    options = {"var": "d", "draws": 60, "bias_correct": False} | options
    return sfx.fit(formula, people() if data is None else data, **options)


def test_ties_are_included_and_reported():
    result = fitted("y ~ d * g").ca(variables=["g"])
    share = (people().g == "b").mean()
    assert table(result, "populations").most_share[0] == pytest.approx(share)
    assert f"most affected are {share:.1%} of the population, not 10%" in " ".join(result.notes)


def test_overlapping_groups_are_reported():
    assert "The two groups overlap" in " ".join(fitted("y ~ d * g").subpop(u=0.5).notes)


def test_a_constant_variable_has_no_p_values_and_changes_no_others():
    fit = fitted()
    plain = table(fit.ca(variables=["x", "w"]), "ca_moments")
    extended = table(fit.ca(variables=["x", "w", {"third": "1 / 3"}]), "ca_moments")
    assert extended.filter(regex="^p_").iloc[2].isna().all()
    assert extended.diff_se[2] == 0
    np.testing.assert_array_equal(extended.filter(regex="^p_")[:2], plain.filter(regex="^p_"))


def test_a_missing_value_leaves_its_row_out_for_that_variable_only():
    data = people().assign(gappy=lambda d: d.cost.mask(d.id % 3 == 0))
    fit = fitted(data=data, weights="w")
    most = table(fit.subpop(), "units").query("sfx_most")
    result = fit.ca(variables=["gappy", "cost"])
    present = most.dropna()
    assert list(table(result, "ca_moments").most) == pytest.approx(
        [np.average(present.gappy, weights=present.w), np.average(most.cost, weights=most.w)]
    )
    assert "'gappy' is missing in 200 rows" in " ".join(result.notes)


def test_cdfs_at_every_distinct_value():
    fit = fitted(weights="w")
    least = table(fit.subpop(), "units").query("sfx_least")
    found = table(fit.ca(variables=["visits"], interest="dist", grid=None), "ca_dist")
    found = found.query("affected == 'least'")
    assert list(found.value) == sorted(set(people().visits))
    assert list(found.cdf) == pytest.approx(
        [np.average(least.visits <= value, weights=least.w) for value in found.value]
    )


@pytest.mark.parametrize("contact", ["nearest", "window"])
@pytest.mark.parametrize(("side", "sign"), [("least", 1), ("most", -1)])
def test_confidence_sets_follow_their_definition(side, sign, contact):
    data, fit = people(), fitted()
    beta = draws_of(fit.spe()).query("quantity == 'coefficient'")
    beta = beta.pivot_table("estimate", "draw", "variable")[["d", "d:x", "d:z"]].to_numpy()
    effects = sign * beta @ np.stack([np.ones(600), data.x, data.z])
    weights = fit.weight_columns().to_pandas().sort_values("id").filter(regex="sfx_w").T.to_numpy()
    gaps = np.array([e - quantile(e, w, 0.1) for e, w in zip(effects, weights, strict=True)])
    deviations = gaps[1:] - gaps[0]
    se = stats.iqr(deviations, axis=0, scale="normal")
    touching = np.abs(gaps[0]) <= (se * np.sqrt(np.log(600)) if contact == "window" else 0)
    k = np.quantile((deviations / se)[:, touching].max(axis=1), 0.9)
    units = table(fit.subpop(contact=contact), "units").sort_values("id")
    assert list(units[f"sfx_{side}"]) == list(gaps[0] <= 0)
    assert list(units[f"sfx_in_{side}_set"]) == list(gaps[0] <= max(k, 0) * se)


def test_under_qr_each_row_is_a_unit_at_each_tau():
    fit = fitted("y ~ d * x", method="qr", taus=[0.2, 0.5, 0.8], weights="w", draws=20)
    units = table(fit.subpop(), "units")
    beta = table(fit, "coefficients").pivot_table("estimate", "tau", "term").loc[units.sfx_tau]
    assert len(units) == 1800
    np.testing.assert_allclose(units.sfx_effect, beta["d"] + beta["d:x"] * units.x.to_numpy())
    assert list(units.sfx_least) == list(
        units.sfx_effect <= quantile(units.sfx_effect, units.w, 0.1)
    )
