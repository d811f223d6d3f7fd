"""The held-out check, against statsmodels and where the truth is known."""

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import sfx_duck as sfx
from sfx_duck.cli import main
from sfx_duck.engine.batch import PSU
from sfx_duck.sample import sample as samples
from sfx_duck.sample import staging
from sfx_duck.sample.resampling.halves import WithPsus
from tests.output.looking import prose, rows, words
from tests.support import people, table
from tests.surveys import replicates
from tests.surveys.test_imputations import EACH, LONG

DATA = people(1000)
FORMULA = "y ~ d * (x + g) + z"


def fitted(formula=FORMULA, data=DATA, **options):
    return sfx.fit(formula, data, **{"var": "d", "draws": 100} | options)


def training(fit, splits=1):
    """For each split, which rows it trains on."""
    sample = fit._fitted.sample
    batch = WithPsus(sample.replicates)(sample.rows.single_batch)
    choices = fit._fitted.shared_choices
    (key,) = (key for key in choices if key[:2] == ("halves", splits))
    return choices[key].multipliers[1:, batch.columns[PSU]] > 0


@pytest.mark.parametrize(
    ("outcome", "method"), [("y", "ols"), ("hit", "logit"), ("visits", "poisson")]
)
def test_one_split_equals_statsmodels(outcome, method):
    formula = f"{outcome} ~ d * (x + g) + z"
    fit = fitted(formula, method=method, draws=1000)
    result = fit.validate(splits=1)
    (trains,) = training(fit)
    model = getattr(smf, method)(formula, DATA[trains]).fit(disp=0)
    held = DATA[~trains].assign(e=smf.logit("d ~ x + g + z", DATA).fit(disp=0).predict(DATA))
    m0, m1 = model.predict(held.assign(d=0)), model.predict(held.assign(d=1))
    y, d = held[outcome], held.d
    held = held.assign(
        s=m1 - m0, score=m1 - m0 + d * (y - m1) / held.e - (1 - d) * (y - m0) / (1 - held.e)
    )
    held["tier"] = pd.qcut(held.s, 5, labels=False)
    line = smf.ols("score ~ s", held).fit(cov_type="HC0")
    tiers = smf.ols("score ~ 0 + C(tier)", held).fit(cov_type="HC0")
    tests, groups = table(result, "validation"), table(result, "validation_groups")
    assert len(held) == 500
    np.testing.assert_allclose(
        tests.estimate, [line.params.s, tiers.params.iloc[4] - tiers.params.iloc[0]], 1e-6
    )
    np.testing.assert_allclose(groups.estimate, tiers.params, 1e-6)
    np.testing.assert_allclose(groups.predicted, held.groupby("tier").s.mean(), 1e-6)
    gains = [held.nlargest(50 * k, "s").score.mean() - held.score.mean() for k in range(1, 10)]
    np.testing.assert_allclose(table(result, "targeting").gain, gains, 1e-5)
    np.testing.assert_allclose([tests.se[0], *groups.se], [line.bse.s, *tiers.bse], 0.12)


def test_weights_are_repeated_rows_and_batches_change_nothing(monkeypatch):
    data = people(3000).assign(n=lambda d: 1 + d.id % 3)
    options = {"cluster": "id", "by": "g", "draws": 20}
    expected = fitted(data=data, weights="n", **options).validate(splits=3)
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 2048)
    repeated = fitted(data=data.loc[data.index.repeat(data.n)], **options).validate(splits=3)
    for name in ("validation", "validation_groups", "targeting"):
        pd.testing.assert_frame_equal(table(repeated, name), table(expected, name), rtol=1e-5)
    monkeypatch.setattr(samples, "_PILOT_ROWS", 2000)
    by_pilot = fitted(data=data, weights="n", **options).validate(splits=3)
    np.testing.assert_allclose(
        table(by_pilot, "targeting").gain, table(repeated, "targeting").gain, atol=0.1
    )


@pytest.mark.parametrize("design", ["cluster", "jk1", "jk2", "fay"])
def test_halves_keep_clusters_whole(design):
    psu, options = DATA.id.to_numpy() // 25, {"cluster": "psu"}
    data = DATA.assign(psu=psu)
    if design != "cluster":
        factors = {
            "jk1": replicates.delete_a_group(psu, 40),
            "jk2": replicates.paired(psu, 20),
            "fay": replicates.fay(psu, 32),
        }[design]
        calibrated = factors * np.random.default_rng(0).uniform(0.95, 1.05, factors.shape)
        data = replicates.beside(data, calibrated)
        options = {"weights": "w", "replicate_weights": r"rw\d+", "replicate_type": design}
        if design == "fay":
            options["fay_rho"] = 0.5
    fit = fitted(data=data, **options)
    assert table(fit.validate(splits=4), "validation").p_value[0] < 0.05
    halves = training(fit, 4)
    assert (halves.reshape(4, 40, 25).std(axis=2) == 0).all()
    assert (np.abs(halves.mean(axis=1) - 0.5) < 0.06).all()
    # The second split swaps the first one's halves, and the third is new.
    assert (halves[0] != halves[1]).all()
    assert (halves[0] != halves[2]).any()


