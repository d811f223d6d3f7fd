"""The charts of spe, contrast and ca, their options, and saving them."""

import json

import numpy as np
import pytest

import sfx_duck as sfx
from sfx_duck.present.charts.saving import save_chart
from tests.output.looking import HOSTILE, HOSTILE_COLUMN, remarks, rows, words
from tests.support import people, table

EDGES = ["estimate", "pointwise_lower", "pointwise_upper", "uniform_lower", "robust_upper"]


def test_the_curve_draws_its_tables(fit):
    result = fit.spe()
    chart = result.chart(title="Mine", x_title="Across", y_title="Up", y_limits=(-7, 7))
    drawn = rows(chart)
    np.testing.assert_allclose(drawn[EDGES][:-1], table(result, "spe")[EDGES], rtol=1e-7)
    average = table(result, "ape")[["plain", "robust_lower", "robust_upper"]]
    np.testing.assert_allclose(drawn[["estimate", "lower", "upper"]][-1:], average, rtol=1e-7)
    assert chart.to_dict()["layer"][0]["encoding"]["y"]["field"] == "robust_lower"
    legend = {"90% robust band, for the whole curve", "90% interval of the average"}
    assert legend | {"Average effect", "Mine", "Across", "Up", "6"} <= set(words(chart))


def test_populations_are_coloured_faceted_or_chosen(split):
    result = split.spe()
    assert "facet" not in result.chart().to_dict()
    assert "facet" in result.chart(facet=True).to_dict()
    assert {"g=a", "g=b", "g=c"} <= set(words(result.chart()))
    curve = table(result, "spe").query("population == 'g=b'")
    for label in ("g=b", "b", ["b"]):
        drawn = rows(result.chart(population=label))
        np.testing.assert_allclose(drawn.estimate[:-1], curve.estimate)


def test_the_contrast_draws_its_table(split):
    result = split.contrast("b", "a")
    stored = table(result, "spe_contrast")
    expected = stored.estimate.where(stored.quantity == "spe", stored.plain)
    np.testing.assert_allclose(rows(result.chart()).estimate, expected)
    assert "Sorted effects: g=b minus g=a" in words(result.chart())


def test_slopes_are_per_standard_deviation(fit, frame):
    result = fit.ca(variables=["z", "x", "one"])
    drawn = rows(result.chart()).sort_values("line")
    expected = table(result, "ca_moments").set_index("variable").loc[["x", "z"]]
    spread = frame[["x", "z"]].std(ddof=0)
    np.testing.assert_allclose(drawn.scaled, expected.slope * spread, rtol=1e-6)
    np.testing.assert_allclose(drawn.scaled_lower, expected.slope_lower * spread, rtol=1e-6)
    assert list(drawn.clear) == [True, False]
    assert "constant or missing: 'one'" in remarks(result.chart())
    assert len(rows(result.chart("z"))) == 1
    assert "Left out where constant or missing: 'one'." in words(result.chart(title=""))


def test_a_perfect_split_is_not_called_chance(frame):
    data = frame.assign(y=frame.y + 9 * frame.d * frame.old)
    result = sfx.ca("y ~ d * old", data, var="d", variables=["old"], draws=20)
    assert rows(result.chart()).clear.all()


def test_many_differences_are_capped(fit):
    chart = fit.ca(variables={"code": "'no. ' || id % 70"}).chart()
    assert len(rows(chart)) == 50 and "The 50 largest of 70" in remarks(chart)


def test_cdfs_draw_their_table(fit):
    result = fit.ca(variables=["x", "z"], interest="dist")
    names = ["value", "cdf", "upper"]
    expected = table(result, "ca_dist").query("variable == 'z'")
    expected["upper"] = expected.robust_upper
    np.testing.assert_allclose(rows(result.chart("z"))[names], expected[names], rtol=1e-7)
    assert {"Most affected", "Least affected", "z"} <= set(words(result.chart("z")))
    assert list(table(result, "charts").name) == ["x", "z"]


def test_a_fine_grid_is_thinned_by_less_than_a_pixel():
    fit = sfx.fit("y ~ d * x", people(5000), var="d", draws=20)
    result = fit.ca(variables=["z"], u=0.5, interest="dist", grid=None)
    chart = result.chart()
    full = table(result, "ca_dist").query("affected == 'most'")
    drawn = rows(chart).query("group == 'Most affected'")
    steps = drawn.cdf.to_numpy()[np.searchsorted(drawn.value, full.value, side="right") - 1]
    assert np.abs(steps - full.cdf).max() < 0.00201
    assert len(chart.to_json(indent=None)) < 400_000 and "merged" in remarks(chart)


