"""Bad input gets one of our errors, which names the column or argument and the way out."""

import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck import DataError, FormulaError, ModelError, OptionError
from tests.inputs.outcomes import FORMULA, assert_same, small_fit
from tests.support import people, table

DATA = people(200).assign(
    one=1, income=lambda f: f.z.where(f.d == 0), twin=lambda f: 2 * f.d, rw1=1.0, rw2=2.0
)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ d + visit"}, DataError, "'visit', which is no column.*mean 'visits'"),
        ({"var": "vists"}, DataError, "var names 'vists'.*Did you mean 'visits'"),
        ({"weights": "costs"}, DataError, "weights names 'costs'.*Did you mean 'cost'"),
        ({"cluster": "idd"}, DataError, "cluster names 'idd'.*Did you mean 'id'"),
        ({"by": ["g", "qqq"]}, DataError, "by names 'qqq'.*Choose from 'id', 'd'"),
        ({"var": "w"}, FormulaError, "var 'w' is not among the formula's terms.*Add it"),
        ({"formula": "I(y - d) ~ d"}, FormulaError, "var 'd' is part of the outcome"),
        ({"formula": "y ~ one + x", "var": "one"}, DataError, "'one': it is 1 in all 200 rows"),
        ({"formula": "y ~ d + income"}, DataError, r"it is 0 in all \d+ rows.*'income' in.*Fill"),
        ({"formula": "y ~ twin + d"}, ModelError, "'d'.*identif|identif.*'d'"),
        ({"formula": "y ~ d + twin"}, ModelError, "'d'.*identif|identif.*'d'"),
        ({"var": "x", "var_type": "categorical"}, OptionError, "more than two values.*compare="),
        ({"var": "g", "compare": ("a", "bb")}, OptionError, "'bb'.*not a level of 'g'.*mean 'b'"),
        ({"var": "g", "compare": ("a", "a")}, OptionError, "two different values"),
        ({"var": "g", "compare": {"a", "b"}}, OptionError, "in order"),
        ({"var": "g", "var_type": "continuous"}, OptionError, "'g' is a factor.*compare="),
        ({"var": "x", "var_type": "binary"}, OptionError, "'x' has more than two values"),
        ({"var": "x", "compare": (0, "high")}, OptionError, "'x' is a number.*'high'"),
        ({"formula": "y ~ I(x > 0)", "var": "x"}, OptionError, "smoothly with 'x'.*compare="),
        ({"method": "logit"}, DataError, "'y'.*0 or 1|0 or 1.*'y'"),
        ({"method": "poisson"}, DataError, "'y' must be at least 0"),
        ({"formula": "I(x > 0) ~ d + x", "method": "logit"}, ModelError, "separat"),
        ({"formula": "y ~ d * I(x * 1e-200)"}, ModelError, "[Rr]escale"),
        ({"weights": "x"}, DataError, r"weights 'x' are negative in \d+ rows"),
        ({"weights": "1 / (id - 7) ** 2"}, DataError, "are infinite in 1 row"),
        ({"weights": "0 * w"}, DataError, "are all zero"),
        ({"weights": "g"}, DataError, "weights needs a number, but 'g' is text"),
        ({"weights": np.ones(200)}, OptionError, "weights must be a column's name"),
        ({"subgroup": "g = 'A'"}, DataError, "subgroup is empty.*spelling"),
        ({"subgroup": {}}, OptionError, "subgroup must be a predicate"),
        ({"data": DATA[:0]}, DataError, "no rows"),
        ({"data": DATA.assign(x=np.nan)}, DataError, "All 200 rows have a missing value: 'x'"),
        ({"data": DATA[:6]}, ModelError, "fits them perfectly"),
        ({"row_id": "g"}, DataError, "row_id 'g' repeats in 197 rows"),
        ({"row_id": "income"}, DataError, "row_id 'income' is missing"),
        ({"strata": "g", "cluster": "one"}, DataError, "'a'.*has one cluster.*lonely_strata"),
        ({"strata": "g", "bootstrap": "weighted"}, OptionError, "Leave bootstrap out"),
        ({"replicate_weights": "rw"}, OptionError, "replicate_weights must choose.*whole names"),
        ({"replicate_weights": "rw("}, OptionError, "no regular expression"),
        ({"replicate_weights": ["rw1", "g"]}, DataError, "replicate_weights needs a number"),
        ({"replicate_weights": "rw.", "strata": "g"}, OptionError, "already carry the design"),
        ({"replicate_type": "jackknife"}, OptionError, "needs replicate_weights"),
        ({"replicate_type": "fay", "replicate_weights": "rw."}, OptionError, "fay_rho"),
        ({"method": "logistic"}, OptionError, "method.*'logit'"),
        ({"taus": [0.5]}, OptionError, "taus apply only to method='qr'"),
        ({"method": "qr", "taus": [50]}, OptionError, "taus must lie strictly between 0 and 1"),
        ({"us": [0, 0.5]}, OptionError, "us must lie strictly between 0 and 1"),
        ({"alpha": 5}, OptionError, "alpha must lie strictly between 0 and 1"),
        ({"draws": 1}, OptionError, "draws must be a whole number from 2"),
        ({"seed": -1}, OptionError, "seed must be a whole number"),
        ({"threads": 0}, OptionError, "threads must be a whole number"),
        ({"bootstrap": "weight"}, OptionError, "Did you mean 'weighted'"),
        ({"bias_correct": "no"}, OptionError, "bias_correct must be True or False"),
        ({"weight": "w"}, OptionError, "no argument 'weight'. Did you mean 'weights'"),
        ({"samp_weight": "w"}, OptionError, "Here it is weights="),
        ({"read_options": {"skip": 1}}, OptionError, "only where data is the path"),
        ({"formula": DATA, "data": FORMULA}, FormulaError, "It comes before data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fitting(options, error, message):
    with pytest.raises(error, match=message):
        sfx.spe(**{"formula": FORMULA, "data": DATA, "var": "d", "draws": 4} | options)


@pytest.fixture(scope="module")
def fit():
    return small_fit(DATA, by="hit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.ca(u=0.6), "u is the share.*at most 0.5"),
        (lambda fit: fit.subpop(u=0), "u is the share.*above 0"),
        (lambda fit: fit.ca(interest="moments"), "Did you mean 'moment'"),
        (lambda fit: fit.ca(interest="dist", variables="g"), "'g' is text.*interest='moment'"),
        (lambda fit: fit.ca(interest="dist", grid=[2]), "grid must lie"),
        (lambda fit: fit.ca(variables=["vists"]), "Did you mean 'visits'"),
        (lambda fit: fit.ca(variables=[]), "variables takes 1 to"),
        (lambda fit: fit.ca(variables=["x", {"x": "z"}]), "Two variables are named 'x'"),
        (lambda fit: fit.ca(variables={"v": "1 / hit"}), r"'v' is infinite.* in \d+ rows"),
        (lambda fit: fit.ca(variables={"v": "[x]"}), "'v' is of type DOUBLE"),
        (lambda fit: fit.subpop(contact="all"), "contact cannot be 'all'"),
        (lambda fit: fit.contrast(0, 2), "no one population 2"),
        (lambda fit: fit.contrast(1, 1), "two different populations"),
    ],
)
def test_analysing(fit, call, message):
    with pytest.raises(sfx.SfxError, match=message):
        call(fit)


