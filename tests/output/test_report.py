"""The HTML report: what it says, what it leaves out, and how a browser draws it."""

import html
import json
import re

import pytest

import sfx_duck as sfx
from sfx_duck.present.numbers import number
from sfx_duck.results.report.page import report_html
from tests.output.looking import HOSTILE, HOSTILE_COLUMN, analyses, prose, together
from tests.support import table


def report_text(*results):
    """The visible text of one report on these results."""
    body = re.search("<main>(.*)</main>", report_html(analyses(*results), "run"), re.S)[1]
    return prose(html.unescape(re.sub("<[^>]+>", " ", body)))


def test_a_whole_run_reads_in_order(frame):
    fit = sfx.fit("hit ~ d * x + town", frame, var="d", method="logit", draws=40)
    curve = fit.spe()
    average = table(curve, "ape").iloc[0]
    text = report_text(fit.subpop(), curve, fit.ca(variables=["x", "z"]))
    points = number(100 * average.estimate, 100 * average.se)
    phrases = [
        "The effect differs between people",
        "have an analyst read 1 warning below",
        f"'d' raises the probability of hit by {points} percentage",
        "true effects only if",
        "How much the effect varies",
        "Who is most and least affected",
        "x averages",
        "Which people may be in each group",
        "These confidence sets are likely too small",
        "771 rows used; 129 dropped",
    ]
    places = [text.index(phrase) for phrase in phrases]
    assert places == sorted(places) and "z averages" not in text and "Dropped 129 of 900" in text


def test_claims_follow_the_evidence(fit, frame):
    assert "80% of people, the model's estimates run from" in report_text(fit.spe())
    noise = frame.assign(y=frame.w)
    text = report_text(sfx.spe("y ~ d * x", noise, var="d", draws=60, alpha=0.02))
    assert "could be zero" in text and "no clear sign that the effect differs" in text
    assert "of people the effect" not in text and "estimates run from" not in text


def test_any_analysis_can_stand_alone(split):
    assert re.search(r"change in y: g=a: \+0.* g=b: \+.* g=c: \+", report_text(split.spe()))
    assert "higher in g=b than in g=a" in report_text(split.contrast("b", "a"))
    assert "or more for the top 10% of people in g=a" in report_text(split.subpop())
    assert "or less for 0.0% of those with the highest effects, and for" in report_text(
        split.ca(interest="dist")
    )


def test_analyses_of_different_fits_are_told_apart(fit, frame):
    text = report_text(fit.spe(), sfx.ca("cost ~ x * z", frame, var="x", draws=20))
    assert "another effect, that of x on cost" in text and "For ca" in text


def test_a_title_and_labels(fit, tmp_path):
    whole = together(fit.spe(), fit.ca(variables=["x", "g"]), fit.subpop(variables=["x", "z"]))
    labels = {"d": "Training", "y": "pay", "x": "<b>Age</b>"}
    whole.report(tmp_path / "r.html", title="Who gains?", labels=labels)
    page = (tmp_path / "r.html").read_text()
    assert "<h1>Who gains?</h1>" in page and "<b>Age" not in page
    assert "raises pay by" in page and "where &lt;b&gt;Age&lt;/b&gt; is higher by 1" in page
    curve, slopes, sets = json.loads(re.search('id="specs">(.*?)</script>', page)[1])
    assert curve["title"]["text"] == ["Sorted effects of Training on pay"]
    assert "<b>Age</b>" in json.dumps(slopes["transform"])
    assert sets["layer"][0]["encoding"]["x"]["axis"]["title"] == "<b>Age</b>"
    assert "Training on pay" in " ".join(sets["title"]["subtitle"])
    for bad, message in [({"xx": "A"}, "Did you mean 'x'"), ({"x": "g"}, "both be called 'g'")]:
        with pytest.raises(sfx.OptionError, match=message):
            whole.report(tmp_path / "r.html", labels=bad)


@pytest.mark.parametrize("kind", ["dist", "levels", "sets"])
def test_single_peoples_values_are_declared_or_left_out(frame, kind, tmp_path):
    data = frame.assign(x=(5e4 + 1e4 * frame.x).round(2), mail="p" + frame.id.astype(str) + "@")
    fit = sfx.fit("y ~ d * x", data[:400], var="d", draws=20)
    if kind == "dist":
        result = fit.ca(interest="dist", variables=["x"])
    elif kind == "levels":
        result = fit.ca(variables=["mail", "g"])
    else:
        result = fit.subpop(variables=["x", "z"])
    private = {*data.mail, *map(str, data.x), *(f"{x:,.0f}" for x in data.x)}
    for aggregates_only, notice in [(False, "holds individuals"), (True, "Left out because")]:
        result.report(tmp_path / "r.html", aggregates_only=aggregates_only)
        page = (tmp_path / "r.html").read_text().split("</script>")[0]
        shown = private & set(re.findall(r"p\d+@|\d{5}\.\d+", page))
        assert notice in page and bool(shown) != aggregates_only
    assert "individuals" not in report_text(fit.spe(), fit.ca(variables=["x", "g"]))


def opened(chromium, path, charts):
    """The page once its charts are drawn, having asked for nothing and reported no error."""
    page = chromium.new_context(offline=True).new_page()
    problems = []

    def on_console(message):
        if message.type in ("error", "warning"):
            problems.append(message.text)

    def on_request(request):
        if request.url != path.as_uri():
            problems.append(request.url)

    page.on("console", on_console)
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", on_request)
    page.goto(path.as_uri())
    for position in range(charts):
        chart = page.locator("svg.marks").nth(position)
        chart.locator(".role-mark path").first.wait_for(state="attached")
    assert page.locator("svg.marks").count() == charts
    assert problems == [] and page.evaluate("window.hit") is None
    return page


@pytest.mark.browser
def test_the_report_draws_offline(chromium, fit, tmp_path):
    path = tmp_path / "report.html"
    path.write_text(report_html(analyses(fit.spe(), fit.ca(), fit.subpop()), "r"), encoding="utf-8")
    page = opened(chromium, path, 3)
    page.locator("figure .mark-symbol.role-mark").nth(1).locator("path").nth(4).hover(force=True)
    assert "Percentile 50%" in prose(page.locator("#vg-tooltip-element").inner_text())
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.browser
@pytest.mark.parametrize("kind", ["ca", "dist"])
def test_users_text_is_shown_and_never_run(chromium, hostile, kind, tmp_path):
    results = [hostile[name] for name in ("spe", "contrast", kind, "subpop")]
    path = tmp_path / "report.html"
    path.write_text(report_html(analyses(*results), HOSTILE), encoding="utf-8")
    page = opened(chromium, path, 4)
    assert page.title().startswith(HOSTILE)
    assert HOSTILE_COLUMN in page.locator("figure").last.text_content()


@pytest.mark.browser
def test_a_saved_chart_draws_offline_and_its_legend_selects(chromium, hostile, tmp_path):
    hostile["spe"].chart(y_title=HOSTILE_COLUMN).save(tmp_path / "chart.html")
    page = opened(chromium, tmp_path / "chart.html", 1)
    page.locator(".role-legend-label").get_by_text(HOSTILE).click(force=True)
    page.wait_for_function(
        "[...document.querySelectorAll('.mark-line path')].map(p => p.getAttribute('opacity') < 1)"
        ".join() == 'false,true'"
    )
