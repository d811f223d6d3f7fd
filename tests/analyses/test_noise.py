"""Whether effects vary, slopes and jumps: against plain numpy, and where there is nothing."""

import re

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sfx_duck as sfx
from tests.output.looking import prose, remarks, rows
from tests.support import people, table

COVARIATES = [f"c{k}" for k in range(8)]
PLACEBO = f"y ~ d * ({' + '.join(COVARIATES)})"


def placebo(seed, n=800):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 8)), columns=COVARIATES)
    return frame.assign(d=rng.integers(0, 2, n), y=rng.normal(size=n))


@pytest.fixture(scope="module")
def by_hand():
    """A fit on known draws, each draw's weights, and every row's effect in each."""
    data, rng = people(500), np.random.default_rng(1)
    weights = data.w.to_numpy() * np.vstack([np.ones(500), rng.exponential(size=(99, 500))])
    base = np.column_stack([np.ones(500), data.x, data.z, data.g == "b", data.g == "c"])
    design = np.hstack([base, base * data.d.to_numpy()[:, None]])
    solve = [np.linalg.solve((design.T * w) @ design, (design.T * w) @ data.y) for w in weights]
    drawn = pd.DataFrame(weights[1:].T).add_prefix("rw")
    options = {"var": "d", "weights": "w", "replicate_weights": list(drawn)}
    fit = sfx.fit("y ~ d * (x + z + g)", data.join(drawn), **options)
    return data, fit, weights, np.array(solve)[:, 5:] @ base.T


def covariance(a, b, w):
    return np.cov(a, b, aweights=w, ddof=0)[0, 1]


def test_variation_follows_its_definition(by_hand):
    _, fit, weights, effects = by_hand
    fitted, changes = effects[0], effects - effects[0]
    v, c, n = np.array(
        [
            [covariance(a, b, w) for a, b in [(fitted, fitted), (fitted, change), (change, change)]]
            for change, w in zip(changes, weights, strict=True)
        ]
    ).T

    def real(share):
        def excess(k):
            return np.quantile((k * k * v + 2 * k * c + n)[1:], share) - v[0]

        return optimize.brentq(excess, 0, 5) * v[0] ** 0.5

    expected = [v[0] ** 0.5, n[1:].mean() / v[0], real(0.5), real(0.95), real(0.05)]
    expected.append((1 + (n[1:] >= v[0]).sum()) / 100)
    for result in (fit.spe(), fit.ca(), fit.subpop()):
        np.testing.assert_allclose(
            table(result, "variation").iloc[0, 1:7].astype(float), expected, 1e-6
        )


def test_slopes_follow_their_definition(by_hand):
    data, fit, weights, effects = by_hand
    columns = [data.x, data.z, data.cost, *(1.0 * (data.g == level) for level in "abc")]
    slopes = np.array(
        [
            [covariance(own, z, w) / covariance(z, z, w) for z in columns]
            for own, w in zip(effects, weights, strict=True)
        ]
    )
    se = np.subtract(*np.quantile(slopes[1:], [0.75, 0.25], axis=0)) / 1.3489795
    largest = (np.abs(slopes[1:] - slopes[0]) / se).max(axis=1)
    p = [(1 + (largest >= own).sum()) / 100 for own in np.abs(slopes[0]) / se]
    found = table(fit.ca(variables=["x", "z", "cost", "g"]), "ca_moments")
    np.testing.assert_allclose(found[["slope", "slope_se", "p_slope"]].T, [slopes[0], se, p], 1e-6)
    np.testing.assert_array_equal(found.p_robust, np.maximum(found.p_joint, p))
    units = table(fit.subpop(), "units").query("sfx_most")
    assert found.most_plain[0] == pytest.approx(np.average(units.x, weights=units.w))


@pytest.mark.extended
def test_a_placebo_names_nobody():
    """The paper's joint test finds a trait in most of these runs. The sentences must not."""
    named = by_the_paper = 0
    for seed in range(20):
        result = sfx.ca(PLACEBO, placebo(seed), var="d", variables=COVARIATES, draws=99)
        by_the_paper += table(result, "ca_moments").p_joint.min() <= 0.1
        named += "averages" in prose(result) or rows(result.chart()).clear.any()
    assert by_the_paper >= 14 and named <= 4


