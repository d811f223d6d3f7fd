"""`segments` on each engine, against one table in memory."""

import sfx_duck as sfx
from tests.engines.comparing import assert_same, shuffled, survey


def test_segments_with_scores_and_without(place):
    rows = survey()
    on_engine = place(shuffled(rows), files=2)
    options = {"method": "logit", "weights": "w", "cluster": "school", "row_id": "id", "draws": 20}
    options["variables"] = ["x", "town", "gappy"]
    for var in ("d", "x"):
        actual = sfx.segments("hit ~ d * x", on_engine, var=var, **options)
        assert_same(actual, sfx.segments("hit ~ d * x", rows, var=var, **options))
