"""Several arms when they are stored, pickled, scored, and asked for in SQL."""

import pickle

import duckdb
import ibis
import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.results.result import analyses_of
from sfx_duck.tables.arms import Arms
from tests.support import people, table

FORMULA = "y ~ g * (x + z)"
OPTIONS = {"var": "g", "draws": 60, "threads": 1, "row_id": "id"}
AWKWARD = "it's {c}"
LABELS = ["b vs a", f"{AWKWARD} vs a"]
KEYS = ["id", "sfx_comparison", "sfx_population"]


def trial(rows=900):
    """Arm b is best where x is high, the third where it is low, and a in between."""
    data = people(rows)
    gain = np.select([data.g == "b", data.g == "c"], [data.x - 0.5, -data.x - 0.5])
    y = 8 + gain + np.random.default_rng(1).normal(size=rows) / 2
    return data.assign(y=y, g=data.g.replace("c", AWKWARD))


@pytest.fixture(scope="module")
def stored():
    con = duckdb.connect()
    con.from_df(trial()).create("trial")
    fit = sfx.fit(FORMULA, con.table("trial"), **OPTIONS)
    results = {"spe": fit.spe(), "ca": fit.ca(), "subpop": fit.subpop()}
    for result in results.values():
        result.write("arms", draws=True)
    return con, results


def in_order(rows):
    keys = [*KEYS, "sfx_tau"] if "sfx_tau" in rows else KEYS
    return rows.sort_values(keys, ignore_index=True)


def best_by_numpy(rows, index="id"):
    shrunk = rows.pivot_table("sfx_shrunk_effect", index, "sfx_comparison")
    shrunk = shrunk.rename(columns=lambda label: label.removesuffix(" vs a"))
    return shrunk.assign(a=0.0).idxmax(axis=1)


def test_each_row_gets_its_best_arm(stored):
    con, results = stored
    units = in_order(table(results["subpop"], "units"))
    scored = in_order(con.sql("FROM sfx.score_arms('trial')").df())
    assert list(scored.columns[-2:]) == list(units.columns[-2:]) == ["sfx_comparison", "sfx_best"]
    assert list(scored.sfx_best) == list(units.sfx_best) == list(best_by_numpy(units)[units.id])
    np.testing.assert_allclose(scored.sfx_effect, units.sfx_effect)
    assert list(scored.sfx_group == "most") == list(units.sfx_most)
    truth = np.select([scored.x > 0.5, scored.x < -0.5], ["b", AWKWARD], "a")
    assert (scored.sfx_best == truth).mean() > 0.9


@pytest.mark.extended
@pytest.mark.parametrize(
    "options",
    [
        {"subgroup": {"treated": "d = 1", "high": "x > 0"}},
        {"method": "qr", "taus": [0.3, 0.7], "draws": 10},
        {"method": "poisson", "scale": "relative", "compare": [("b", "a"), (AWKWARD, "a")]},
    ],
)
def test_ibis_scores_as_the_macro_does(options):
    backend, data = ibis.duckdb.connect(), trial(300)
    new_rows = backend.create_table("new_rows", data.assign(x=data.x.mask(data.id == 3)))
    result = sfx.spe(FORMULA, data, **OPTIONS | options)
    result.write("arms", backend)
    by_macro = in_order(backend.con.sql("FROM sfx.score_arms('new_rows')").df())
    by_ibis = in_order(result.score(new_rows).to_pandas())
    pd.testing.assert_frame_equal(by_ibis, by_macro, check_dtype=False)
    assert by_macro.sfx_best.isna().equals(by_macro.id == 3)
    truth = np.select([by_macro.x > 0.5, by_macro.x < -0.5], ["b", AWKWARD], "a")
    assert (by_macro.sfx_best == truth).mean() > 0.75


def test_a_chain_of_ratios_is_multiplied():
    arms = Arms.of([("a", "b"), ("b", "c")])
    up_then_down = ["1.0", "-0.6"]  # c is a + 0.4, or a times 0.8; b is highest either way
    down_then_up = ["-0.5", "0.8"]  # c is a + 0.3, or a times 0.9
    for effects, scale, best in [
        (up_then_down, "relative", "b"),
        (down_then_up, "difference", "c"),
        (down_then_up, "relative", "a"),
    ]:
        assert duckdb.sql(f"SELECT {arms.best_sql(effects, scale)}").fetchall() == [(best,)]


@pytest.mark.extended
@pytest.mark.parametrize("into", ["{}/runs.duckdb", "{}/runs/", "sqlite://{}/runs.sqlite", None])
def test_loaded_and_pickled_runs_split_as_fresh_ones_do(stored, tmp_path, into):
    for name in ("spe", "subpop"):
        result = stored[1][name]
        if into is None:
            again = pickle.loads(pickle.dumps(result))
        else:
            result.write(name, into.format(tmp_path), draws=True)
            again = sfx.load(into.format(tmp_path), name)
        (fresh,), (loaded,) = analyses_of(result), analyses_of(again)
        assert loaded.rows("arms") == fresh.rows("arms")
        for ours, theirs in zip(loaded.by_comparison(), fresh.by_comparison(), strict=True):
            for field in ("compare", "effect_sql", "group_shares", "notes", "comparison_count"):
                assert getattr(ours.record, field) == getattr(theirs.record, field)
            assert all(ours.rows(key) == theirs.rows(key) for key in theirs.tables)
            assert ours.scoring().equals(theirs.scoring())
            assert len(ours.draws()) == len(theirs.draws())
            if name == "subpop":
                comparisons = ours.units.to_ibis().sfx_comparison.to_list()
                assert comparisons == [ours.record.comparison] * 900


def test_views_keep_comparisons_apart(stored):
    con, results = stored
    for view in ("paper_ape", "paper_spe", "paper_means", "paper_subpop", "compare_ape"):
        rows = con.sql(f"FROM sfx.{view}").df()
        assert rows.columns[-1] == "comparison" and sorted(set(rows.comparison)) == LABELS
    traits = con.sql("FROM sfx.clear_traits WHERE variable = 'x' ORDER BY comparison").df()
    assert list(traits.comparison) == LABELS and list(np.sign(traits.slope)) == [1, -1]
    assert len(con.sql("FROM sfx.latest_arms")) == len(table(results["spe"], "arms")) == 3


def test_clear_traits_allows_for_the_number_of_arms(stored):
    con = stored[0].cursor()
    con.begin()
    con.execute("UPDATE sfx.ca_moments SET p_outcomes = if(comparison = 'b vs a', 0.04, 0.06)")
    traits = con.sql("SELECT comparison FROM sfx.clear_traits WHERE variable = 'x'").fetchall()
    con.rollback()
    assert traits == [("b vs a",)]


@pytest.mark.extended
def test_macros_take_a_list_of_pairs(stored):
    con, results = stored
    sfx.register(con)
    call = f"FROM sfx_ape('trial', '{FORMULA}', var := 'g', draws := 60, row_id := 'id'{{}})"
    expected = table(results["spe"], "ape")
    for compare in ("", ", compare := [['a', 'b'], ['a', 'it''s {c}']]"):
        rows = con.sql(call.format(compare)).df()
        assert list(rows.comparison) == LABELS
        np.testing.assert_allclose(rows.estimate, expected.estimate)
    call = call.replace("sfx_ape", "sfx_arms")
    np.testing.assert_allclose(con.sql(call.format("")).df().gap, table(results["spe"], "arms").gap)
    assert con.sql(call.format(", compare := ['a', 'b']")).df().empty
