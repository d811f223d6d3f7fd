"""What a DuckDB client can do without the package: views, and scoring."""

import json
import subprocess
import sys

import duckdb
import numpy as np
import pytest

import sfx_duck as sfx
from tests.store.helpers import rows
from tests.support import people, quantile, table

CLIENT = """
import json, sys, duckdb
con = duckdb.connect(sys.argv[1], read_only=True)
for (view,) in con.sql("SELECT view_name FROM duckdb_views() WHERE NOT internal").fetchall():
    con.sql(f"FROM sfx.{view}").fetchall()
print(json.dumps(con.sql('''
    WITH new AS (FROM (VALUES (0.5, 'b'), (0.5, 'unseen'), (-9, 'a')) AS t(x, g))
    SELECT sfx_effect, sfx_percentile, sfx_group FROM sfx.score_first(new)
''').fetchall()))
assert "sfx_duck" not in sys.modules
"""


def test_a_client_that_never_imported_the_package(original, fit):
    output = subprocess.check_output([sys.executable, "-c", CLIENT, original])
    known, unseen, low = json.loads(output)
    beta = table(fit, "coefficients").set_index("term").estimate
    assert known[0] == pytest.approx(beta["d"] + 0.5 * beta["d:x"] + beta["d:g[b]"], abs=1e-12)
    assert unseen == [None, None, None]
    assert low[1:] == [1, "least"]


def test_scoring_the_sample_gives_its_own_effects_percentiles_and_groups(con):
    con.register("p", people())
    scored = con.sql("FROM sfx.score_first('p') ORDER BY id").df()
    units = con.sql("FROM sfx.units_first ORDER BY id").df()
    np.testing.assert_allclose(scored.sfx_effect, units.sfx_effect, atol=1e-12)
    groups = np.select([units.sfx_most, units.sfx_least], ["most", "least"], "middle")
    assert list(scored.sfx_group) == list(groups)
    cuts = [quantile(units.sfx_effect, units.w, k / 100) for k in range(1, 100)]
    assert list(scored.sfx_percentile) == list(1 + np.searchsorted(cuts, units.sfx_effect))


def test_scoring_by_population_and_tau():
    con = duckdb.connect()
    groups = {"a": "g = 'a'", "not c": "g <> 'c'"}
    options = {"method": "qr", "taus": [0.3, 0.6], "subgroup": groups, "draws": 5}
    sfx.subpop("y ~ d * x", people(300), var="d", **options).write("q", con)
    con.register("p", people(300))
    keys = "id, sfx_population, sfx_tau, round(sfx_effect, 9)"
    scored = f"SELECT {keys}, sfx_group = 'most', sfx_group = 'least' FROM sfx.score_q(p)"
    units = rows(con, f"SELECT {keys}, sfx_most, sfx_least FROM sfx.units_q ORDER BY ALL")
    assert rows(con, f"{scored} WHERE g <> 'c' ORDER BY ALL") == units
    outside = "SELECT DISTINCT sfx_population, sfx_percentile, sfx_group, sfx_effect IS NULL"
    assert rows(con, f"{outside} FROM sfx.score_q(p) WHERE g = 'c'") == [(None, None, None, False)]


def test_latest_and_side_by_side(con, results, other_fit):
    curve = other_fit.spe(us=np.arange(0.1, 0.35, 0.1))
    for run in ("u", "FIRST"):
        curve.write(run, con)
    assert rows(con, "SELECT run, analysis FROM sfx.latest_run") == [("FIRST", "spe")]
    assert rows(con, "SELECT DISTINCT run FROM sfx.latest_spe") == [("FIRST",)]
    assert rows(con, "SELECT DISTINCT run FROM sfx.latest_ca_moments") == [("first",)]
    wide = con.sql("FROM sfx.compare_spe").df()
    assert list(wide) == [
        "population", "u", "first", "first_se", "u_2", "u_se", "FIRST_2", "FIRST_se_2",
    ]  # fmt: skip
    assert list(wide["first"]) == list(table(results["spe"], "spe").estimate)
    assert list(wide.u_se[:3]) == list(table(curve, "spe").se)
    assert wide.FIRST_2[3:].isna().all()


def test_the_papers_layouts(con, results):
    means = table(results["ca"], "ca_moments").set_index(["variable", "level"]).loc["g", "b"]
    assert rows(con, "FROM sfx.paper_means WHERE name = 'g_b'")[0][3:] == tuple(
        means[["most", "most_se", "least", "least_se", "comparison"]]
    )
    assert rows(con, "FROM sfx.paper_differences WHERE name = 'g_b'")[0][3:] == tuple(
        means[["diff", "diff_se", "p_joint", "p_category", "p_pointwise", "p_robust", "comparison"]]
    )
    assert rows(con, "FROM sfx.paper_spe") == rows(
        con, "SELECT * EXCLUDE imputation_share FROM sfx.spe"
    )
    assert rows(con, "FROM sfx.paper_ape") == rows(
        con, "SELECT run, population, estimate, se, lower, upper, comparison FROM sfx.ape"
    )
    stats = rows(con, "FROM sfx.subpop_stats WHERE affected = 'most' AND variable = 'x'")[0][4:-1]
    names = ["Min", "1st Quartile", "Median", "Mean", "3rd Quartile", "Max"]
    layout = rows(con, "SELECT statistic, x FROM sfx.paper_subpop WHERE affected = 'most'")
    assert layout == list(zip(names, stats, strict=True))


def check_usable(con, schema):
    """The views and the macro of the run 'first' give rows under this name of the schema."""
    for (view,) in rows(con, "SELECT view_name FROM duckdb_views() WHERE schema_name = 'sfx'"):
        # The views of analyses that the run lacks are empty, but must still run.
        may_be_empty = view.endswith(("dist", "contrast", "segments", "targeting", "arms"))
        may_be_empty |= "validation" in view or view == "latest_answers"
        assert rows(con, f"FROM {schema}.{view} LIMIT 1") or may_be_empty
    scored = f"SELECT count(sfx_group) FROM {schema}.score_first('{schema}.units_first')"
    assert rows(con, scored) == [(600,)]


@pytest.mark.extended
def test_a_file_named_sfx_renamed_and_attached(original, tmp_path):
    path = tmp_path / "sfx.duckdb"
    sfx.load(original, "first").write("first", path, weights=True)
    assert table(sfx.load(path, "first"), "units").shape[0] == 600
    with duckdb.connect(path) as con:
        check_usable(con, "sfx.sfx")
    path = path.rename(tmp_path / "renamed.duckdb")
    with duckdb.connect(path) as con:
        check_usable(con, "sfx")
    for name in ("elsewhere", "sfx"):
        with duckdb.connect() as con:
            con.execute(f"CREATE TABLE runs (a INT); ATTACH '{path}' AS {name} (READ_ONLY)")
            check_usable(con, f"{name}.sfx")


def test_a_temporary_table_with_our_name_does_not_stop_a_write(results):
    con = duckdb.connect()
    con.execute("CREATE TEMP TABLE spe AS SELECT 1; CREATE TEMP TABLE runs AS SELECT 2")
    results["spe"].write("r", con)
    assert rows(con, "SELECT count(*) FROM sfx.latest_spe") == [(9,)]
    assert rows(con, "FROM spe, runs") == [(1, 2)]
