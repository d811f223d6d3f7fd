"""Each query in `sql/recipes/`, on a stored run of the demo's data."""

from typing import NamedTuple

import duckdb
import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck.demo import FORMULA, mortgage_data
from sfx_duck.sqltext import script
from tests.support import ROOT, people, table


class StoredStudy(NamedTuple):
    connection: duckdb.DuckDBPyConnection
    results: dict  # by analysis


@pytest.fixture(scope="module")
def study():
    con = duckdb.connect()
    con.from_arrow(mortgage_data()).create("loans")
    fit = sfx.fit(FORMULA, con.table("loans"), var="black", method="logit", draws=100)
    results = {"spe": fit.spe(), "ca": fit.ca(), "subpop": fit.subpop()}
    for result in results.values():
        result.write("mortgage", weights=True, draws=True)
    return StoredStudy(con, results)


def recipe(study, name):
    return study.connection.sql(script(f"recipes/{name}")).df()


def test_every_recipe_has_a_test_and_is_in_the_manual():
    for file in (ROOT / "sql" / "recipes").iterdir():
        assert f"test_{file.stem}" in globals()
        assert file.name in (ROOT / "docs" / "sql.md").read_text()


@pytest.mark.extended
def test_effect_by_column(study):
    units = table(study.results["subpop"], "units").groupby("condo")
    expected = units.agg({"id": "count", "sfx_effect": "mean", "sfx_most": "mean"}).reset_index()
    np.testing.assert_allclose(recipe(study, "effect_by_column"), expected.astype(float))


def test_most_affected_rows(study):
    expected = table(study.results["subpop"], "units").sort_values("id").nlargest(10, "sfx_effect")
    assert list(recipe(study, "most_affected_rows").id) == list(expected.id)


def test_clear_differences(study):
    """The model ties the effect to ccred, but the outcomes confirm no trait."""
    means = table(study.results["ca"], "ca_moments").set_index("variable")
    assert means.p_robust["ccred"] <= 0.1
    assert recipe(study, "clear_differences").empty


def test_clear_differences_are_ranked_by_their_size():
    """Per standard deviation, z matters most and x least. Per unit, the order is another."""
    data = people(1500).assign(z=lambda data: 100 * data.z)
    effect = 0.5 * data.x - 0.02 * data.z + 2 * (data.g == "b")
    data["y"] = data.d * effect + np.random.default_rng(1).normal(size=len(data)) / 2
    data["is_b"] = (data.g == "b") * 1
    con = duckdb.connect()
    sfx.ca("y ~ d * (x + z + is_b)", data, var="d", draws=60).write("mortgage", con)
    traits = recipe(StoredStudy(con, {}), "clear_differences")
    assert list(traits.variable) == ["z", "is_b", "x"]
    assert list(traits.slope) == pytest.approx([-0.02, 2, 0.5], rel=0.2)


def test_spread_test(study):
    answer = recipe(study, "spread_test").iloc[0]
    spread = table(study.results["subpop"], "units").sfx_effect.std(ddof=0)
    assert answer.real_sd_lower < spread < answer.real_sd_upper and 0 < answer.p_value < 0.05


def test_error_of_any_statistic(study):
    answer = recipe(study, "error_of_any_statistic").iloc[0]
    rate = 285 / 2380  # applications denied, of all in the data
    assert answer.denial_rate == pytest.approx(rate)
    assert answer.se == pytest.approx(np.sqrt(rate * (1 - rate) / 2380), rel=0.2)
