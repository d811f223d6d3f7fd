"""Coefficients and effects against statsmodels, and what weights and rescaling may change."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sfx_duck as sfx
from tests.support import draws_of, numbers, people, quantile, table

families, links = sm.families, sm.families.links
TERMS = " ~ d * x + z"
BUILT_IN = ["ols", "logit", "probit", "poisson"]
# The outcome that suits each model, and its family in statsmodels.
MODELS = {
    "ols": ("y", families.Gaussian()),
    "logit": ("hit", families.Binomial()),
    "probit": ("hit", families.Binomial(links.Probit())),
    "poisson": ("visits", families.Poisson()),
    "cloglog": ("hit", families.Binomial(links.CLogLog())),
    "gamma": ("cost", families.Gamma(links.Log())),
    "negative binomial": ("visits", families.NegativeBinomial(alpha=0.5)),
    "tweedie": ("visits", families.Tweedie(var_power=1.4)),
    "inverse gaussian": ("cost", families.InverseGaussian(links.Log())),
}


def glm(formula, data, family, weights, **extra):
    model = smf.glm(formula, data, family=family, var_weights=np.asarray(weights), **extra)
    return model.fit(tol=1e-13, tol_criterion="params", maxiter=300)


@pytest.mark.every_case_is_quick
@pytest.mark.parametrize("refit", ["exact", "linear"])
@pytest.mark.parametrize("name", MODELS)
def test_coefficients_and_effects_equal_statsmodels(name, refit):
    data = people()
    outcome, family = MODELS[name]
    method = name if name in BUILT_IN else family
    options = {"weights": "w", "draws": 10, "bias_correct": False, "refit": refit}
    curve = sfx.spe(outcome + TERMS, data, var="d", method=method, **options)
    theirs = glm(outcome + TERMS, data, family, data.w)
    ours = table(curve, "coefficients").set_index("term").estimate
    assert ours.rename({"(Intercept)": "Intercept"}).to_dict() == pytest.approx(
        theirs.params.to_dict(), abs=1e-7
    )
    effects = theirs.predict(data.assign(d=1)) - theirs.predict(data.assign(d=0))
    percentiles = table(curve, "spe")
    assert list(percentiles.estimate) == pytest.approx(
        [quantile(effects, data.w, u) for u in percentiles.u], abs=1e-7
    )
    assert table(curve, "ape").estimate[0] == pytest.approx(np.average(effects, weights=data.w))


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_draw_is_a_refit_under_its_weight_column(name):
    data = people(300)
    outcome, family = MODELS[name]
    fit = sfx.fit(outcome + TERMS, data, var="d", method=name, weights="w", draws=4)
    weight_columns = fit.weight_columns().to_pandas().sort_values("id")
    averages = draws_of(fit.spe()).query("quantity == 'ape'").estimate.tolist()
    for draw in range(1, 5):
        weights = weight_columns[f"sfx_w{draw}"].to_numpy()
        kept, weights = data[weights > 0], weights[weights > 0]
        refit = glm(outcome + TERMS, kept, family, weights)
        effects = refit.predict(kept.assign(d=1)) - refit.predict(kept.assign(d=0))
        assert averages[draw] == pytest.approx(np.average(effects, weights=weights), abs=1e-7)


@pytest.mark.parametrize("refit", ["exact", "linear"])
@pytest.mark.parametrize("name", ["logit", "probit"])
def test_a_proportion_is_fitted_as_statsmodels_does(name, refit):
    data = people().assign(share=lambda d: np.minimum(d.visits, 4) / 4)
    options = {"var": "d", "weights": "w", "draws": 10, "bias_correct": False, "refit": refit}
    curve = sfx.spe("share" + TERMS, data, method=name, **options)
    _, family = MODELS[name]
    theirs = glm("share" + TERMS, data, family, data.w)
    effects = theirs.predict(data.assign(d=1)) - theirs.predict(data.assign(d=0))
    assert table(curve, "ape").estimate[0] == pytest.approx(np.average(effects, weights=data.w))
    assert f"fractional {name}" in " ".join(curve.notes)
    general = sfx.spe("share" + TERMS, data, method=f"binomial({name})", **options)
    np.testing.assert_allclose(numbers(curve, "ape"), numbers(general, "ape"), rtol=1e-3)


@pytest.mark.parametrize("given", [{"exposure": "z"}, {"offset": "ln(z)"}])
def test_an_exposure_scales_the_fitted_counts(given):
    data = people()
    options = {"var": "d", "method": "poisson", "draws": 5, "bias_correct": False}
    curve = sfx.spe("visits ~ d * x", data, **options, **given)
    theirs = glm("visits ~ d * x", data, families.Poisson(), np.ones(600), exposure=data.z)
    high = theirs.predict(data.assign(d=1), exposure=data.z)
    low = theirs.predict(data.assign(d=0), exposure=data.z)
    assert table(curve, "ape").estimate[0] == pytest.approx(np.mean(high - low))


@pytest.mark.parametrize(("method", "outcome"), [("ols", "y"), ("logit", "hit"), ("qr", "y")])
def test_whole_weights_equal_repeated_rows(method, outcome):
    data = people(300).assign(times=lambda d: d.id % 4)
    repeated = data.loc[data.index.repeat(data.times)]
    options = {"var": "d", "method": method, "draws": 3, "bias_correct": False}
    if method == "qr":
        options["taus"] = [0.31, 0.63]
    by_weights = sfx.fit(outcome + TERMS, data, weights="times", **options)
    by_repeats = sfx.fit(outcome + TERMS, repeated, **options)
    for analysis, name, columns in (
        ("spe", "spe", ["estimate"]),
        ("spe", "ape", ["estimate"]),
        ("ca", "ca_moments", ["most", "least"]),
        ("subpop", "subpop_stats", ["min", "q1", "median", "mean", "q3", "max"]),
    ):
        from_weights = table(getattr(by_weights, analysis)(), name)[columns]
        from_repeats = table(getattr(by_repeats, analysis)(), name)[columns]
        np.testing.assert_allclose(from_weights, from_repeats, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_rescaling_weights_changes_nothing(scale):
    options = {"var": "d", "method": "logit", "draws": 30}
    plain = sfx.spe("hit" + TERMS, people(), weights="w", **options)
    scaled = sfx.spe("hit" + TERMS, people(), weights=f"w * {scale}", **options)
    np.testing.assert_allclose(numbers(scaled, "spe"), numbers(plain, "spe"), atol=1e-9)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_rescaling_a_continuous_var_divides_its_effects(scale):
    data = people()
    options = {"var": "z", "method": "probit", "draws": 30}
    plain = sfx.spe("hit ~ z * d + I(z^2)", data, **options)
    scaled = sfx.spe("hit ~ z * d + I(z^2)", data.assign(z=data.z * scale), **options)
    np.testing.assert_allclose(
        numbers(scaled, "spe")[:, 1:] * scale, numbers(plain, "spe")[:, 1:], atol=1e-8
    )


def test_longley_matches_the_certified_values():
    certified = [
        -3482258.63459582,
        15.0618722713733,
        -0.358191792925910e-01,
        -2.02022980381683,
        -1.03322686717359,
        -0.511041056535807e-01,
        1829.15146461355,
    ]
    formula = "TOTEMP ~ GNPDEFL + GNP + UNEMP + ARMED + POP + YEAR"
    fit = sfx.fit(formula, sm.datasets.longley.load_pandas().data, var="GNP", draws=20)
    assert list(table(fit, "coefficients").estimate) == pytest.approx(certified, rel=1e-10)


@pytest.mark.parametrize(("method", "outcome"), [("ols", "y"), ("logit", "hit"), ("qr", "y")])
def test_badly_scaled_terms_give_the_effects_of_well_scaled_ones(method, outcome):
    data = people(2000).assign(year=lambda d: 1980.0 + d.id % 41, cents=lambda d: d.z * 3e6)
    options = {"var": "d", "method": method, "draws": 10}
    if method == "qr":
        options["taus"] = [0.5]
    raw = "d * (cents + I(cents^2)) + year + I(year^2) + I(year^3) + I(year^4)"
    badly = sfx.spe(f"{outcome} ~ {raw}", data, **options)
    well = sfx.spe(f"{outcome} ~ d * poly(z, 2) + poly(year, 4)", data, **options)
    assert table(badly, "coefficients").estimate.notna().all()
    np.testing.assert_allclose(numbers(badly, "spe"), numbers(well, "spe"), atol=1e-5)


def test_a_draw_that_loses_a_level_keeps_the_samples_coefficient():
    data = people(200).assign(rare=lambda d: d.id == 0)
    fit = sfx.fit("y ~ d * x + rare", data, var="d", draws=40)
    rare_row = fit.weight_columns().filter(lambda t: t.id == 0).to_pandas()
    is_left_out = rare_row.filter(regex=r"_w\d").iloc[0] == 0  # in each draw
    draws = draws_of(fit.spe()).query("variable == 'rare[true]'").estimate.to_numpy()
    assert list(draws[1:] == draws[0]) == list(is_left_out)
    assert not fit.notes, "no effect depends on that coefficient"
    fit = sfx.fit("y ~ d * x + I(d * rare)", data.assign(d=data.d | data.rare), var="d", draws=40)
    assert f"{is_left_out.sum()} of 40 draws could not identify" in " ".join(fit.notes)
