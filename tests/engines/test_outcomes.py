"""The test of the outcomes and flexible controls on each engine, against one table in memory."""

import pytest

import sfx_duck as sfx
from tests.analyses.test_outcomes import confounded
from tests.engines.comparing import assert_same, shuffled


@pytest.mark.parametrize(
    ("formula", "method"), [("hit ~ d * x + z", "logit"), ("y ~ d * x + z | group + t", "ols")]
)
def test_flexible_controls_and_verdicts_agree(place, formula, method):
    rows = confounded(900, slope=0.5).assign(hit=lambda rows: 1 * (rows.y > 1.5), id=range(900))
    options = {"var": "d", "method": method, "controls": "flexible", "row_id": "id", "draws": 20}
    options["variables"] = ["x", "w"]
    on_engine = place(shuffled(rows), files=2)
    assert_same(sfx.ca(formula, on_engine, **options), sfx.ca(formula, rows, **options))
