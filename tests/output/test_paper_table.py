"""`sfx.table`."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import sfx_duck as sfx
from tests.support import people

FRAME = people().rename(columns={"y": "net_pay"})


@pytest.fixture(scope="module")
def results():
    plain = sfx.spe("net_pay ~ d + x", FRAME, var="d", us=[0.1, 0.5], draws=20)
    groups = {"a|b": "g != 'c'", "top 50%": "x > 0"}
    options = {"method": "logit", "weights": "w", "subgroup": groups, "draws": 20}
    return plain, sfx.spe("hit ~ d * x", FRAME, var="d", us=[0.5, 0.9], **options)


def test_each_population_has_a_column_of_its_own_numbers(results):
    cells = sfx.table(*results, digits=4)
    coefficient = smf.ols("net_pay ~ d + x", FRAME).fit().params["d"]
    assert cells.loc["Average effect", "(1)"].startswith(f"{coefficient:.4f} (")
    last = results[1].to_pandas().iloc[-1]
    assert cells.loc["90th percentile", "(3)"] == f"{last.estimate:.4f} ({last.se:.4f})"
    assert cells.loc["90th percentile", "(1)"] == ""
    assert cells.loc["Rows in the population", "(3)"] == str((FRAME.x > 0).sum())
    assert cells.loc["Weights"].tolist() == ["", "w", "w"]
    assert "Strata" not in cells.index
    assert [row for row in sfx.table(*results, us=0.5).index if "th " in row] == ["50th percentile"]


def test_text_is_escaped_for_latex(results):
    latex = sfx.table(*results).to_latex()
    assert r"net\_pay" in latex and r"top 50\%" in latex and "{lccc}" in latex


@pytest.mark.extended
def test_each_arm_has_a_column_in_its_own_scale_and_words():
    options = {"var": "g", "method": "poisson", "us": [0.5], "draws": 20, "subgroup": "z > 1"}
    words = {"labels": {"visits": "Doctor visits"}, "bias_correct": False}
    arms = sfx.spe("visits ~ g + x", FRAME, scale="relative", **options, **words)
    cells = sfx.table(
        arms, sfx.spe("visits ~ g + x", FRAME, compare=("b", "a"), **options), digits=2
    )
    lifts = 100 * np.expm1(smf.poisson("visits ~ g + x", FRAME).fit(disp=False).params)
    assert cells.loc["Comparison"].tolist() == ["b vs a", "c vs a", "a vs b"]
    assert cells.loc["Scale"].tolist() == ["% of baseline", "% of baseline", "difference"]
    assert cells.loc["Outcome", "(1)"] == "Doctor visits"
    assert cells.loc["Average effect", "(2)"].startswith(f"{lifts['g[T.c]']:.2f} (")
    assert r"z \textgreater{} 1" in cells.to_latex() and "[$-$" in cells.to_latex()


def test_text_is_escaped_for_markdown(results):
    assert r"a\|b" in sfx.table(*results).to_markdown()


def test_what_cannot_be_laid_out_is_refused(results):
    with pytest.raises(sfx.OptionError, match="at least one"):
        sfx.table()
    with pytest.raises(sfx.OptionError, match="one to an argument"):
        sfx.table(list(results))
    with pytest.raises(sfx.OptionError, match=r"No result has the percentile 0\.25"):
        sfx.table(*results, us=[0.25])
    with pytest.raises(sfx.OptionError, match="has only 'segments'"):
        sfx.table(sfx.segments("net_pay ~ d * x", FRAME, var="d", draws=5))
