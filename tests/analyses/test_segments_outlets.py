"""`segments` from SQL and the shell, in stores, and in the report."""

import duckdb
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.release.test_stored_runs import DESTINATIONS, address, unpack
from tests.support import people

FORMULA = "y ~ d * x + g"


@pytest.fixture(scope="module")
def frame():
    rows = people().assign(x=lambda f: f.x + 50)
    rows.loc[:1, "g"] = "secret level"
    return rows


@pytest.fixture(scope="module")
def result(frame):
    return sfx.segments(FORMULA, frame, var="d", bins=3, propensity=0.5, draws=30)


def test_the_macro_and_the_command_give_pythons_rows(frame, result, tmp_path, capsys):
    path, store = str(tmp_path / "people.parquet"), str(tmp_path / "runs.duckdb")
    frame.to_parquet(path)
    con = duckdb.connect()
    sfx.register(con)
    options = "var := 'd', bins := 3, propensity := 0.5, draws := 30"
    in_sql = con.sql(f"FROM sfx_segments('{path}', '{FORMULA}', {options})").df()
    pd.testing.assert_frame_equal(in_sql, result.to_pandas(), check_dtype=False)

    flags = ["--var", "d", "--bins", "3", "--propensity", "0.5", "--draws", "30"]
    assert main(["segments", path, FORMULA, *flags, "--run", "r", "--into", store]) == 0
    assert "differs by x" in capsys.readouterr().out
    pd.testing.assert_frame_equal(sfx.load(store, "r").to_pandas(), result.to_pandas())


@pytest.mark.slow
@pytest.mark.parametrize("destination", DESTINATIONS)
def test_it_is_stored_beside_the_runs_of_an_earlier_release(result, tmp_path, destination):
    unpack("eccc047", tmp_path)
    store = address(tmp_path / destination)
    result.write("new", store, draws=True)
    loaded = sfx.load(store, "new")
    pd.testing.assert_frame_equal(loaded.to_pandas(), result.to_pandas())
    assert str(loaded) == str(result)


@pytest.mark.slow
def test_a_report_of_aggregates_has_no_rare_level_and_no_end_of_a_range(result, tmp_path):
    private = ["secret level", result.to_pandas().level[2]]
    for aggregates_only in (False, True):
        result.report(tmp_path / "page.html", labels={"x": "age"}, aggregates_only=aggregates_only)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        assert "The effect differs by age" in page
        assert [text in page for text in private] == [not aggregates_only] * 2


@pytest.mark.extended
def test_an_export_of_aggregates_has_no_end_of_a_range(frame, tmp_path):
    store, rows = str(tmp_path / "runs.duckdb"), frame.iloc[2:]
    sfx.segments(FORMULA, rows, var="d", bins=3, propensity=0.5, draws=30).write("r", store)
    estimates = []
    for flags in [], ["--aggregates-only"]:
        folder = tmp_path / f"with {len(flags)} flags"
        assert main(["export", store, "-o", str(folder), "--format", "csv", *flags]) == 0
        exported = pd.read_csv(folder / "segments.csv")
        estimates.append(sorted(exported.estimate))
        assert set(exported.run) == {"r"} and set(exported.variable) == {"g", "x"}
        assert exported.level.str.startswith("around").sum() == (3 if flags else 0)
        assert (exported.to_value.max() == pytest.approx(rows.x.max())) == (not flags)
    assert estimates[0] == estimates[1]