@pytest.mark.extended
def test_the_seed_hardly_matters_by_default():
    def slopes(**options):
        return pd.concat(
            table(fitted(seed=k).validate(**options), "validation")[:1] for k in range(4)
        )

    many = slopes()
    assert many.estimate.std() < min(many.se.mean() / 4, slopes(splits=1).estimate.std() / 3)


def test_noise_does_not_pay_and_a_real_ranking_does():
    assert "So targeting would pay" in prose(fitted().validate())
    noise = fitted(data=DATA.assign(y=DATA.d + DATA.w)).validate()
    assert "no clear sign that targeting would pay" in prose(noise)
    tiers = table(noise, "validation_groups")
    assert (tiers.lower < 1).all()
    assert (tiers.upper > 1).all()
    assert tiers.predicted.is_monotonic_increasing


def test_an_effect_of_two_values_fills_every_tier():
    data = DATA.assign(y=DATA.d * (1 + 4 * (DATA.id % 10 < 3)) + DATA.w / 10, top=DATA.id % 10 < 3)
    tiers = table(fitted("y ~ d * top", data).validate(splits=10), "validation_groups")
    np.testing.assert_allclose(tiers.estimate, [1, 1, 1, 3, 5], atol=0.2)


@pytest.mark.extended
def test_a_learner_finds_a_u_that_the_formula_misses():
    data = people(3000)
    data["y"] = data.d * data.x**2 + np.random.default_rng(1).normal(size=3000)
    fit = fitted("y ~ d * x", data[data.x.abs() < 2])
    assert table(fit.validate(splits=10), "validation").p_value[0] > 0.1
    for learner in ("boosting", KNeighborsRegressor(40)):
        result = fit.validate(splits=2, learner=learner)
        slope = table(result, "validation").iloc[0]
        assert slope.p_value < 1e-6 and 0.7 < slope.estimate < 1.4
        assert "So targeting would pay" in prose(result) and "trained on about 1,4" in prose(result)


def test_a_linear_learner_is_the_interacted_formula():
    fit = fitted("y ~ d * (x + g)", weights="w")
    by_learner = table(fit.validate(splits=2, learner=LinearRegression()), "targeting")
    by_formula = table(fit.validate(splits=2), "targeting")
    pd.testing.assert_frame_equal(by_learner, by_formula, rtol=1e-6)


def test_every_kind_of_propensity():
    """The outcome's model lacks the confounder, so only the propensity can remove its bias."""
    rng, data = np.random.default_rng(2), people(4000)
    data["e"] = 1 / (1 + np.exp(-1.5 * (data.z - 1.75)))
    data["d"] = 1 * (rng.random(4000) < data.e)
    fit = fitted(
        "y ~ d * x", data.assign(y=data.d * (1 + data.x) + 2 * data.z + rng.normal(size=4000))
    )

    def mean_effect(propensity):
        result = fit.validate(splits=2, propensity=propensity)
        return table(result, "validation_groups").estimate.mean()

    for knows_confounder in ("e", "e * 1", "~ z", "d ~ bs(z, df=4) + g"):
        assert mean_effect(knows_confounder) == pytest.approx(1, abs=0.2)
    for lacks_confounder in (0.5, None):
        assert mean_effect(lacks_confounder) > 2


def test_poor_overlap_and_other_values_are_counted():
    data = DATA.assign(e=1 / (1 + np.exp(-3 * DATA.x)))
    result = fitted(data=data.assign(d=1 * (DATA.w / 3 < data.e))).validate(
        splits=2, propensity="e"
    )
    odds = np.exp(3 * DATA.x) / ((DATA.w / 3 < data.e).mean() / (DATA.w / 3 >= data.e).mean())
    assert table(result, "runs").rows_trimmed[0] == (np.abs(np.log(odds)) > np.log(49)).sum() > 0
    assert "Overlap is poor" in result.warnings[0]
    result = fitted("y ~ g * x", var="g", compare=["a", "b"]).validate(splits=2)
    assert result.notes == [f"The check leaves out {(DATA.g == 'c').sum()} rows with another 'g'."]


