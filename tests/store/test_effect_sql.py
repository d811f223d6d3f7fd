"""`effect_sql` against the package's own effects, and against statsmodels' predictions."""

import duckdb
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import sfx_duck as sfx
from sfx_duck.models.mean.link_sql import PROBIT
from tests.support import people, table

DATA = people().assign(
    female=lambda frame: 1 - frame.d,
    positive=lambda frame: 3 + frame.cost,
    flag=lambda frame: frame.x > 0,
)
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def effects_in_sql(formula, data=DATA, new=None, **options):
    """The effects that `effect_sql` gives to the rows `new`.

    Without `new`, they are those of the fitted rows, and are checked against the table `units`.
    """
    result = sfx.subpop(formula, data, draws=2, variables=["x"], **options)
    sql = table(result, "runs").effect_sql[0]
    rows = duckdb.connect().from_df(data if new is None else new).select(sql).fetchall()
    effects = np.array([effect for (effect,) in rows], float)
    if new is None:
        units = table(result, "units")
        expected = units.sort_values([key for key in ("id", "sfx_tau") if key in units]).sfx_effect
        np.testing.assert_allclose(effects.ravel(), expected, rtol=1e-9, atol=1e-12)
    return effects


def reference_predictions(formula, family, **extra):
    """statsmodels' predictions, as a function of the columns to set.

    Newton steps follow IRLS, which converges only linearly under a link that is not canonical.
    """
    model = smf.glm(formula, DATA, family=family, **extra)
    fitted = model.fit(tol=1e-12, maxiter=300)
    beta = fitted.params.to_numpy()
    for _ in range(4):
        beta = beta - np.linalg.solve(model.hessian(beta, scale=1), model.score(beta, scale=1))
    fitted._results.params = beta
    return lambda **values: fitted.predict(DATA.assign(**values), **extra).to_numpy()


@pytest.mark.parametrize(
    ("outcome", "method", "family"),
    [
        ("y", "ols", lambda: families.Gaussian()),
        ("hit", "logit", lambda: families.Binomial()),
        ("hit", "probit", lambda: families.Binomial(links.Probit())),
        ("hit", None, lambda: families.Binomial(links.CLogLog())),
        ("hit", None, lambda: families.Binomial(links.LogLog())),
        ("hit", None, lambda: families.Binomial(links.Cauchy())),
        ("cost", "gamma(log)", lambda: families.Gamma(links.Log())),
        ("positive", None, lambda: families.Gamma()),
        ("positive", None, lambda: families.InverseGaussian()),
        ("positive", None, lambda: families.Poisson(links.Sqrt())),
        ("visits", None, lambda: families.NegativeBinomial(alpha=0.5)),
        ("visits", None, lambda: families.NegativeBinomial(links.NegativeBinomial(0.5), alpha=0.5)),
    ],
)
def test_every_family(outcome, method, family):
    formula = f"{outcome} ~ d * x + z + g"
    if method is None:
        method = family()
    predict = reference_predictions(formula, family())
    change = effects_in_sql(formula, var="d", method=method)
    np.testing.assert_allclose(change, predict(d=1) - predict(d=0), rtol=0, atol=1e-9)
    # The five-point rule for a derivative.
    near, far = (predict(x=DATA.x + h) - predict(x=DATA.x - h) for h in (1e-3, 2e-3))
    slope = effects_in_sql(formula, var="x", method=method)
    np.testing.assert_allclose(slope, (8 * near - far) / 12e-3, rtol=1e-9, atol=1e-9)


def test_poisson_with_exposure():
    predict = reference_predictions("visits ~ d * x", families.Poisson(), exposure=DATA.z)
    effects = effects_in_sql("visits ~ d * x", var="d", method="poisson", exposure="z")
    np.testing.assert_allclose(effects, predict(d=1) - predict(d=0), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("bs(x, df=5)", "bs(x, df=5)"),
        ("poly(x, 3)", "(x + I(x**2) + I(x**3))"),
        ("(scale(x) + log(z) + flag)", "(x + np.log(z) + flag)"),
    ],
)
def test_learned_bases(ours, theirs):
    predict = reference_predictions(f"hit ~ d * {theirs}", families.Binomial(links.Probit()))
    effects = effects_in_sql(f"hit ~ d * {ours}", var="d", method="probit")
    np.testing.assert_allclose(effects, predict(d=1) - predict(d=0), rtol=0, atol=1e-9)
    effects_in_sql(f"hit ~ d * {ours}", var="x", method="probit")


@pytest.mark.parametrize(
    ("formula", "options", "low", "high"),
    [
        ("hit ~ g * x + d", {"var": "g", "compare": ("c", "b")}, {"g": "c"}, {"g": "b"}),
        ("hit ~ g * x + d", {"var": "x", "compare": (-1, 2)}, {"x": -1}, {"x": 2}),
        ("hit ~ d * x", {"var": {"d": "female = 0"}}, {"d": 0}, {"d": 1}),
    ],
)
def test_kinds_of_var(formula, options, low, high):
    predict = reference_predictions(formula, families.Binomial())
    effects = effects_in_sql(formula, method="logit", **options)
    np.testing.assert_allclose(effects, predict(**high) - predict(**low), rtol=0, atol=1e-9)


def test_quantile_regression_has_an_effect_per_tau():
    data, taus = DATA[:151], [0.27, 0.71]
    effects = effects_in_sql("y ~ d * x", data, var="d", method="qr", taus=taus)
    design = np.column_stack([np.ones(len(data)), data.d, data.x, data.d * data.x])
    for column, tau in enumerate(taus):
        dual = optimize.linprog(-data.y, A_eq=design.T, b_eq=np.zeros(4), bounds=(tau - 1, tau))
        beta = -dual.eqlin.marginals
        np.testing.assert_allclose(
            effects[:, column], beta[1] + beta[3] * data.x, rtol=0, atol=1e-9
        )


@pytest.mark.parametrize("method", ["ols", "probit"])
def test_an_unseen_level_or_a_missing_value_gives_null(method):
    new = DATA[:5].assign(g=["a", "new", None, "b", "b"], x=[0, 0, 0, np.nan, 1])
    effects = effects_in_sql("hit ~ d * (g + bs(x, df=4))", new=new, var="d", method=method)
    assert list(np.isnan(effects)) == [False, True, True, True, False]


def test_the_normal_cdf_in_sql():
    points = np.concatenate([np.linspace(-45, 45, 9001), [1e6, -1e6]])
    sql = f"SELECT {PROBIT.mean.replace('{eta}', 'x')} FROM unnest(?) AS t(x)"
    effects = np.ravel(duckdb.connect().execute(sql, [points.tolist()]).fetchall())
    np.testing.assert_allclose(effects, special.ndtr(points), rtol=0, atol=1e-13)


def test_a_window_has_no_row_wise_sql():
    con = duckdb.connect()
    result = sfx.spe("y ~ d * c", DATA, var={"c": "x - avg(x) OVER ()"}, compare=(0, 1), draws=2)
    result.write("constant", con)
    result = sfx.spe("y ~ d + I(c^2)", DATA, var={"c": "x - avg(x) OVER ()"}, draws=2)
    result.write("window", con)
    effects = con.sql("SELECT effect_sql IS NULL, score_macro FROM sfx.runs").fetchall()
    assert effects == [(False, "score_constant"), (True, None)]
    assert any("effect_sql is NULL" in note for note in result.notes)
