"""Surveys, panels and the held-out check on each engine, against one table in memory."""

import pytest

import sfx_duck as sfx
from tests.engines.comparing import assert_same, shuffled
from tests.models.test_fixed_effects import panel
from tests.surveys import replicates
from tests.surveys.test_imputations import FORMULA, LONG, NAMED, WIDE


@pytest.mark.extended
@pytest.mark.parametrize(
    ("rows", "imputations"), [(LONG, "imp"), (WIDE, NAMED)], ids=["long", "wide"]
)
def test_imputations_under_a_jackknife(place, rows, imputations):
    rows = rows.reset_index(drop=True)
    rows = replicates.beside(rows, replicates.delete_a_group(rows.id.to_numpy(), 12), weights=None)
    options = {"var": "d", "weights": "w", "row_id": "id", "draws": 30, "imputations": imputations}
    options |= {"replicate_weights": r"rw\d+", "replicate_type": "jk1"}
    actual = sfx.fit(FORMULA, place(shuffled(rows), files=2), **options)
    expected = sfx.fit(FORMULA, rows, **options)
    assert_same(actual.spe(), expected.spe())
    assert_same(actual.subpop(variables=["x"]), expected.subpop(variables=["x"]))


@pytest.mark.extended
def test_fixed_effects_and_the_held_out_check(place):
    rows = panel()
    on_engine = place(shuffled(rows), files=2)
    options = {"var": "d", "weights": "w", "row_id": "id", "draws": 30}
    formula = "y ~ d * x | name + g^year"
    assert_same(sfx.ca(formula, on_engine, **options), sfx.ca(formula, rows, **options))
    options |= {"cluster": "firm", "splits": 2, "propensity": "~ x + z"}
    for learner in (None, "boosting"):
        actual = sfx.validate("y ~ d * x", on_engine, learner=learner, **options)
        expected = sfx.validate("y ~ d * x", rows, learner=learner, **options)
        assert_same(actual, expected)
