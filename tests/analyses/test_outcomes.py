"""The test of the outcomes and flexible controls: against plain numpy, and on real outcomes."""

import itertools

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import sfx_duck as sfx
from sfx_duck.effects.outcomes import questions
from tests.coverage import real_outcomes
from tests.coverage.real_designs import source
from tests.support import people, table

FLIPS = 4000


def confounded(rows, slope=0.0, seed=0):
    """The baseline bends in x, and so does the chance of d."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.uniform(size=rows)})
    data["d"] = 1 * (rng.random(rows) < 0.15 + 0.7 * (data.x > 0.5))
    data["y"] = data.x**2 + data.x * data.z + data.d * (1 + slope * data.z) + rng.normal(size=rows)
    return data.assign(w=rng.uniform(0.5, 2, rows), group=np.arange(rows) % 60, t=data.index // 60)


def natural_spline(x):
    """Hastie, Tibshirani and Friedman's basis, equation 5.4."""
    knots = np.quantile(x, [0.05, 0.275, 0.5, 0.725, 0.95])

    def d(k):
        beyond = np.maximum(x - knots[k], 0) ** 3 - np.maximum(x - knots[4], 0) ** 3
        return beyond / (knots[4] - knots[k])

    return [d(k) - d(3) for k in range(3)]


def flexible_columns(data):
    pairs = [data[a] * data[b] for a, b in itertools.combinations_with_replacement("xz", 2)]
    return [*natural_spline(data.x), *natural_spline(data.z), *pairs]


def flipped_by_hand(data, psu, fixed_effects=()):
    """(1 + flips, 2): the standardised totals for d * x and d * z, and then the flipped ones."""
    root = np.sqrt(data.w.to_numpy())[:, None]

    def net_of(columns, controls):
        return columns - controls @ np.linalg.lstsq(controls, columns)[0]

    controls = np.column_stack([data.d, data.x, data.z, *flexible_columns(data)]) * root
    others = np.column_stack([data.d * data.x, data.d * data.z, data.y]) * root
    if fixed_effects:
        dummies = pd.get_dummies(data[fixed_effects].astype(str)).to_numpy(float) * root
        controls, others = net_of(controls, dummies), net_of(others, dummies)
    else:
        controls = np.hstack([root, controls])
    leverage = np.sum(np.linalg.qr(controls)[0] ** 2, axis=1, keepdims=True)
    residuals = net_of(others, controls)
    scores = residuals[:, :2] * residuals[:, 2:]
    by_psu = pd.DataFrame(scores / (1 - leverage)).groupby(np.asarray(psu)).sum().to_numpy()
    signs = np.random.default_rng(1).choice([-1, 1], (FLIPS, len(by_psu)))
    return np.vstack([scores.sum(axis=0), signs @ by_psu]) / np.linalg.norm(by_psu, axis=0)


@pytest.mark.every_case_is_quick
@pytest.mark.parametrize(
    "design", [pytest.param("rows", marks=pytest.mark.slow), "clusters", "absorbed"]
)
def test_the_p_values_follow_their_definition(design):
    data = confounded(900, slope=0.45)
    psu = data.index if design == "rows" else data.group
    z = flipped_by_hand(data, psu, ["group"] if design == "absorbed" else ())
    largest = np.abs(z).max(axis=1)
    quadratic = np.sum(z @ np.linalg.inv(np.cov(z[1:].T)) * z, axis=1)
    smaller = np.minimum(stats.rankdata(-largest), stats.rankdata(-quadratic))
    expected = [np.mean(smaller <= smaller[0]), *(np.mean(largest >= abs(t)) for t in z[0])]
    assert 0.01 < expected[0] < 0.9

    formula = "y ~ d * (x + z)" + (" | group" if design == "absorbed" else "")
    cluster = None if design == "rows" else "group"
    fit = sfx.fit(formula, data, var="d", weights="w", cluster=cluster, draws=FLIPS, refit="linear")
    result = fit.ca(variables=["x", "z", "y", "d"])
    traits = table(result, "ca_moments").p_outcomes
    found = [table(result, "variation").p_outcomes[0], *traits[:2]]
    np.testing.assert_allclose(found, expected, atol=0.03)
    assert traits[2:].isna().all()


