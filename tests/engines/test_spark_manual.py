"""The example of docs/spark.md runs on a real Spark."""

import pytest

import sfx_duck as sfx
from sfx_duck.demo import mortgage_data
from tests.engines.comparing import assert_same
from tests.manual import pages


@pytest.mark.spark
def test_the_spark_manual(spark):
    names = {}
    exec(pages.examples("docs/spark.md")[0].code.text, names)
    try:
        assert names["spark"] is spark
        formula = "deny ~ black + p_irat + ccred"
        on_duckdb = sfx.spe(formula, mortgage_data(), var="black", method="logit", row_id="id")
        assert_same(names["result"], on_duckdb)
        assert spark.table("sfx.spe").filter("run = 'mortgage'").count() == 9
    finally:
        spark.sql("DROP SCHEMA sfx CASCADE")