def test_only_the_real_moderator_is_named():
    """With a step the effects do vary, so here p_robust alone keeps the other traits out."""
    others = by_the_paper = 0
    for seed in range(10):
        data = placebo(seed).assign(c0=lambda d: 1.0 * (d.c0 > 0.4))
        data.y += 2 * data.d * data.c0
        result = sfx.ca(PLACEBO, data, var="d", variables=COVARIATES, draws=99)
        named = re.findall(r"where (c\d) is higher", prose(result))
        assert named[0] == "c0"
        others += len(named) > 1
        by_the_paper += table(result, "ca_moments").p_joint[1:].min() <= 0.1
    assert by_the_paper >= 7 and others <= 3


def test_without_variation_everything_says_so():
    con = duckdb.connect()
    # Both arms have nearly the same people and outcomes, so that no test passes by chance.
    twins = placebo(0, 400).drop(columns="d").merge(pd.DataFrame({"d": [0, 1]}), "cross")
    fit = sfx.fit(PLACEBO, twins.assign(y=twins.y + placebo(1).y / 3), var="d", draws=99)
    assert "no clear sign" in prose(fit.spe())[:80] and "runs from" not in prose(fit.spe())
    assert not fit.spe().warnings and "may be noise" in remarks(fit.spe().chart())
    for result in (fit.subpop(contact="window"), fit.ca(interest="dist"), fit.ca()):
        assert "picked by noise" in result.warnings[0] == result.notes[0]
        assert prose(result).index("Warning: With no clear sign") < prose(result).index("'most'")
        assert len(rows(result.chart())) and "may be noise" in remarks(result.chart())
        result.write("r", into=con, replace=True)
    assert sfx.load(con, "r").warnings == result.warnings
    assert con.sql("SELECT count(*) FROM sfx.latest_notes WHERE is_warning").fetchall()[0] == (3,)
    assert con.sql("SELECT count(*) FROM sfx.variation").fetchall()[0] == (1,)
    assert not con.sql("FROM sfx.clear_traits").fetchall()


def test_one_lucky_population_among_many_is_no_finding():
    data = placebo(3, 4000).assign(g=lambda d: d.index % 20)
    result = sfx.spe("y ~ d * c0 * C(g)", data, var="d", by="g", draws=99)
    assert table(result, "variation").p_value.min() <= 0.1
    assert "within any of the 20 populations" in prose(result)


def test_the_outcome_and_var_are_no_traits():
    result = sfx.ca("y ~ d * x", people(), var="d", variables=["x", "y", "d", "y > 0"], draws=50)
    assert table(result, "ca_moments").p_robust[1] <= 0.1
    assert re.findall(r"where (\S+) is", prose(result)) == ["x"] and len(rows(result.chart())) == 1


@pytest.mark.parametrize(("formula", "is_said"), [("hit ~ d + z", True), ("hit ~ d * x", False)])
def test_variation_from_the_link_alone_is_said(formula, is_said):
    result = sfx.spe(formula, people(20_000), var="d", method="logit", draws=50)
    assert ("The model implies" if is_said else "The effect differs") in prose(result)
    assert ("only from its logit link" in prose(result)) == is_said


@pytest.mark.parametrize(
    ("formula", "warns"), [("y ~ d * (x + z)", True), ("y ~ d * x + z", False)]
)
def test_nearest_warns_where_effects_vary_in_several_directions(formula, warns):
    fit = sfx.fit(formula, people(), var="d", draws=30)
    assert bool(fit.subpop().warnings) == warns and not fit.subpop(contact="window").warnings


