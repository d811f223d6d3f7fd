"""Stored charts in a host that sets their width or has a dark theme, and their units."""

import json
import re

import pytest
import vl_convert

import sfx_duck as sfx
from sfx_duck.present.charts.hosts import drawing_script
from tests.output.looking import remarks, rows, words

CHARTS = {
    "differences": lambda fit, split: fit.ca(),
    "curve": lambda fit, split: fit.spe(),
    "curves": lambda fit, split: split.spe(),
    "panels": lambda fit, split: split.subpop(),
    "contrast": lambda fit, split: split.contrast("a", "b"),
    "distribution": lambda fit, split: fit.ca(variables=["x"], interest="dist"),
    "sets": lambda fit, split: fit.subpop(),
    "segments": lambda fit, split: fit.segments(propensity=0.5),
    "tiers": lambda fit, split: fit.validate(splits=2, propensity=0.5),
}
INK = "#fafafa"
DARK_THEME = {
    "background": "#0e1117",
    "title": {"color": INK},
    "header": {"labelColor": INK},
    "axis": {"labelColor": INK, "titleColor": INK},
    "legend": {"labelColor": INK, "titleColor": INK},
}


@pytest.fixture(scope="module", params=CHARTS)
def spec(request, fit, split):
    return json.loads(CHARTS[request.param](fit, split).to_pandas("charts").spec[0])


def scene_items(node):
    """Every item of a scene, with the mark that it belongs to."""
    for item in node.get("items", []):
        if "marktype" in node:
            yield node, item
        yield from scene_items(item)


def drawn(spec):
    return list(scene_items(vl_convert.vegalite_to_scenegraph(spec)["scenegraph"]))


def lightness(colour):
    """From 0 to 255, of a colour that is written as #rrggbb or #rgb."""
    digits = colour[1:] if len(colour) == 7 else "".join(2 * digit for digit in colour[1:])
    return sum(bytes.fromhex(digits)) / 3


def test_a_narrow_host_leaves_the_panel_its_size(spec):
    host = {"autosize": {"type": "fit", "contains": "padding"}, **spec, "width": 340}
    own = spec["concat"][0] if "concat" in spec else spec.get("spec", spec)
    panels = [
        item for mark, item in drawn(host) if item.get("stroke") == "#ddd" and "width" in item
    ]
    assert panels
    for panel in panels:
        assert panel["height"] == own["height"]
        assert min(own["width"], 240) <= panel["width"] <= 340


@pytest.mark.extended
def test_a_dark_theme_leaves_no_dark_text_and_no_pale_patch(spec):
    for mark, item in drawn(spec | {"config": DARK_THEME}):
        if mark["marktype"] == "text":
            assert lightness(item["fill"]) > 100, item
        elif mark["role"] in ("mark", "axis-grid", "legend-symbol") and item.get("opacity") != 0:
            for colour in (item.get("fill", ""), item.get("stroke", "")):
                assert colour not in ("white", "black")
                if colour.startswith("#") and colour != DARK_THEME["background"]:
                    assert 80 < lightness(colour) < 200, item


@pytest.mark.browser
def test_on_a_phone_a_chart_fits_with_text_of_full_size(chromium, spec):
    page = chromium.new_page()
    page.set_content('<div id="chart" style="display: block; width: 320px"></div>')
    page.add_script_tag(content=vl_convert.javascript_bundle() + ";" + drawing_script())
    page.evaluate("spec => drawChart(document.getElementById('chart'), spec).then(() => 0)", spec)
    assert 280 <= float(page.locator("svg.marks").get_attribute("width")) <= 322
    page.close()


@pytest.mark.extended
def test_a_chart_says_how_it_is_sized_and_still_combines(fit):
    chart = fit.spe().chart()
    assert chart.to_dict()["autosize"]["type"] == "fit-x"
    assert fit.spe().chart(width=300).to_dict()["autosize"]["type"] == "pad"
    assert "autosize" not in json.dumps((chart | chart).to_dict())


def test_the_subtitle_is_replaced_or_left_out(fit):
    curve = fit.spe()
    assert "1 vs 0" in remarks(curve.chart())
    assert remarks(curve.chart(subtitle="Mine")) == "Mine"
    assert "subtitle" not in curve.chart(subtitle="").to_dict()["title"]
    assert "title" not in curve.chart(title="", subtitle="").to_dict()


def test_probabilities_are_drawn_in_points_and_stored_as_they_are(frame):
    curve = sfx.spe("hit ~ d * x", frame, var="d", method="logit", draws=20)
    chart = curve.chart(y_limits=(0, 0.4))
    assert list(rows(chart).estimate[:-1]) == pytest.approx(list(curve.to_pandas().estimate))
    assert "40" in words(chart) and re.search(r"hit \(percentage points\)", " ".join(words(chart)))
    assert "40 pp" in words(curve.chart(y_limits=(0, 0.4), y_title="Mine"))


@pytest.mark.extended
def test_relative_effects_are_drawn_in_percent(frame):
    data = frame.assign(count=frame.hit + frame.id % 3)
    fit = sfx.fit("count ~ d * x", data, var="d", method="poisson", scale="relative", draws=20)
    assert "35%" in words(fit.spe().chart(y_limits=(0, 0.35)))
    assert "(percentage points)" in " ".join(words(fit.ca().chart()))
