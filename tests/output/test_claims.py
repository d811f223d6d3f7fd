"""What a user reads follows the verdict, and never the model's own p-value."""

import re
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.present.numbers import p_equals, p_value
from tests.output.looking import analyses, prose, remarks, rows
from tests.output.test_report import report_text
from tests.support import table

FINDING = "The effect differs between people"
OPTIONS = {"var": "d", "draws": 60, "threads": 1}


@pytest.fixture(scope="module")
def trial():
    """The effect is 1 + x. Each person has a twin in the other arm, so chance adds no pattern."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(750, 3)), columns=["x", "z", "noise"])
    people["z"] -= np.polyval(np.polyfit(people.x, people.z, 1), people.x)
    data = people.assign(g=rng.integers(0, 3, 750)).merge(pd.DataFrame({"d": [0, 1]}), "cross")
    return data.assign(y=10 + data.d * (1 + data.x) + data.noise, flag=data.z > 0)


@pytest.fixture(scope="module")
def confirmed(trial):
    return sfx.fit("y ~ d * (x + z)", trial, **OPTIONS)


@pytest.fixture(scope="module")
def model_only(trial):
    """The effect is 1 for all. Take-up rises with x, so d:x picks up the curved baseline."""
    data = trial[::2].assign(d=1 * (trial.x + trial.z > 0))
    return sfx.fit("y ~ d * x", data.assign(y=data.d + data.x**2 + data.noise), **OPTIONS)


def clear_traits(result):
    con = duckdb.connect()
    result.write("r", into=con)
    return list(con.sql("FROM sfx.clear_traits").df().variable)


def with_values(result, name, **values):
    """The result with these values in all rows of one table."""
    (findings,) = analyses(result)
    edited = [row | values for row in findings.rows(name)]
    changed = pa.Table.from_pylist(edited, findings.tables[name].schema)
    return sfx.Result(replace(findings, tables=findings.tables | {name: changed}))


def test_a_confirmed_pattern_is_a_finding(confirmed):
    who = confirmed.ca()
    assert FINDING in prose(who) and FINDING in report_text(who) and not who.warnings
    assert "The outcomes confirm that the effect goes with 1 trait. - The effect is" in prose(who)
    assert clear_traits(who) == ["x"] and list(rows(who.chart()).clear) == [True, False]
    assert "The effect runs from" in prose(confirmed.spe())


def test_a_pattern_that_only_the_model_shows_is_no_finding(model_only):
    curve, who = model_only.spe(), model_only.ca()
    variation, trait = table(who, "variation").iloc[0], table(who, "ca_moments").iloc[-1]
    assert max(variation.p_value, trait.p_robust) < 0.02 and variation.verdict == "model only"
    for text in (prose(curve), prose(who), report_text(curve, who)):
        assert "The model implies" in text and "The outcomes do not confirm" in text
        assert not re.search("The effect (differs|runs|is)|outcomes confirm", text)
    assert 'controls="flexible"' in prose(curve) and "In the model, the effect runs" in prose(curve)
    assert "The model's effect is" in prose(who) and "only the model's" in who.warnings[0]
    assert not clear_traits(who) and not rows(who.chart()).clear.any()
    assert "do not confirm" in remarks(curve.chart())


def test_a_trait_needs_its_own_test_of_the_outcomes(confirmed):
    who = with_values(confirmed.ca(), "ca_moments", p_outcomes=0.5)
    assert FINDING in prose(who) and "Only the model ties the effect" in prose(who)
    assert not clear_traits(who)


def test_a_run_without_a_verdict_was_not_checked(confirmed):
    who = with_values(confirmed.ca(), "variation", verdict=None, p_outcomes=None)
    who = with_values(who, "ca_moments", p_outcomes=None)
    assert FINDING not in prose(who) and "not checked in this run" in prose(who)
    assert clear_traits(who) == ["x"]


def test_quantile_regression_cannot_be_checked(trial):
    result = sfx.spe("y ~ d * x", trial[:300], method="qr", taus=[0.5], **OPTIONS)
    assert FINDING not in prose(result) and "cannot be checked" in prose(result)


@pytest.mark.parametrize("model_p_value", [0.08, 0.6])
def test_a_finding_never_stands_beside_an_interval_from_zero(confirmed, model_p_value):
    curve = with_values(confirmed.spe(), "variation", p_value=model_p_value, real_sd_lower=0.0)
    opening = prose(curve).split("Setting")[0]
    assert FINDING in opening and "interval" not in opening and "no clear sign" not in opening
    assert ("runs from" in prose(curve)) == (model_p_value <= 0.1)


def test_the_held_out_check_does_not_overrule_the_verdict(confirmed):
    check = confirmed.validate(splits=2, propensity=0.5)
    assert "So targeting would pay" in prose(check)
    disputed = prose(with_values(check, "variation", verdict="model only", p_outcomes=0.5))
    assert "would pay" not in disputed and "only a lead" in disputed


def test_a_trait_that_the_formula_lacks_is_pointed_out(trial, tmp_path):
    who = sfx.ca("y ~ d * C(g) + x", trial, variables=["x", "z"], **OPTIONS)
    assert re.search(r"goes with x \(p < [\d.]+\), but the formula has no term", prose(who))
    assert not clear_traits(who)
    who.report(tmp_path / "r.html", labels={"x": "Age", "d": "Coin"})
    assert "goes with Age" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("step", "opening"), [(1, "The average effect differs"), (0, "There is no clear sign that the")]
)
def test_populations_averages_are_compared_first(trial, step, opening):
    data = trial.assign(y=trial.d * (trial.g * step + trial.z / 10) + trial.noise)
    result = sfx.spe("y ~ d * (C(g) + x)", data, by="g", **OPTIONS)
    first_sentence = prose(str(result).split("\n\n")[1]).split(". ")[0]
    assert first_sentence.startswith(opening) and "between the 3 populations" in first_sentence


def test_a_trials_average_does_not_move_with_the_seed(trial):
    means = trial.groupby("d").y.mean()
    for seed in (1, 2):
        result = sfx.spe("y ~ d", trial, seed=seed, **OPTIONS)
        average, text = table(result, "ape").iloc[0], prose(result)
        assert f"by {means[1] - means[0]:.3f} on average" in text and "column plain" in text
        assert f"interval {average.robust_lower:.3f} to {average.robust_upper:.3f}" in text
        assert rows(result.chart()).lower.iloc[-1] == pytest.approx(average.robust_lower, 1e-4)
        assert "percentile" not in text  # the constant curve has no table


def test_a_probability_has_its_baseline_and_one_unit(trial):
    data = trial.assign(hit=1 * (trial.y > 11))
    rates = 100 * data.groupby("d").hit.mean()
    result = sfx.spe("hit ~ d", data, method="logit", **OPTIONS)
    lift = f"from {rates[0]:.1f}% to {rates[1]:.1f}%, a rise of {rates[1] / rates[0] - 1:.0%} (90%"
    assert lift in prose(result) and lift in report_text(result)
    curve = sfx.spe("hit ~ d * x", data, method="logit", **OPTIONS)
    shown = float(re.search(r"50% (\S+)", prose(curve))[1])
    assert shown == pytest.approx(100 * table(curve, "spe").estimate[4], abs=0.5)


def test_a_contrasts_average_does_not_move_with_the_seed(trial):
    fit = sfx.fit("y ~ d * C(g)", trial, by="g", **OPTIONS)
    effects = 1 + trial.groupby("g").x.mean()
    result = fit.contrast(0, 1)
    assert table(result, "spe_contrast").plain.iloc[-1] == pytest.approx(effects[0] - effects[1])
    assert f"is {effects[0] - effects[1]:.3f}" in prose(result)


def test_a_logarithm_has_no_percentage(trial):
    assert "a rise of" not in prose(sfx.spe("log(y) ~ d", trial, **OPTIONS))


def test_the_default_table_prints_each_trait_once(trial):
    who = sfx.ca("y ~ d * (x + C(flag))", trial, **OPTIONS)
    printed = str(who).split("most_plain")[1].splitlines()[1:4]
    assert [line.split()[0] for line in printed[:2]] == ["x", "flag:"] and "shown" in printed[2]
    assert len(table(who, "ca_moments")) == 5


def test_a_p_value_at_its_floor_is_a_bound():
    assert (p_equals(1 / 501, 500), p_value(1 / 501, 500)) == ("p < 0.002", "<0.002")
    assert (p_equals(2 / 501, 500), p_equals(1 / 100, 99)) == ("p = 0.004", "p < 0.011")