def test_a_curved_baseline_is_never_the_finding_that_the_model_makes_of_it():
    """Real wages, and one effect for all. This fails if the verdict goes back to `p_value`."""
    name = "wages, rises with experience"
    runs = pd.DataFrame(real_outcomes.errors(name, run) for run in range(12)).sum()
    assert runs["`p_value` errs"] >= 9
    assert runs["false `confirmed`"] <= 4 and runs["false trait"] <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "assets, take-up is humped",
        "a logit of an additive effect",
        "panel, random years of adoption",
        "wages, rises, 40 jackknife replicates",
    ],
)
def test_size_and_power_on_real_outcomes(name):
    runs = range(30)
    errors = pd.DataFrame(real_outcomes.errors(name, run) for run in runs).mean()
    assert errors["false `confirmed`"] < 0.27 and errors["false trait"] < 0.27
    assert np.mean([real_outcomes.power(name, run)["finds a pattern"] for run in runs[:15]]) > 0.45


def test_a_small_arm_with_few_buyers_shows_no_pattern():
    """By chance, the only treated buyers have low values of x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=6000), "d": 1 * (np.arange(6000) % 10 == 0)})
    buys = (rng.random(6000) < 0.01 * (0.5 + data.x)) & ((data.d == 0) | (data.x < 0.2))
    data["y"] = 100 * buys * data.x * rng.lognormal(size=6000)
    assert table(sfx.spe("y ~ d * x", data, var="d", draws=20), "variation").p_outcomes[0] > 0.1


def test_the_401k_effect_does_not_rise_with_age_and_the_formula_hides_a_third_of_it():
    formula, options = "y0 ~ e401k * (inc + age + marr + fsize)", {"var": "e401k", "draws": 99}
    plain = sfx.fit(formula, source("assets"), **options)
    age = table(plain.ca(variables=["age"]), "ca_moments").iloc[0]
    assert age.p_slope < 0.1 < age.p_outcomes
    flexible = sfx.fit(formula, source("assets"), controls="flexible", **options)
    before, after = (table(fit.spe(), "ape").plain[0] for fit in (plain, flexible))
    (advice,) = [warning for warning in plain.warnings if "controls='flexible'" in warning]
    assert f"rise by about {after - before:.2g}," in advice and after > 1.5 * before
    assert not [warning for warning in flexible.warnings if "flexible" in warning]


@pytest.mark.slow
def test_an_experiment_is_not_told_to_add_controls():
    """Although they would explain most of its outcome, and so move its average by chance."""
    for seed in range(15):
        data = confounded(500, seed=seed)
        data["d"] = np.random.default_rng(seed).permutation(data.d)
        data["y"] = 3 * data.x**2 + data.d + data.y - data.y.round()
        assert not sfx.fit("y ~ d * (x + z)", data, var="d", draws=20).warnings


@pytest.mark.parametrize(
    ("formula", "method", "after"),
    [("y ~ d * x + z", "ols", ""), ("hit ~ d + x + z", "logit", ""), ("y ~ d * x + z", "ols", "t")],
)
def test_flexible_controls_equal_the_terms_written_out(formula, method, after):
    data = confounded(1200).assign(hit=lambda rows: 1 * (rows.y > 1.5), id=range(1200))
    data["t"] = data.t % 2
    extra = pd.DataFrame(np.column_stack(flexible_columns(data))).add_prefix("f")
    written = f"{formula} + {' + '.join(extra)}" + (" + C(t)" if after else "")
    model = getattr(smf, method)(written, data.join(extra)).fit(disp=False)
    at = [model.predict(data.join(extra).assign(d=d)) for d in (0, 1)]

    formula += f" | {after}" if after else ""
    options = {"var": "d", "method": method, "controls": "flexible", "cluster": "group"}
    result = sfx.subpop(formula, data, draws=10, row_id="id", **options)
    units = table(result, "units").sort_values("id")
    np.testing.assert_allclose(units.sfx_effect, at[1] - at[0], atol=1e-7)
    (run,) = table(result, "runs").itertuples()
    scored = duckdb.from_df(data).select(run.effect_sql).fetchnumpy().popitem()[1]
    np.testing.assert_allclose(scored, at[1] - at[0], atol=1e-7)
    assert run.controls == "flexible"


def test_in_a_panel_each_trait_gets_its_own_trend():
    panel = source("panel").assign(d=lambda rows: 1 * (rows.year > 1981 + rows.nr % 9))
    formula = "y0 ~ d * (educ + black) | nr + year"
    fit = sfx.fit(formula, panel, var="d", controls="flexible", draws=10)
    found = fit.tables["coefficients"].to_pandas().set_index("term").estimate.dropna()
    within = panel.assign(
        **{f"{trait}{year}": panel[trait] * (panel.year == year)
           for trait in ("educ", "black") for year in range(1981, 1988)},
        d_educ=panel.d * panel.educ,
        d_black=panel.d * panel.black,
    ).filter(regex=r"^(y0|d|d_.*|.*19..)$")  # fmt: skip
    for factor in ("nr", "year"):  # the panel is balanced, so once each is exact
        within = within - within.groupby(panel[factor]).transform("mean")
    expected = np.linalg.lstsq(within.drop(columns="y0"), within.y0)[0]
    assert len(found) == 17
    np.testing.assert_allclose(found[["d", "d:educ", "d:black"]], expected[[0, -2, -1]], 1e-5)


@pytest.mark.parametrize("formula", ["y ~ d * (x + z)", "y ~ d * (x + z) | t"])
def test_a_large_confounded_table_is_tested_on_a_stated_subsample(formula, monkeypatch):
    monkeypatch.setattr(questions, "SUBSAMPLE_ROWS", 15_000)
    p_values = []
    for slope in (0, 1):
        result = sfx.spe(formula, confounded(30_000, slope), var="d", draws=20, refit="linear")
        assert any("ran on a random 50% of the rows" in note for note in result.notes)
        p_values.append(table(result, "variation").p_outcomes[0])
    assert p_values[0] > 0.02 and p_values[1] == 0.001


def test_a_large_experiment_is_tested_on_all_rows(monkeypatch):
    monkeypatch.setattr(questions, "SUBSAMPLE_ROWS", 5_000)
    data = people(200_000).assign(y=lambda rows: rows.cost + 0.02 * rows.d * rows.w)
    result = sfx.spe("y ~ d * w", data, var="d", draws=20)
    assert not any("random" in note and "of the rows" in note for note in result.notes)
    assert table(result, "variation").verdict[0] == "confirmed"


@pytest.mark.parametrize(
    ("truth", "terms", "options", "is_confirmed"),
    [
        ("z", "z * x", {"var": "z"}, False),
        ("z * x", "z * x", {"var": "z"}, True),
        ("z ** 2", "z + I(z^2) + x", {"var": "z"}, True),
        ("z ** 2", "(z + I(z^2)) * w", {"var": "z", "compare": (1, 2)}, False),
        ("(z > 2) * x", "I(z > 2) * x", {"var": "z", "compare": (1, 3)}, True),
        ("(g == 'b') * x", "g * x", {"var": "g", "compare": ("a", "c")}, False),
        ("(g == 'b') * x", "g * x", {"var": "g", "compare": ("c", "b")}, True),
    ],
)
def test_only_the_effect_that_was_asked_for_is_tested(truth, terms, options, is_confirmed):
    data, formula = people(2000), f"y ~ {terms}"
    data["y"] = data.eval(truth) + np.random.default_rng(5).normal(size=2000)
    p_value = table(sfx.spe(formula, data, draws=10, **options), "variation").p_outcomes[0]
    assert p_value <= 0.005 if is_confirmed else p_value > 0.02


def test_quantiles_and_a_constant_effect_have_no_test():
    quantiles = sfx.spe("y ~ d * x", people(), var="d", method="qr", taus=[0.5], draws=20)
    constant = sfx.spe("y ~ d + x", people(), var="d", draws=20)
    for result, verdict in ((quantiles, "model only"), (constant, "none")):
        row = table(result, "variation").iloc[0]
        assert np.isnan(row.p_outcomes) and row.verdict == verdict


def test_a_subgroup_needs_its_own_spread_as_well():
    data = people(3000)
    data["y"] = 2 * data.d * data.w * (data.g == "b") + np.random.default_rng(2).normal(size=3000)
    rows = table(sfx.spe("y ~ d * g * w", data, var="d", by="g", draws=99), "variation")
    assert list(rows.verdict) == ["none", "confirmed", "none"] and set(rows.p_between) == {0.01}


@pytest.mark.slow
def test_equal_averages_are_seldom_said_to_differ():
    p_values = []
    for seed in range(20):
        data = people(300, seed).assign(y=np.random.default_rng([1, seed]).normal(size=300))
        result = sfx.spe("y ~ d * g", data, var="d", by="g", draws=99, us=[0.5])
        p_values.append(real_outcomes.first_row(result, "variation")["p_between"])
    assert stats.kstest(p_values, "uniform").pvalue > 0.05


@pytest.mark.parametrize("terms", ["d + d:since", "d:C(cohort):C(year)"])
def test_a_moderator_that_describes_the_treatment_is_no_control(terms):
    data = pd.DataFrame({"unit": np.repeat(range(120), 8), "year": np.tile(range(8), 120)})
    data["cohort"] = np.array([3, 5, 99])[data.unit % 3]
    data["since"] = data.year - data.cohort
    data["d"] = 1 * (data.since >= 0)
    data["y"] = data.d * (1 + data.since) + np.random.default_rng(0).normal(size=len(data))
    result = sfx.spe(f"y ~ {terms} | unit + year", data, var="d", subgroup="d = 1", draws=40)
    assert not result.warnings and table(result, "variation").verdict[0] == "confirmed"
