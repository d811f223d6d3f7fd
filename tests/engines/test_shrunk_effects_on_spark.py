"""Spark gives the shrunk effects that DuckDB does."""

import pytest

import sfx_duck as sfx
from tests.engines.comparing import assert_same_rows, shuffled, survey
from tests.support import table


@pytest.mark.spark
@pytest.mark.parametrize("imputations", [None, {"x": ["x", "cost"]}])
def test_shrunk_effects_agree(spark, imputations):
    options = {"var": "d", "method": "logit", "weights": "w", "row_id": "id", "draws": 20}
    options |= {"variables": ["z"], "imputations": imputations}
    rows = survey().drop(columns="gappy")
    on_spark = sfx.subpop("hit ~ d * (x + town)", spark.createDataFrame(shuffled(rows)), **options)
    expected = table(sfx.subpop("hit ~ d * (x + town)", rows, **options), "units")
    assert (expected.sfx_shrunk_effect - expected.sfx_effect).abs().max() > 0.01
    assert_same_rows(table(on_spark, "units"), expected)
