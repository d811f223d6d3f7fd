"""Charts of a fit with several comparisons."""

import json

import pytest

import sfx_duck as sfx
from sfx_duck.analyses.charts import stored_charts, with_stored_charts
from sfx_duck.results.result import analyses_of
from tests.output.looking import rows, words

COMPARISONS = ["b vs a", "c vs a"]


@pytest.fixture(scope="module")
def arms(frame):
    return sfx.fit("y ~ g * (x + z)", frame, var="g", draws=20, row_id="id")


def test_the_curve_shows_all_arms_or_the_chosen_one(arms):
    curve = arms.spe()
    drawn, table = rows(curve.chart()).dropna(subset="u"), curve.to_pandas()
    for panel, comparison in enumerate(COMPARISONS):
        expected = pytest.approx(list(table[table.comparison == comparison].estimate))
        assert list(drawn[drawn.panel == panel].estimate) == expected
        assert list(rows(curve.chart(comparison=comparison[0])).estimate[:-1]) == expected
    assert set(COMPARISONS) <= set(words(curve.chart()))
    assert list(curve.to_pandas("charts").name) == ["curve", "curve: b vs a", "curve: c vs a"]
    with pytest.raises(sfx.OptionError, match="Did you mean 'c vs a'"):
        curve.chart(comparison="c vs aa")


@pytest.mark.extended
@pytest.mark.parametrize("analysis", ["ca", "segments", "subpop", "validate"])
def test_other_charts_are_repeated_under_each_comparisons_name(arms, analysis):
    chart = getattr(arms, analysis)().chart(title="Mine", subtitle="")
    assert {"Mine", *COMPARISONS} <= set(words(chart))


@pytest.mark.extended
def test_a_loaded_comparison_has_its_own_charts_under_the_usual_names(arms, tmp_path):
    fresh = arms.subpop()
    fresh.write("r", into=tmp_path / "runs.duckdb")
    loaded = sfx.load(tmp_path / "runs.duckdb", "r")
    assert loaded.chart(comparison="c").to_dict() == fresh.chart(comparison="c").to_dict()
    for one, label in zip(analyses_of(loaded)[0].by_comparison(), COMPARISONS, strict=True):
        (row,) = stored_charts(with_stored_charts(one)).to_pylist()
        assert row["name"] == "projection" and label in json.loads(row["spec"])["description"]