def test_implicates_are_pooled_within_each_split():
    formula = "y ~ d * x"
    alone = [table(fitted(formula, data).validate(splits=1), "validation") for data in EACH]
    pooled = table(fitted(formula, LONG, imputations="imp").validate(splits=1), "validation")
    expected = replicates.rubin(
        [tests.estimate for tests in alone], [tests.se**2 for tests in alone]
    )
    np.testing.assert_allclose(pooled[["estimate", "se"]].T, expected[:2], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "asked", "message"),
    [
        (FORMULA, {"method": "qr", "taus": [0.5]}, {}, "does not apply to method='qr'"),
        (FORMULA, {"var": "x"}, {}, "'x' is continuous"),
        (FORMULA, {"var": "x", "compare": [0, 1]}, {}, "never occurs"),
        ("y ~ d * x | g", {}, {}, "absorbed has no estimate"),
        ("y ~ d + x", {}, {}, "ranks nobody"),
        (FORMULA, {"cluster": "g"}, {}, "needs 6 clusters"),
        (FORMULA, {}, {"propensity": 1.5}, "between 0 and 1"),
        (FORMULA, {}, {"propensity": "z"}, "from 0 to 1"),
        (FORMULA, {}, {"propensity": "d"}, "all but decide"),
        (FORMULA, {}, {"learner": "forest"}, "must be 'boosting'"),
        (FORMULA, {}, {"learner": LinearRegression}, "must be 'boosting'"),
    ],
)
def test_refusals(formula, options, asked, message):
    with pytest.raises(sfx.SfxError, match=message):
        fitted(formula, draws=5, **options).validate(**asked)


@pytest.mark.extended
def test_charts_storage_sql_and_the_command_line(tmp_path, capsys):
    result = sfx.validate(FORMULA, DATA, var="d", draws=100, splits=4, propensity=0.5)
    np.testing.assert_allclose(
        rows(result.chart()).estimate, table(result, "validation_groups").estimate
    )
    np.testing.assert_allclose(rows(result.chart("gain")).gain, table(result, "targeting").gain)
    assert "Predicted effect" in words(result.chart()) and "50%" in words(result.chart("gain"))
    con = duckdb.connect()
    con.from_df(DATA).create("t")
    sfx.register(con)
    call = f"'t', '{FORMULA}', var := 'd', draws := 100, splits := 4, propensity := 0.5"
    from_sql = con.sql(f"FROM sfx_validate({call}, run := 'r', write_draws := true)").df()
    pd.testing.assert_frame_equal(from_sql, table(result, "validation"), check_dtype=False)
    assert str(sfx.load(con, "r")) == str(result)
    sfx.load(con, "r").report(tmp_path / "r.html")
    assert "Would targeting pay?" in (tmp_path / "r.html").read_text()
    path = str(tmp_path / "t.parquet")
    DATA.to_parquet(path)
    flags = ["--var", "d", "--draws", "100", "--splits", "4", "--propensity", "0.5"]
    assert main(["validate", path, FORMULA, *flags]) == 0
    assert str(result) in capsys.readouterr().out


def test_negative_effects_are_ranked_by_their_fall():
    data = people(2000).assign(y=lambda frame: -frame.y)
    options = {"var": "d", "splits": 2, "draws": 50, "propensity": 0.5}
    falling = sfx.validate("y ~ d * x", data, **options)
    turned = sfx.validate("y ~ d * x", data, compare=(1, 0), **options)
    gain = table(turned, "targeting").set_index("share").gain[0.2]
    assert f"largest predicted fall, the fall is {gain:.2f} above" in " ".join(str(falling).split())
    assert f"its top 20%, the effect is {gain:.2f} above" in " ".join(str(turned).split())
    mirrored = -table(falling, "validation_groups").estimate[::-1]
    assert list(table(turned, "validation_groups").estimate) == pytest.approx(
        list(mirrored), abs=0.02
    )


@pytest.mark.extended
def test_a_check_does_not_depend_on_those_before_it():
    """Equal rows are staged as one, unless a propensity tells them apart."""
    rng, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame({"d": rng.integers(0, 2, n), "a": rng.integers(0, 3, n)})
    data = data.assign(y=1 * (rng.random(n) < 0.3 + data.d * data.a / 20))
    data["e"] = rng.uniform(0.49, 0.51, n)
    fresh = fitted("y ~ d * a", data, draws=10)
    used = fitted("y ~ d * a", data, draws=10)
    used.validate(splits=2, propensity=0.5)
    pd.testing.assert_frame_equal(
        table(used.validate(splits=2, propensity="e"), "validation"),
        table(fresh.validate(splits=2, propensity="e"), "validation"),
    )