@pytest.mark.parametrize("analysis", [sfx.ca, sfx.subpop])
def test_equal_effects_leave_nobody_to_classify(analysis):
    with pytest.raises(sfx.SfxError, match=r"nobody to classify.*d \*"):
        analysis("y ~ d + x", DATA, var="d", draws=4)


def test_ties_and_overlap_are_noted():
    assert "tie" in " ".join(small_fit(DATA, "y ~ d * g").ca(u=0.05).notes).lower()
    assert "overlap" in " ".join(small_fit(DATA, "y ~ d * g").ca(u=0.5).notes)


def test_a_constant_variable_has_no_p_values_and_changes_no_others():
    fit = small_fit(DATA)
    p_values = ["p_pointwise", "p_category", "p_joint"]
    with_constant = table(fit.ca(variables=["x", "g", "one"]), "ca_moments").set_index("variable")
    without_constant = table(fit.ca(variables=["x", "g"]), "ca_moments")
    assert with_constant.loc["one", p_values].isna().all()
    assert_same(with_constant.drop("one")[p_values], without_constant[p_values])


def test_a_small_population_is_noted_and_null_is_its_own():
    data = DATA.assign(k=np.select([DATA.id < 2, DATA.id < 90], ["few", None], "many"))
    result = small_fit(data, by="k").spe()
    assert list(table(result, "ape").population) == ["k=many", "k IS NULL"]
    assert "'k=few' has 2" in " ".join(result.notes)