@pytest.mark.extended
def test_many_long_curves_are_selected_or_refused(frame):
    result = sfx.spe("y ~ d * x", frame, var="d", by="town", draws=20, us=np.arange(1, 1000) / 1000)
    chart = result.chart()
    assert len(chart.to_json(indent=None)) < 1e6
    assert f"The first {rows(chart).panel.nunique()} of 31 populations" in remarks(chart)
    with pytest.raises(sfx.OptionError, match="30 populations are too many"):
        result.chart(population=[f"t{town}" for town in range(30)])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ((), {"width": 0}, "width must be"),
        ((), {"title": 3}, "title must be text"),
        ((), {"y_limits": (2, 1)}, "y_limits must be"),
        ((), {"y_limits": 5}, "y_limits must be"),
        ((), {"x_limits": (10, 90)}, "from 0 to 1"),
        ((), {"population": "g=aa"}, "Did you mean 'g=a'"),
        ((), {"population": []}, "population is empty"),
        ((), {"overlap": True}, "overlap is for"),
        (("x",), {}, "takes no column"),
        ((["x", "y"],), {}, "one to an argument"),
    ],
)
def test_bad_arguments(split, columns, options, message):
    with pytest.raises(sfx.OptionError, match=message):
        split.spe().chart(*columns, **options)


@pytest.mark.parametrize("interest", ["moment", "dist"])
def test_an_unknown_variable(fit, interest):
    with pytest.raises(sfx.OptionError, match="Did you mean 'x'"):
        fit.ca(variables=["x"], interest=interest).chart("xx")


def strings_by_key(node, key=None):
    """Every string in a JSON value, with the key that holds it. For a key itself, that is "key"."""
    if isinstance(node, dict):
        for name, child in node.items():
            yield "key", name
            yield from strings_by_key(child, name)
    elif isinstance(node, list):
        for child in node:
            yield from strings_by_key(child, key)
    elif isinstance(node, str):
        yield key, node


@pytest.mark.extended
def test_users_text_is_drawn_and_never_reaches_an_expression(hostile):
    import vl_convert

    charts = [result.chart() for result in hostile.values()]
    for chart in charts:
        assert any(HOSTILE in text for text in words(chart))
        for key, text in strings_by_key(vl_convert.vegalite_to_vega(chart.to_dict())):
            if key in ("key", "signal", "expr", "update", "test", "field", "as"):
                assert "script>" not in text and "a.b" not in text
    assert {HOSTILE_COLUMN, "__proto__", "back\\", "''", "bell\\x07"} <= set(words(charts[-1]))


@pytest.mark.parametrize("word", ["constructor", "if"])
def test_javascripts_own_names_can_be_titles(fit, word):
    assert words(fit.ca().chart(title=word, x_title=word)).count(word) == 2


@pytest.mark.extended
def test_saving_needs_no_network(hostile, tmp_path):
    chart = hostile["spe"].chart().properties(name="changed")
    chart.save(tmp_path / "chart.html")
    page = (tmp_path / "chart.html").read_text(encoding="utf-8")
    assert "<script src" not in page and 'javascript" src' not in page and len(page) > 500_000
    assert HOSTILE not in page and HOSTILE not in chart._repr_mimebundle_()["text/html"]
    for suffix, start in (
        (".PNG", b"\x89PNG"),
        (".svg", b"<svg"),
        (".pdf", b"%PDF"),
        (".json", b"{"),
    ):
        save_chart(chart, tmp_path / f"chart{suffix}")
        assert (tmp_path / f"chart{suffix}").read_bytes().startswith(start)
    assert json.loads((tmp_path / "chart.json").read_text()) == chart.to_dict()
    with pytest.raises(sfx.OptionError, match=r"\.html, \.svg"):
        save_chart(chart, tmp_path / "chart.gif")
    with pytest.raises(sfx.OptionError, match="Cannot write"):
        save_chart(chart, tmp_path / "absent" / "chart.json")


def test_charts_combine_like_any_of_altairs(fit, split):
    both = split.spe().chart() | fit.ca().chart()
    both = both.resolve_scale(color="independent", fill="independent")
    assert {"g=a", "Could be chance"} <= set(words(both))
