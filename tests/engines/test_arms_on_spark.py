"""Spark compares several arms as DuckDB does."""

import pytest

import sfx_duck as sfx
from tests.engines.comparing import assert_same, assert_same_rows, shuffled, survey
from tests.support import table


@pytest.mark.spark
def test_arms_agree(spark):
    options = {"var": "town", "method": "logit", "weights": "w", "row_id": "id", "draws": 20}
    options["compare"] = [("Ås", "O'Fallon"), ("Ås", "${x}")]
    rows = survey().drop(columns="gappy")
    on_spark = sfx.fit("hit ~ town * x", spark.createDataFrame(shuffled(rows)), **options)
    expected = sfx.fit("hit ~ town * x", rows, **options)
    assert_same(on_spark.spe(), expected.spe())

    units = [table(fit.subpop(variables=["z"]), "units") for fit in (on_spark, expected)]
    assert units[1].sfx_best.nunique() > 1
    assert_same_rows(*(rows.sort_values("sfx_comparison") for rows in units))
