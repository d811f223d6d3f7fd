"""Terms and factor coding, against formulaic, patsy and the columns that R makes."""

import formulaic
import numpy as np
import patsy
import pytest
import statsmodels.api as sm

from tests.inputs.outcomes import assert_effects, assert_same, coefficients, small_fit
from tests.support import people

DATA = people(400).assign(
    h=lambda f: np.where(f.id % 3 == 0, "u", "v"), k=lambda f: f.id % 4, ok=lambda f: f.w > 1.4
)


def least_squares(columns, y=DATA.y):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), y)[0]


@pytest.mark.every_case_is_quick
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ d * g * x", None),
        ("y ~ (d + x + g + h)^2", None),
        ("y ~ (d + x + g)**3 - d:x:g", None),
        ("y ~ d * (x + z) - 1", None),
        ("y ~ 0 + d * g + h", None),
        ("y ~ g / d", None),
        ("y ~ (g + h) / (d + d:x)", None),
        ("y ~ g + d %in% g", "y ~ g + d:g"),
        ("y ~ d:g:h + x", None),
        ("y ~ g:h + g:ok + d:x", None),
        ("y ~ d * (I(x^2) + I(z**-1.5))", "y ~ d * (I(x**2) + I(z**-1.5))"),
        ("y ~ d * I(-x^2 + 2^-z / 3 - 1 - w)", "y ~ d * I(-x**2 + 2**-z / 3 - 1 - w)"),
        ("y ~ d * (log(z) + exp(x))", None),
        ("y ~ d * (sqrt(z) + abs(x))", "y ~ d * (np.sqrt(z) + np.abs(x))"),
        ("y ~ d * factor(k) + ok:x", "y ~ d * C(k) + C(ok):x"),
        ("y ~ d * (poly(x, 3) + scale(z))", None),
        ("y ~ d * bs(x, df=6)", None),
        ("y ~ d * (x > 0)", "y ~ d * C(x > 0)"),
        ("y ~ d + d:I(x > 0):z", "y ~ d + d:C(x > 0):z"),
        ("y ~ d * I(g == 'a' & !x <= 0 | ok)", "y ~ d * I((g == 'a') & (x > 0) | ok)"),
        ("y ~ d * I(g %in% c('a', 'c'))", "y ~ d * I(g != 'b')"),
        ("y ~ d * I(z * ('b' != g) * (k %in% c(1, 3)))", "y ~ d * I(z * (g != 'b') * (k % 2))"),
        ("log(cost) ~ d * x", None),
        ("I(y / z + 1) ~ `d` * `x` + -z", "I(y / z + 1) ~ d * x"),
    ],
)
def test_effects_equal_those_of_formulaic_and_statsmodels(ours, theirs):
    y, x = formulaic.model_matrix(theirs or ours, DATA, context={"np": np})
    beta = sm.OLS(np.asarray(y), np.asarray(x, float)).fit().params
    low, high = (np.asarray(x.model_spec.get_model_matrix(DATA.assign(d=d)), float) for d in (0, 1))
    assert_effects(small_fit(DATA, ours), (high - low) @ beta)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("d * g", "(Intercept) d g[b] g[c] d:g[b] d:g[c]"),
        ("d:g", "(Intercept) d:g[a] d:g[b] d:g[c]"),
        ("0 + d + g + h", "d g[a] g[b] g[c] h[v]"),
        ("g * h + d - 1", "g[a] g[b] g[c] h[v] d g[b]:h[v] g[c]:h[v]"),
        ("d + h / g", "(Intercept) d h[v] h[u]:g[b] h[v]:g[b] h[u]:g[c] h[v]:g[c]"),
        ("d:h + d:g", "(Intercept) d:h[u] d:h[v] d:g[b] d:g[c]"),
        ("d:x + z + ok", "(Intercept) z ok[true] d:x"),
    ],
)
def test_factors_are_coded_as_in_r(terms, columns):
    def column(name):
        """The values of a design column such as d:g[b]."""
        values = np.ones(len(DATA))
        if name == "(Intercept)":
            return values
        for factor in name.split(":"):
            variable, _, level = factor.rstrip("]").partition("[")
            if level:
                values = np.where(DATA[variable].astype(str).str.lower() == level, values, 0)
            else:
                values = values * DATA[variable]
        return values

    estimates = coefficients(small_fit(DATA, f"y ~ {terms}"))
    assert list(estimates.index) == columns.split()
    assert_same(estimates, least_squares([column(name) for name in estimates.index]))


