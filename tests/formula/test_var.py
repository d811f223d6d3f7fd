"""Each kind of `var` and of outcome, against predictions made by other means."""

import datetime
import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.inputs.outcomes import assert_effects, assert_same, curve, small_fit
from tests.support import people

DATA = people(400)


def predicted(model, **values):
    return model.predict(DATA.assign(**values))


@functools.cache
def plain_curve():
    return curve(DATA)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("z * g + I(z^2):x", "z * g + I(z**2):x"),
        ("log(z) * sqrt(z) + exp(-z)", "np.log(z) * np.sqrt(z) + np.exp(-z)"),
        ("log2(z) + log10(z):x + log1p(z)", "np.log2(z) + np.log10(z):x + np.log1p(z)"),
        ("I(x / z) + I(z^z) + I(w^z) + abs(z - 2)", "I(x / z) + I(z**z) + I(w**z) + abs(z - 2)"),
        ("poly(z, 3) * d", "(z + I(z**2) + I(z**3)) * d"),
        ("I(scale(z)^2) + scale(z)", "z + I(z**2)"),
        ("bs(z, knots=c(1, 2)):x", "bs(z, knots=[1, 2], lower_bound=LOW, upper_bound=HIGH):x"),
        ("z + I((z > 2) * (z - 2))", "z + np.maximum(z - 2, 0)"),
    ],
)
@pytest.mark.parametrize("method", ["ols", "logit"])
def test_the_derivative_passes_through_every_term(ours, theirs, method):
    theirs = theirs.replace("LOW", str(DATA.z.min())).replace("HIGH", str(DATA.z.max()))
    model = getattr(smf, method)(f"hit ~ {theirs}", DATA).fit(disp=0)
    inner = DATA.z.between(DATA.z.min() + 1e-3, DATA.z.max() - 1e-3)
    up, down = (model.predict(DATA[inner].assign(z=DATA.z + h)) for h in (1e-5, -1e-5))
    data = DATA.assign(inner=inner)
    fit = small_fit(data, f"hit ~ {ours}", var="z", method=method, subgroup="inner")
    assert_effects(fit, (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("terms", ["z * x + I(z^2) + log(z)", "poly(z, 3) + bs(z, 5):x"])
def test_the_derivative_is_right_at_any_scale(terms, scale):
    options = {"formula": f"hit ~ {terms}", "var": "z", "method": "probit"}
    scaled = curve(DATA.assign(z=DATA.z * scale), **options)
    assert_same(scaled[:, 1:] * scale, curve(DATA, **options)[:, 1:], rtol=1e-6)


def test_a_jump_in_a_continuous_var_is_noted():
    assert "jump of 'I(z > 2)'" in small_fit(DATA, "y ~ z * x + I(z > 2)", var="z").notes[0]


@pytest.mark.parametrize(
    ("var", "compare", "ours", "theirs"),
    [
        ("g", ("c", "a"), "g * x", "g * x"),
        ("g", ("b", "c"), "0 + g + g:x", "g * x"),
        ("g", ("a", "b"), "I(g == 'b') * x", "I(g == 'b') * x"),
        ("z", (1, 2.5), "log(z) * x + I(z > 2)", "np.log(z) * x + I(z > 2)"),
        ("z", (4, 0.1), "poly(z, 2) * x", "(z + I(z**2)) * x"),
        ("visits", (0, 2), "C(visits > 1) * x", "C(visits > 1) * x"),
        ("d", (1, 0), "C(d) * x + I(d * z)", "d * x + I(d * z)"),
    ],
)
def test_compare(var, compare, ours, theirs):
    model = smf.logit(f"hit ~ {theirs}", DATA).fit(disp=0)
    low, high = (predicted(model, **{var: value}) for value in compare)
    for given in (compare, [str(value) for value in compare]):
        fit = small_fit(DATA, f"hit ~ {ours}", var=var, compare=given, method="logit")
        assert_effects(fit, high - low, rtol=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        (1, 2),
        (-0.5, 7.25),
        (False, True),
        ("no", "Yes"),
        (datetime.date(2020, 1, 1), datetime.date(2021, 6, 1)),
        np.array([2**63 + 5000, 2**64 - 1], np.uint64),
        np.array([0.1, 0.2], np.float32),
    ],
    ids=str,
)
@pytest.mark.parametrize("term", ["d", "C(d)"])
def test_any_two_values_are_binary(values, term):
    data, formula = DATA.assign(d=np.array(values)[DATA.d]), f"y ~ {term} * (x + g) + z"
    expected = plain_curve()
    assert_same(curve(data, formula), expected)
    assert_same(curve(data, formula, compare=[str(value) for value in values]), expected, 1e-6)


def test_a_date_moves_by_days():
    days = DATA.id % 50
    data = DATA.assign(n=days, day=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D"))
    by_date, by_number = "y ~ day * x + I(day > '2020-01-11')", "y ~ n * x + I(n > 10)"
    assert_same(curve(data, by_date, var="day"), curve(data, by_number, var="n"), rtol=1e-6)
    assert_same(
        curve(data, by_date, var="day", compare=("2020-01-02", datetime.date(2020, 2, 1))),
        curve(data, by_number, var="n", compare=(1, 31)),
        rtol=1e-6,
    )


def test_a_binary_column_may_be_declared_continuous():
    model = smf.logit("hit ~ d + x", DATA).fit(disp=0)
    p = predicted(model)
    fit = small_fit(DATA, "hit ~ d + x", var_type="continuous", method="logit")
    assert_effects(fit, model.params["d"] * p * (1 - p), rtol=1e-6)


@pytest.mark.parametrize("name", ["new", "d"])
def test_a_defined_var_may_replace_a_column(name):
    actual = curve(DATA.assign(d=1 - DATA.d), f"y ~ {name} * (x + g) + z", var={name: "d = 0"})
    assert_same(actual, plain_curve())


@pytest.mark.parametrize(
    ("outcome", "values"),
    [
        ("o", ["no", "yes"]),
        ("o", [False, True]),
        ("o", pd.Categorical(["yes", "no"], categories=["yes", "no"])),
        ("factor(o)", [1, 2]),
        ("I(o == 'hit')", ["miss", "hit"]),
        ("o > 5", [3, 8]),
    ],
)
def test_a_binary_outcome_in_any_form(outcome, values):
    data = DATA.assign(o=pd.Series(values).take(DATA.hit).reset_index(drop=True))
    actual = curve(data, f"{outcome} ~ d * x", method="logit")
    assert_same(actual, curve(DATA, "hit ~ d * x", method="logit"))
