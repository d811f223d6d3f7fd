"""One run holds both means and distributions."""

import gzip

import duckdb
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from sfx_duck.store.format import PER_ANALYSIS
from tests.store.helpers import rows
from tests.support import people, shared, table


@pytest.fixture(scope="module")
def both(fit):
    return {"moment": fit.ca(u=0.2), "dist": fit.ca(interest="dist", grid=[0.5], u=0.3)}


def assert_loads(into, interest, result):
    loaded = sfx.load(into, "r", interest=interest)
    for name in set(result.tables) - {"runs"}:
        pd.testing.assert_frame_equal(table(loaded, name), table(result, name), obj=name)
    assert loaded.chart().to_dict() == result.chart().to_dict()


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["duckdb", "folder"])
def test_each_is_added_and_replaced_without_the_other(both, fit, tmp_path, kind):
    into = duckdb.connect() if kind == "duckdb" else tmp_path
    both["moment"].write("r", into)
    both["dist"].write("r", into)
    with pytest.raises(sfx.StoreError, match=r"already holds ca \(interest='dist'\)"):
        both["dist"].write("r", into)
    newer = fit.ca(u=0.4)
    newer.write("r", into, replace=True)
    assert_loads(into, "dist", both["dist"])
    assert_loads(into, "moment", newer)
    assert {"ca_moments", "ca_dist"} <= set(sfx.load(into, "r").tables)


@pytest.mark.extended
@pytest.mark.parametrize(("old", "new"), [("moment", "dist"), ("dist", "moment")])
def test_rows_without_an_interest_stay_with_their_analysis(both, old, new):
    con = duckdb.connect()
    both[old].write("r", con, draws=True)
    before = rows(con, "SELECT count(*) FROM sfx.draws WHERE analysis = 'ca'")
    for name in set(PER_ANALYSIS) - {"runs"}:
        con.execute(f"ALTER TABLE sfx.{name} DROP interest")
    both[new].write("r", con, draws=True)
    for interest, result in both.items():
        assert_loads(con, interest, result)
    assert rows(con, f"SELECT count(*) FROM sfx.draws WHERE interest = '{old}'") == before


def test_the_views_repeat_nothing():
    con = duckdb.connect()
    fit = sfx.fit("y ~ d * x", people(3000), var="d", draws=30)
    for run in ("first", "second"):
        fit.ca().write(run, con)
    traits = rows(con, "FROM sfx.clear_traits ORDER BY ALL")
    fit.ca(interest="dist", grid=[0.5]).write("first", con)
    assert traits and rows(con, "FROM sfx.clear_traits ORDER BY ALL") == traits
    assert rows(con, "SELECT DISTINCT run FROM sfx.latest_ca_moments") == [("second",)]
    # Three keys, and an estimate and its error for each of the two runs.
    assert len(con.sql("FROM sfx.compare_ca_moments").columns) == 3 + 2 * 2
    joined = "SELECT count(*) FROM sfx.ca_moments JOIN sfx.run_info USING (run)"
    assert rows(con, joined) == rows(con, "SELECT count(*) FROM sfx.ca_moments")


@pytest.mark.extended
def test_run_info_counts_warnings_and_tells_letter_case_apart():
    con = duckdb.connect(config={"default_collation": "nocase"})
    fit = sfx.fit("z ~ d * x", people(), var="d", draws=10)
    for run in ("a", "A"):
        fit.ca().write(run, con)
    fit.subpop().write("a", con)
    warnings = len(set(sfx.load(con, "a").warnings))
    listed = rows(con, "SELECT run, analyses, warnings FROM sfx.run_info ORDER BY written_at")
    assert warnings and listed == [
        ("A", "ca", len(fit.ca().warnings)),
        ("a", "ca, subpop", warnings),
    ]


def test_the_first_releases_runs_are_listed_and_exported(tmp_path, capsys):
    packed = shared("released/format1.duckdb.gz").read_bytes()
    path = tmp_path / "old.duckdb"
    path.write_bytes(gzip.decompress(packed))
    assert sfx.runs(path).execute().set_index("run").analyses["Debt & income"] == "ca (dist)"
    assert main(["export", str(path), "-o", str(tmp_path / "out"), "--aggregates-only"]) == 0
    with pytest.raises(sfx.StoreError, match=r"no ca with interest='moment', only 'ca \(dist\)'"):
        sfx.load(path, "Debt & income", interest="moment")


def test_two_classifications_of_different_shares_both_keep_their_groups():
    con = duckdb.connect()
    fit = sfx.fit("y ~ d * x", people(), var="d", draws=10)
    fit.ca(u=0.1).write("r", con)
    fit.ca(u=0.25, interest="dist").write("r", con)
    shares = sfx.load(con, "r").to_pandas("populations").most_share
    assert sorted(shares) == pytest.approx([0.1, 0.25])
