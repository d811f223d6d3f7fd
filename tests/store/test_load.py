"""A loaded run is the result that was written, and keeps no lock on its file."""

import json

import duckdb
import pandas as pd
import pytest

import sfx_duck as sfx
from tests.store.helpers import PATIENCE, held_by_another_process, snapshot
from tests.support import people, table


def test_a_loaded_run_has_the_tables_summary_and_charts(original, results):
    loaded = sfx.load(original, "first")
    for analysis, name in [("spe", "spe"), ("ca", "ca_moments"), ("subpop", "subpop_stats")]:
        result = results[analysis]
        pd.testing.assert_frame_equal(table(loaded, name), table(result, name))
        assert set(table(result, "charts").spec) <= set(table(loaded, "charts").spec)
    assert loaded.chart().to_dict() == results["spe"].chart().to_dict()
    assert str(results["spe"]).splitlines()[3] in str(loaded)
    charts = [loaded.chart("x", "z", analysis="subpop"), results["subpop"].chart("x", "z")]
    sizes = [len(json.dumps(chart.to_dict())) for chart in charts]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.01)


def test_the_file_is_not_kept_locked(path, monkeypatch):
    monkeypatch.setattr(PATIENCE, 0)
    loaded = sfx.load(path, "first")
    units = loaded.tables["units"]
    with held_by_another_process(path):
        assert units.count().execute() == 600
        with pytest.raises(sfx.StoreError, match="locked"):
            sfx.load(path, "first")


def test_a_run_that_changed_after_loading_is_not_mixed(path, other_fit):
    loaded = sfx.load(path, "first")
    with pytest.warns(UserWarning):
        other_fit.subpop().write("first", path, replace=True)
    with pytest.raises(sfx.StoreError, match="Load it again"):
        loaded.tables["units"]


def test_a_loaded_run_is_copied_whole(con, path):
    # Made as the original was, since each storage format prints a macro's numbers its own way.
    copy = path.with_name("copy.duckdb")
    with duckdb.connect(copy) as into:
        sfx.load(path, "first").write("first", into, weights=True, draws=True)
    source, copied = snapshot(con), snapshot(duckdb.connect(copy))
    assert [name for name in source | copied if source.get(name) != copied.get(name)] == ["runs"]


def test_cdfs_and_contrasts_come_back(con):
    fit = sfx.fit("y ~ d * x", people(), var="d", by="g", draws=10)
    written = {"ca_dist": fit.ca(interest="dist"), "spe_contrast": fit.contrast("a", "b")}
    for result in written.values():
        result.write("groups", con)
    loaded = sfx.load(con, "groups")
    assert "ca_moments" not in loaded.tables
    for name, result in written.items():
        pd.testing.assert_frame_equal(table(loaded, name), table(result, name))
    with pytest.raises(sfx.StoreError, match="stored without its draws"):
        loaded.write("copy", draws=True)


def test_what_is_not_there(original, tmp_path):
    with pytest.raises(sfx.StoreError, match="Did you mean 'first'"):
        sfx.load(original, "frist")
    with pytest.raises(sfx.StoreError, match="no runs at all"):
        sfx.load(duckdb.connect(), "first")
    with pytest.raises(sfx.StoreError, match="no database"):
        sfx.load(tmp_path / "absent.duckdb", "first")
    assert not list(tmp_path.iterdir())