@pytest.mark.parametrize("refit", ["exact", "linear"])
@pytest.mark.parametrize("seed", range(4))
def test_a_curve_of_two_values_stays_between_them(seed, refit):
    data = placebo(seed, 2000).assign(g=lambda d: d.c0 > 0)
    data.y += data.d * (1 + 4 * data.g)
    curve = table(sfx.spe("y ~ d * g", data, var="d", draws=200, refit=refit), "spe")
    np.testing.assert_allclose(curve.estimate.drop(4), [1] * 4 + [5] * 4, atol=0.3)
    assert (curve.uniform_upper - curve.uniform_lower).drop(4).max() < 1
    assert min(abs(curve.estimate[4] - 1), abs(curve.estimate[4] - 5)) < 0.3
    for band in ("pointwise", "uniform", "robust"):
        assert curve[f"{band}_lower"][4] < 1.3 and curve[f"{band}_upper"][4] > 4.7


def test_quantile_effects_on_counts_stay_within_their_draws():
    data, taus = people(1500), [0.2, 0.4, 0.6, 0.8]
    result = sfx.spe("visits ~ d * g", data, var="d", method="qr", taus=taus, draws=60)
    cells = data.groupby(["g", "d"]).visits.quantile(taus, "lower").unstack("d")
    effects = cells[1] - cells[0]
    assert table(result, "spe").estimate.between(effects.min() - 1e-6, effects.max() + 1e-6).all()


def test_corrected_shares_are_shares():
    clipped = 0
    for seed in range(5):
        data = placebo(seed).assign(g=lambda d: pd.qcut(d.c0, 4, labels=list("abcd")))
        found = table(sfx.ca("y ~ d * g", data, var="d", variables=["g"], draws=50), "ca_moments")
        shares = found[["most", "least"]].to_numpy()
        assert shares.min() >= 0 and shares.max() <= 1 and found["diff"].abs().max() <= 1
        clipped += (found.most_se[found.most == 1] > 0).sum()
    assert clipped


def test_robust_bands_hold_the_papers():
    fit = sfx.fit("y ~ d * (x + z)", people(), var="d", by="g", draws=50)
    for found, paper in [
        (table(fit.spe(), "spe"), "uniform_"),
        (table(fit.contrast("a", "b"), "spe_contrast"), "uniform_"),
        (cdfs := table(fit.ca(interest="dist", variables=["x"]), "ca_dist"), ""),
    ]:
        assert (found.robust_lower <= found[f"{paper}lower"]).all()
        assert (found.robust_upper >= found[f"{paper}upper"]).all()
    assert (cdfs.upper == 0).any() and cdfs.robust_upper.min() > 0.05


def test_cdf_bands_allow_for_a_faint_moderator_that_noise_has_overtaken():
    data = placebo(0)
    base = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    design = np.hstack([base, base * data[["d"]].to_numpy()])
    residuals = data.y - design @ np.linalg.lstsq(design, data.y)[0]
    # Each slope has an se of 0.07. c0's is fitted as 0.04, behind two that may be chance.
    data["y"] = residuals + data.d * (1 + 0.04 * data.c0 + 0.15 * data.c1 + 0.14 * data.c2)
    cdfs = table(sfx.ca(PLACEBO, data, var="d", interest="dist", variables=["c0"]), "ca_dist")
    most = cdfs[cdfs.affected == "most"]
    # Were c0 the only moderator, nobody below its 90th percentile would be most affected.
    assert most[most.value < data.c0.quantile(0.89)].robust_lower.max() == 0


@pytest.mark.parametrize("method", ["ols", "logit"])
def test_linear_draws_give_the_same_variation_and_slopes(method):
    data, formula = people(30_000), f"{'y' if method == 'ols' else 'hit'} ~ d * (x + g) + z"
    options = {"var": "d", "method": method, "draws": 60, "cluster": "c", "variables": ["x", "g"]}
    exact, linear = (
        sfx.ca(formula, data.assign(c=data.id % 2000), refit=refit, **options)
        for refit in ("exact", "linear")
    )
    for name, columns in [
        ("variation", ["sd", "noise_share", "real_sd", "real_sd_lower", "real_sd_upper"]),
        ("ca_moments", ["slope", "slope_se"]),
    ]:
        np.testing.assert_allclose(table(linear, name)[columns], table(exact, name)[columns], 0.03)
