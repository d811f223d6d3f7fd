"""Functions that R and patsy users type, against numpy, pandas, scipy and patsy."""

import duckdb
import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import interpolate, special

from tests.inputs.outcomes import assert_effects, assert_same, coefficients, small_fit
from tests.support import people, table

DATA = people(300).assign(k=lambda f: f.id % 7, h=lambda f: np.where(f.id % 3 == 0, "u", "v"))
X, Z = DATA.x.to_numpy(), DATA.z.to_numpy()


def natural(knots):
    """The basis of a natural cubic spline in z. It goes on straight beyond the outer knots."""
    knots = [Z.min(), *knots, Z.max()]
    spline = interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")

    def basis(z):
        inside = z.clip(knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (z - inside)[:, None]

    return basis


def indicators(z, right=False):
    """Of z between 1 and 2, and of z above 2."""
    return np.eye(3)[np.digitize(z, [1, 2], right=right)][:, 1:]


# Terms of a formula, each with the same function in numpy.
SMOOTH = {
    "np.log(z)": np.log,
    "log(z, base=3)": lambda z: np.log(z) / np.log(3),
    "asinh(1e9 * (z - 2))": lambda z: np.arcsinh(1e9 * (z - 2)),
    "sin(2 * pi * z)": lambda z: np.sin(2 * np.pi * z),
    "numpy.cos(z)": np.cos,
    "np.arctan(z)": np.arctan,
    "tanh(z)": np.tanh,
    "plogis(z)": special.expit,
    "qlogis(z / 9)": lambda z: special.logit(z / 9),
    "pmin(z, 2)": lambda z: np.minimum(z, 2),
    "np.maximum(z^2, x + 2)": lambda z: np.maximum(z**2, X + 2),
    "np.clip(z, 1, 2)": lambda z: z.clip(1, 2),
    "np.power(z, 3)": lambda z: z**3,
    "np.square(center(z))": lambda z: (z - Z.mean()) ** 2,
    "exp(standardize(z))": lambda z: np.exp((z - Z.mean()) / Z.std()),
    "I(((z - median(z)) / sd(z))^2)": lambda z: ((z - np.median(Z)) / Z.std(ddof=1)) ** 2,
    "log(max(z) + min(z) + Q('z'))": lambda z: np.log(Z.max() + Z.min() + z),
    "ifelse(x > 0, log(z), z^2)": lambda z: np.where(X > 0, np.log(z), z**2),
    "splines::ns(z, 3)": natural(np.quantile(Z, [1 / 3, 2 / 3])),
    "ns(z, knots=[1, 1.5, 2.5])": natural([1, 1.5, 2.5]),
    "ns(z)": natural([]),
}
STEPS = {
    "as.numeric(z > 2)": lambda z: 1.0 * (z > 2),
    "np.where(z > 2, x, 0)": lambda z: np.where(z > 2, X, 0),
    "floor(z - 2)": lambda z: np.floor(z - 2),
    "ceiling(z - 2)": lambda z: np.ceil(z - 2),
    "as.integer(2 * z - 4)": lambda z: np.trunc(2 * z - 4),
    "round(k / 2 - floor(z))": lambda z: np.round(DATA.k.to_numpy() / 2 - np.floor(z)),
    "sign(z - 2)": lambda z: np.sign(z - 2),
    "cut(z, c(0, 1, 2, Inf))": lambda z: indicators(z, right=True),
    "ifelse(z > 2, 'b', ifelse(z > 1, 'c', 'a'))": indicators,
}


def predictor(function):
    """The prediction of y ~ d * f(z) at other values of z."""

    def design(z):
        basis = function(z).reshape(len(z), -1)
        return np.column_stack([np.ones(len(z)), DATA.d, basis, basis * DATA[["d"]].to_numpy()])

    beta = np.linalg.lstsq(design(Z), DATA.y)[0]
    return lambda z: design(z) @ beta


def in_sql(fit):
    """Each row's effect, by the SQL that the run stores."""
    sql = table(fit.spe(), "runs").effect_sql[0]
    return [value for (value,) in duckdb.connect().from_df(DATA).select(sql).fetchall()]


@pytest.mark.parametrize("term", SMOOTH)
def test_the_derivative_and_its_sql_equal_a_central_difference(term):
    predict = predictor(SMOOTH[term])
    fit = small_fit(DATA, f"y ~ d * {term}", var="z")
    slopes = (predict(Z + 1e-6) - predict(Z - 1e-6)) / 2e-6
    np.testing.assert_allclose(in_sql(fit), slopes, rtol=1e-6, atol=1e-8)
    assert_effects(fit, slopes, rtol=1e-5)
    assert not fit.warnings


@pytest.mark.parametrize("term", [*STEPS, "splines::ns(z, 3)", "pmin(z, 2)"])
def test_a_discrete_change_may_leave_the_data_on_either_side(term):
    predict = predictor((SMOOTH | STEPS)[term])
    fit = small_fit(DATA, f"y ~ d * {term}", var="z", compare=(0.2, 4))
    changes = predict(np.full(300, 4.0)) - predict(np.full(300, 0.2))
    assert_effects(fit, changes)
    assert_same(in_sql(fit), changes)


@pytest.mark.parametrize(
    "term", ["floor(z)", "round(z)", "cut(z, breaks=3)", "ifelse(z > 2, z, 0)"]
)
def test_a_jump_is_named(term):
    assert f"jump of {term!r}" in small_fit(DATA, f"y ~ z + {term}", var="z").warnings[0]


@pytest.mark.parametrize(
    ("ours", "theirs", "last"),
    [
        ("relevel(factor(g), ref='c')", "C(g, Treatment('c'))", "b"),
        ("relevel(g, 3)", "C(g, Treatment('c'))", "b"),
        ("C(k, Treatment(reference=6))", "C(k, Treatment(6))", "5"),
        ("C(x > 0, Treatment(True))", "C(x > 0, Treatment(True))", "false"),
        ("factor(g, levels=c('c', 'b', 'z', 'a'))", "C(g, levels=['c', 'b', 'a'])", "a"),
        (
            "cut(z, 3)",
            "pd.cut(z, 3)",
            f"({Z.max() - np.ptp(Z) / 3:g},{Z.max() + np.ptp(Z) / 1e3:g}]",
        ),
        ("cut(k, c(-Inf, 2, 4, 6))", "pd.cut(k, [-1, 2, 4, 6])", "(4,6]"),
        ("cut(k, seq(0, 8, by=2), right=FALSE)", "pd.cut(k, range(0, 9, 2), right=False)", "[6,8)"),
        ("cut(k, c(0, 3, 6), include.lowest=T)", "C(k > 3)", "(3,6]"),
        ("cut(k, c(0, 3, 6), include.lowest=T, right=F)", "C(k >= 3)", "[3,6]"),
        ("pd.qcut(k, 3)", "pd.qcut(k, 3)", "(4,6]"),
        ("relevel(cut(x, c(-9, 0, 9), labels=c('lo', 'hi')), 'hi')", "C(x <= 0)", "lo"),
    ],
)
def test_levels_and_their_order_equal_those_of_patsy_and_pandas(ours, theirs, last):
    design = patsy.dmatrix(f"{theirs} + d", DATA, eval_env=patsy.EvalEnvironment([{"pd": pd}]))
    estimates = coefficients(small_fit(DATA, f"y ~ {ours} + d"))
    assert_same(estimates, np.linalg.lstsq(design, DATA.y)[0])
    assert estimates.index[-2].endswith(f"[{last}]")


def test_the_order_of_levels_turns_var_and_the_outcome():
    plain = coefficients(small_fit(DATA, "hit ~ h", var="h")).iloc[1]
    for formula in ("hit ~ relevel(h, 'v')", "factor(hit, levels=c(1, 0)) ~ h"):
        assert_effects(small_fit(DATA, formula, var="h"), np.full(300, -plain))


def test_an_interaction_gives_each_cell_its_own_effect():
    means = DATA.groupby(["d", "g", DATA.z > 2]).y.mean()
    effects = (means[1] - means[0]).loc[list(zip(DATA.g, DATA.z > 2, strict=True))]
    assert_effects(small_fit(DATA, "y ~ d * interaction(g, z > 2)"), effects)


def test_a_column_may_be_named_like_a_constant_or_like_stata():
    data = DATA.assign(pi=DATA.z, **{"i.g": DATA.x})
    estimates = coefficients(small_fit(data, "y ~ d + log(pi) + i.g"))
    assert_same(estimates, coefficients(small_fit(DATA, "y ~ d + log(z) + x")))


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("d * (z + z^2)", "I(z^2)"),
        ("d + log(z)**3", "I(log(z)^3)"),
        ("d + z + z:z", "I(z^2)"),
        ("d + z * z", "I(z^2)"),
        ("d + z - x", "I(a - b)"),
        ("(d + z)^2 + x^1 - d:z - 1", None),
        ("d * (d + z)", None),
    ],
)
def test_arithmetic_that_the_terms_would_ignore_is_named(terms, advice):
    warnings = small_fit(DATA, f"y ~ {terms}").warnings
    if advice is None:
        assert not warnings
    else:
        assert len(warnings) == 1 and advice in warnings[0]
