"""The printed summary of a result, and how it writes numbers."""

import subprocess
import sys

import pytest

import sfx_duck as sfx
from sfx_duck.present.numbers import number, ordinal
from tests.output.looking import HOSTILE, prose, together
from tests.support import PERCENTILES, ROOT, table


@pytest.mark.parametrize(
    ("value", "se", "shown"),
    [
        (0.05123, 0.0192, "0.051"),
        (-0.0001, 0.02, "0.000"),
        (1234567.8, 2345.0, "1,234,568"),
        (5.123e-9, 1.9e-9, "5.1e-09"),
        (5.1234e15, 1.9e13, "5.123e+15"),
        (0.123456789123, 1e-17, "0.123456789"),
        (0.123456, 0, "0.1235"),
        (1987.0, None, "1987"),
        (float("nan"), 1, "-"),
        (None, None, "-"),
    ],
)
def test_digits_follow_the_standard_error(value, se, shown):
    assert number(value, se) == shown


def test_ordinals():
    shown = [ordinal(u) for u in (0.01, 0.02, 0.11, 0.23, 0.975)]
    assert shown == ["1st", "2nd", "11th", "23rd", "97.5th"]


def test_the_curve_is_told_in_words_and_shortened(fit):
    result = fit.spe(us=PERCENTILES)
    average = table(result, "ape").iloc[0]
    median = table(result, "spe").iloc[48]
    text = prose(result)
    assert f"rather than 0 changes y by {average.plain:.3f} on" in text
    assert f"(se {average.se:.3f}; 90% interval {average.robust_lower:.3f} to" in text
    assert "11 of 97 percentiles are shown" in text
    line = next(line for line in str(result).splitlines() if line.lstrip().startswith("50%"))
    assert float(line.split()[1]) == pytest.approx(median.estimate, abs=0.005)


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        ("hit ~ d + x", {"var": "x", "method": "logit"}, "unit of 'x' changes the probability"),
        (
            "visits ~ g",
            {"var": "g", "compare": ["a", "c"], "method": "poisson"},
            "to c rather than a changes the mean",
        ),
        ("y ~ d", {"var": "d", "method": "qr", "taus": [0.3, 0.7]}, "the quantiles of y"),
        ("y ~ d", {"var": "d", "subgroup": "x > 0"}, "on average among rows where x > 0"),
        ("y ~ d", {"var": "d"}, "The model gives everyone the same effect."),
        ("y ~ d + town", {"var": "d"}, "- Dropped 129 of 900 rows"),
    ],
)
def test_wording_follows_the_model(frame, formula, options, phrase):
    assert phrase in prose(sfx.spe(formula, frame, draws=20, **options))


def test_means_line_up_on_the_decimal_point(fit):
    result = fit.ca(variables={"x": "x", "big": "z * 10", "tiny": "z / 100"})
    lines = [
        line for line in str(result).splitlines() if line.split(" ")[0] in ("x", "big", "tiny")
    ]
    assert len(lines) == 3 and len({line.index(".") for line in lines}) == 1
    for line, row in zip(lines, table(result, "ca_moments").itertuples(), strict=True):
        assert float(line.split()[1]) == pytest.approx(row.most_plain, abs=row.diff_se / 10)
        assert float(line.split()[3]) == pytest.approx(row.slope, abs=row.slope_se / 10)


def test_sets_give_their_sizes(fit):
    result = fit.subpop()
    units = table(result, "units")
    assert f"10.0% {units.sfx_most.sum()} {units.sfx_in_most_set.sum()}" in prose(result)


def test_distributions_say_whether_the_bands_part(fit):
    lines = str(fit.ca(variables=["x", "one"], interest="dist")).splitlines()
    verdicts = {line.split()[0]: line.split()[-1] for line in lines if line}
    assert (verdicts["x"], verdicts["one"]) == ("yes", "no")


def test_many_populations_are_shortened(frame):
    fit = sfx.fit("y ~ d * x", frame, var="d", by="town", draws=20)
    assert "20 of 31 populations are shown" in prose(fit.spe())
    assert "3 of 31 populations are shown" in prose(fit.ca())


def test_negative_effects_are_explained(frame):
    result = sfx.ca(
        "y ~ d * x", frame.assign(y=-frame.y - 3 * frame.d), var="d", variables=["x"], draws=20
    )
    assert "'most' is the 10% with the smallest decrease" in prose(result)
    assert "more negative where x is higher by 1" in prose(result)
    assert "the most affected" not in prose(result)


def test_users_text_stays_text(hostile):
    for result in hostile.values():
        assert HOSTILE in str(result) and "\a" not in str(result)
        assert "<script" not in result._repr_html_() and "&lt;script" in result._repr_html_()


def test_a_result_of_several_analyses_merges_them(split):
    result = together(split.ca(), split.contrast("a", "b"), split.spe())
    assert list(table(result, "runs").analysis) == ["ca", "contrast", "spe"]
    counts = table(result, "populations").analysis.value_counts().to_dict()
    assert counts == {"ca": 3, "contrast": 3, "spe": 3}
    assert set(table(result, "charts").name) == {"curve", "contrast", "differences"}
    text = str(result)
    assert text.index("Sorted effects") < text.index("Contrast") < text.index("Who is most")
    assert result.chart().to_dict() == split.spe().chart().to_dict()
    assert result.chart(analysis="ca").to_dict() == split.ca().chart().to_dict()
    with pytest.raises(sfx.OptionError, match="no analysis 'subpop'"):
        result.chart(analysis="subpop")


@pytest.mark.extended
def test_summaries_import_neither_altair_nor_ibis():
    code = (
        "import sys, duckdb, sfx_duck as sfx\n"
        "data = duckdb.sql('SELECT i % 2 AS d, i AS x, sin(i) AS y FROM range(99) t(i)')\n"
        "result = sfx.spe('y ~ d * x', data, var='d', draws=20)\n"
        "assert 'on average' in repr(result) + result._repr_html_()\n"
        "assert not {'altair', 'ibis', 'vl_convert'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
