"""`labels` and `noun` reach summaries and charts, and leave the tables alone."""

import json
import pickle

import pytest

import sfx_duck as sfx
from sfx_duck.analyses.labels import as_shown, check_labels
from sfx_duck.results.result import analyses_of

LABELS = {"d": "Training", "y": "Pay", "x": "Age [years]"}


@pytest.fixture(scope="module")
def labelled(frame):
    return sfx.fit("y ~ d * (x + z)", frame, var="d", draws=20, labels=LABELS, noun="firms")


def stored_specs(result):
    charts = result.to_pandas("charts")
    return dict(zip(charts.name, charts.spec, strict=True))


def test_recorded_labels_are_shown_and_tables_keep_the_names(labelled):
    who = labelled.ca(variables=["x", "z"], interest="dist")
    assert "Training on Pay" in repr(who) and "Training on Pay" in who._repr_html_()
    assert set(who.to_pandas().variable) == {"x", "z"}
    assert "Distribution of Age [years]" in stored_specs(who)["x"]
    assert who.chart("x").to_dict() == who.chart("Age [years]").to_dict()


def test_later_words_go_on_top_and_twice_is_once(labelled):
    who = labelled.ca(variables=["x", "z"])
    assert "Training on Wage" in who.summary(labels={"y": "Wage"})
    swapped = {"x": "z", "z": "x"}
    (once,) = as_shown(analyses_of(who), swapped, "towns")
    assert once.tables["ca_moments"]["variable"].to_pylist() == ["z", "x"]
    assert once.record.noun == "towns"
    assert as_shown([once]) == as_shown([once], swapped) == [once]
    (back,) = as_shown([once], {"x": "Age", "z": "Size"})
    assert back.tables["ca_moments"]["variable"].to_pylist() == ["Age", "Size"]


def test_the_stored_chart_of_the_sets_takes_new_words(labelled):
    sets = pickle.loads(pickle.dumps(labelled.subpop(variables=["x", "z"])))
    assert "Age [years]" in stored_specs(sets)["projection"]
    chart = sets.chart(labels={"x": "Tenure", "d": "Coaching"}).to_dict()
    assert chart["layer"][0]["encoding"]["x"]["axis"]["title"] == "Tenure"
    assert "Coaching on Pay" in json.dumps(chart["title"])


def test_a_label_that_is_a_later_variables_name_keeps_them_apart(frame):
    who = sfx.ca("y ~ d * x", frame, var="d", variables=["x", "z"], draws=20, labels={"x": "z"})
    (shown,) = as_shown(analyses_of(who))
    assert shown.tables["ca_moments"]["variable"].to_pylist() == ["z (x)", "z"]


def test_slips_are_refused(labelled):
    with pytest.raises(sfx.OptionError, match="Did you mean 'wage'"):
        check_labels({"wagee": "Pay"}, ["wage", "age"])
    with pytest.raises(sfx.OptionError, match="both be called 'Pay'"):
        labelled.spe().summary(labels={"d": "Pay"})
    with pytest.raises(sfx.OptionError, match="noun must be a plural"):
        labelled.spe().chart(noun=" ")


@pytest.mark.extended
def test_populations_take_the_labels_of_by(split):
    labels = {"g": "Group"}
    assert "Group=b minus Group=a" in split.contrast("b", "a").chart(labels=labels).description
    sets = split.subpop()
    chart = sets.chart(population="g=b", labels=labels, noun="firms")
    assert chart.data == sets.chart(population="b").data
    assert chart.description.startswith("Which firms") and "in Group=b" in chart.description