def test_dot_is_every_column_without_another_role():
    data = DATA[["y", "d", "x", "g", "z", "w", "id"]]
    estimates = coefficients(small_fit(data, "y ~ d * (. - z)", weights="w", row_id="id"))
    assert estimates.equals(coefficients(small_fit(data, "y ~ d * (x + g)", weights="w")))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("visits ~ d * x + offset(log(z))", {}),
        ("visits ~ d * x", {"offset": "ln(z)"}),
        ("visits ~ d * x", {"exposure": "z"}),
    ],
)
def test_offsets(formula, options):
    x = patsy.dmatrix("d * x", DATA)
    b = sm.GLM(DATA.visits, x, sm.families.Poisson(), exposure=DATA.z).fit(tol=1e-13).params.values
    low = DATA.z * np.exp(b[0] + b[2] * DATA.x)
    fit = small_fit(DATA, formula, method="poisson", **options)
    assert_effects(fit, low * np.expm1(b[1] + b[3] * DATA.x), rtol=1e-6)


@pytest.mark.parametrize(("column", "degree"), [("x", 3), ("skewed", 7), ("year", 4), ("z", 12)])
def test_poly_is_orthonormal_as_in_r(column, degree):
    data = DATA.assign(skewed=np.exp(DATA.x), year=1990 + DATA.id % 30)
    values = data[column].to_numpy(float)
    unit = 2 * (values - values.min()) / np.ptp(values) - 1
    q, r = np.linalg.qr(np.polynomial.chebyshev.chebvander(unit, degree))
    basis = (q * np.sign(np.diag(r)))[:, 1:]
    estimates = coefficients(small_fit(data, f"y ~ d + poly({column}, {degree})"))
    assert_same(estimates, least_squares([np.ones(400), data.d, basis]), rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("bs(x)", "bs(x, df=3)"),
        ("bs(z, 11, degree=9)", "bs(z, df=11, degree=9)"),
        ("bs(x, 7)", "bs(x, df=7)"),
        ("bs(x, knots=c(0.5, -1), degree=2)", "bs(x, knots=[-1, 0.5], degree=2)"),
        ("bs(log(z), df=4, degree=1)", "bs(np.log(z), df=4, degree=1)"),
        ("scale(z)", "standardize(z, ddof=1)"),
        ("scale(z, scale=FALSE)", "center(z)"),
        ("scale(z, center=F)", "I(z / np.sqrt((z**2).sum() / 399))"),
        ("poly(z, 2, raw=TRUE)", "z + I(z**2)"),
    ],
)
def test_learned_columns_equal_those_of_patsy(ours, theirs):
    estimates = coefficients(small_fit(DATA, f"y ~ d + {ours}"))
    assert_same(estimates, least_squares([patsy.dmatrix(f"d + {theirs}", DATA)]))


def test_centres_come_from_the_complete_rows_and_not_the_subgroup():
    gappy = DATA.assign(y=DATA.y.where(DATA.x < 1))
    estimates = coefficients(small_fit(gappy, "y ~ d * scale(x)", subgroup="x < 0"))
    assert_same(estimates, coefficients(small_fit(gappy.dropna(), "y ~ d * scale(x)")))


def test_aliased_columns_are_dropped_and_noted():
    fit = small_fit(DATA.assign(one="a"), "y ~ d * x + z + I(2 * z - x) + one")
    assert "Dropped 'I(2 * z - x)'" in " ".join(fit.notes)
    assert "'one' has one level only" in " ".join(fit.notes)
    assert_same(coefficients(fit).dropna(), coefficients(small_fit(DATA, "y ~ d * x + z")))
