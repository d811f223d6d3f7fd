"""A stated propensity is checked against the data, and rows that cannot be treated are trimmed."""

import numpy as np
import pytest
from scipy import special

import sfx_duck as sfx
from sfx_duck.engine.batch import KEY
from sfx_duck.models.stated_propensity import Assigned, check_stated_propensity
from sfx_duck.sample import staging
from tests.support import people, table
from tests.surveys import replicates

ROWS = 1200
DATA = people(ROWS).assign(
    luck=np.random.default_rng(1).random(ROWS),
    school=lambda d: d.id // 40,
    skewed=np.random.default_rng(2).lognormal(0, 1.5, ROWS),
    e=lambda d: np.where(d.g == "a", 0.3, 0.6),
)
JACKKNIFED = replicates.beside(DATA, replicates.delete_a_group(DATA.school.to_numpy(), 30))
DESIGNS = {
    "rows": {},
    "weights": {"weights": "skewed"},
    "clusters": {"cluster": "school"},
    "both": {"cluster": "school", "weights": "skewed"},
    "replicates": {"weights": "w", "replicate_weights": r"rw\d+", "replicate_type": "jk1"},
}


def fitted(data, formula="y ~ d * x", **options):
    return sfx.fit(formula, data, **{"var": "d", "draws": 10, "threads": 1} | options)


def contradictions(fit, propensity):
    warnings = fit.validate(splits=1, propensity=propensity).warnings
    return " ".join(text for text in warnings if "contradict" in text)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_wrong_number_is_warned_of_with_the_figures(design):
    data = JACKKNIFED.assign(d=1 * (DATA.luck < 0.15))
    fit = fitted(data, **DESIGNS[design])
    share = np.average(data.d, weights=data.get(DESIGNS[design].get("weights")))
    figures = f"in {100 * share:.3g}% of the compared rows, and not in 50%"
    assert figures in contradictions(fit, 0.5)
    assert not contradictions(fit, 0.15)


def test_an_expression_that_is_right_only_on_average():
    data = DATA.assign(d=1 * (DATA.luck < DATA.e))
    fit = fitted(data)
    assert not contradictions(fit, "e")
    assert not contradictions(fit, 0.5)
    share = 100 * data.d[data.g == "a"].mean()
    said = contradictions(fit, "if(g = 'a', 0.7, 0.4)")
    assert f"in {share:.3g}% of the rows where it is 0.7, and not in 70%" in said


def test_a_third_value_does_not_count():
    fit = fitted(DATA, "y ~ g * x", var="g", compare=["a", "b"])
    assert not contradictions(fit, 0.5)
    assert contradictions(fit, 1 / 3)


def test_aggregated_rows_in_batches_count_in_full_and_a_small_gap_is_let_pass(monkeypatch):
    monkeypatch.setattr(staging, "ONE_BATCH_ROWS", 1000)
    monkeypatch.setattr(staging, "BATCH_ROWS", 4096)
    data = people(300_000)[["d", "g", "hit"]]
    fit = fitted(data, "hit ~ d * g")
    assert fit._fitted.sample.is_aggregated
    assert contradictions(fit, 0.47)
    assert not contradictions(fit, 0.49)


@pytest.mark.parametrize("design", DESIGNS)
def test_honest_assignments_are_hardly_ever_warned_of(design):
    """Whole schools are assigned if the design knows of them. Treatment may be rare."""
    sample = fitted(JACKKNIFED, **DESIGNS[design])._fitted.sample
    assigned_unit = (DATA.id if design in ("rows", "weights") else DATA.school).to_numpy()
    rng = np.random.default_rng(0)
    warned = 0
    for centre, spread in [(0, 0), (-3, 0), (0, 1), (-3, 1)] * 25:
        chance = special.expit(centre + spread * rng.normal(size=ROWS))[assigned_unit]
        is_high = rng.random(ROWS)[assigned_unit] < chance

        def assigned_in(batch, is_high=is_high, chance=chance):
            rows = batch.columns[KEY].argsort().argsort()
            return Assigned(batch, is_high[rows], chance[rows])

        warned += len(check_stated_propensity(sample, assigned_in))
    assert warned <= 1


def test_the_range_of_a_propensity_that_is_no_chance():
    with pytest.raises(sfx.OptionError, match=r"runs from 30 to 60\."):
        fitted(DATA).validate(propensity="100 * e")


def test_rows_that_could_never_be_treated_are_trimmed():
    data = DATA.assign(d=DATA.d * (DATA.g != "a"))
    result = fitted(data, "y ~ d * x + g").validate(splits=2)
    assert table(result, "runs").rows_trimmed[0] == (data.g == "a").sum()
    assert np.isfinite(table(result, "validation").estimate).all()
