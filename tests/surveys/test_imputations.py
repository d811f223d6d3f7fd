"""Pooled implicates, against separate fits of each."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.support import people, quantile, table
from tests.surveys.replicates import rubin

FORMULA, OPTIONS = "y ~ d * (x + g)", {"var": "d", "weights": "w", "draws": 40}


def implicates(n=600, count=4):
    """A third of the rows have an imputed outcome, number and level."""
    data, rng = people(n), np.random.default_rng(5)
    is_imputed = data.id % 3 == 0
    return [
        data.assign(
            imp=number,
            y=data.y + is_imputed * rng.normal(size=n),
            x=data.x + is_imputed * rng.normal(size=n) / 2,
            g=data.g.mask(is_imputed, rng.choice(list("abc"), n)),
        )
        for number in range(1, count + 1)
    ]


def side_by_side(frames):
    """One table with the columns y1, y2, ..., x1, ... in place of the imputed ones."""
    imputed = {}
    for name in "yxg":
        for number, frame in enumerate(frames, start=1):
            imputed[f"{name}{number}"] = frame[name]
    return frames[0].drop(columns=["y", "x", "imp"]).assign(**imputed)


EACH = implicates()
LONG, WIDE = pd.concat(EACH), side_by_side(EACH)
NAMED = {name: rf"{name}\d" for name in "yxg"}


@pytest.mark.parametrize(
    "more",
    [{}, {"refit": "linear", "by": "g"}, {"cluster": "c"}, {"method": "qr", "taus": [0.3, 0.6]}],
)
def test_every_table_follows_rubins_rules(more):
    frames = [frame.assign(c=frame.id // 10) for frame in EACH]
    options = OPTIONS | more | {"bias_correct": False}
    pooled = sfx.fit(FORMULA, pd.concat(frames), imputations="imp", **options)
    alone = [sfx.fit(FORMULA, frame, **options) for frame in frames]
    for analyse, name, columns in [
        (lambda fit: fit.spe(), "ape", ["estimate", "se", "imputation_share"]),
        (lambda fit: fit.spe(), "spe", ["estimate", "se", "imputation_share"]),
        (lambda fit: fit.spe(), "coefficients", ["estimate", "se"]),
        (lambda fit: fit.ca(variables=["x", "z"]), "ca_moments", ["diff", "diff_se"]),
        (
            lambda fit: fit.ca(variables=["x"]),
            "ca_moments",
            ["slope", "slope_se", "imputation_share"],
        ),
    ]:
        estimate_column, se_column = columns[:2]
        tables = [table(analyse(fit), name) for fit in alone]
        estimates = [rows[estimate_column] for rows in tables]
        variances = [rows[se_column] ** 2 for rows in tables]
        expected = rubin(estimates, variances)[: len(columns)]
        np.testing.assert_allclose(table(analyse(pooled), name)[columns].T, expected, 1e-7)


@pytest.mark.extended
def test_long_and_wide_agree_in_every_analysis():
    options = OPTIONS | {"row_id": "id", "subgroup": {"low": "x < 0.3", "high": "z > 1"}}
    long = sfx.fit(FORMULA, LONG.sample(frac=1, random_state=0), imputations="imp", **options)
    wide = sfx.fit(FORMULA, WIDE, imputations=NAMED, **options)
    for analyse in [
        lambda fit: fit.spe(),
        lambda fit: fit.contrast("low", "high"),
        lambda fit: fit.ca(),
        lambda fit: fit.ca(interest="dist", variables=["x"]),
        lambda fit: fit.subpop(),
    ]:
        wide_result, long_result = analyse(wide), analyse(long)
        for name in set(wide_result.tables) - {"runs", "charts", "populations"}:
            actual = table(wide_result, name).select_dtypes("number")
            expected = table(long_result, name).select_dtypes("number")
            assert len(actual) == len(expected)
            assert len(actual) > 0 or name == "notes"
            np.testing.assert_allclose(
                np.sort(actual, axis=0), np.sort(expected, axis=0), 1e-7, 1e-9
            )


def test_equal_implicates_change_nothing():
    twice = pd.concat([EACH[0], EACH[0].assign(imp=2)])
    pooled = sfx.ca(FORMULA, twice, imputations="imp", **OPTIONS)
    alone = sfx.ca(FORMULA, EACH[0], **OPTIONS)
    other_columns = "^(?!imputation)"
    for name in ("ca_moments", "variation", "populations"):
        pd.testing.assert_frame_equal(
            table(pooled, name).filter(regex=other_columns),
            table(alone, name).filter(regex=other_columns),
        )
    assert table(pooled, "ca_moments").imputation_share.max() == 0


def test_a_level_that_only_one_implicate_has_is_known_to_all():
    with_rare_level = EACH[1].assign(kind=np.where(EACH[1].id < 90, "rare", "usual"))
    data = pd.concat([EACH[0], with_rare_level]).fillna({"kind": "usual"})
    result = sfx.ca(FORMULA, data, imputations="imp", variables=["kind"], **OPTIONS)
    moments = table(result, "ca_moments")
    assert list(moments.level) == ["rare", "usual"]
    assert 0 < moments.most[0] < 0.2


@pytest.mark.extended
@pytest.mark.parametrize("method", ["ols", "logit"])
def test_units_and_effect_sql_give_the_mean_effect(method):
    formula = FORMULA if method == "ols" else "I(y > 0) ~ d * (x + g)"
    options = OPTIONS | {"method": method}
    results_alone = [sfx.subpop(formula, frame, **options) for frame in EACH]
    alone = [table(result, "units").sort_values("id") for result in results_alone]
    mean = np.mean([units.sfx_effect for units in alone], axis=0)
    for data, given in [(LONG, "imp"), (WIDE, NAMED)]:
        result = sfx.subpop(formula, data, imputations=given, **options)
        units = table(result, "units").sort_values("id")
        np.testing.assert_allclose(units.sfx_effect, mean)
        np.testing.assert_array_equal(units.sfx_least, mean <= quantile(mean, units.w, 0.1))
        np.testing.assert_array_equal(units.sfx_most, -mean <= quantile(-mean, units.w, 0.1))
        assert (units.sfx_in_most_set.to_numpy() >= alone[2].sfx_in_most_set.to_numpy()).all()
        assert table(result, "populations").most_set_units[0] == units.sfx_in_most_set.sum()
    assert "x" not in units and len(table(result, "charts")) == 1
    con = duckdb.connect()
    result.write("r", into=con, draws=True, weights=True)
    con.register("wide", WIDE)
    np.testing.assert_allclose(con.sql("FROM sfx.score_r(wide) ORDER BY id").df().sfx_effect, mean)


def mostly_imputed(seed, rows=400, observed=120):
    """The effect is the same for all. y0 to y4 impute most of the outcome, and do so properly."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    data["d"] = np.arange(rows) % 2
    controls = np.column_stack([np.ones(rows), data[list("abc")]])
    design = np.hstack([controls, controls * data[["d"]].to_numpy()])
    y = data.d + rng.normal(size=rows)
    covariance = np.linalg.inv(design[:observed].T @ design[:observed])
    estimate = covariance @ design[:observed].T @ y[:observed]
    for number, beta in enumerate(rng.multivariate_normal(estimate, covariance, 5)):
        data[f"y{number}"] = y.where(data.index < observed, design @ beta + rng.normal(size=rows))
    return data


@pytest.mark.extended
def test_noise_between_implicates_is_no_variation():
    rejected = {"pooled": 0, "alone": 0}
    for seed in range(20):
        data = mostly_imputed(seed)
        for name, more in [("pooled", {"imputations": {"y0": r"y[1-4]"}}), ("alone", {})]:
            result = sfx.spe("y0 ~ d * (a + b + c)", data, var="d", draws=99, **more)
            if table(result, "variation").p_value[0] <= 0.1:
                rejected[name] += 1
    assert rejected["alone"] >= 12 and rejected["pooled"] <= 4


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG[1:], {}, "imp=1 has 599 complete rows, and imp=2 has 600"),
        (LONG.assign(id=LONG.id * 10 + LONG.imp), {"row_id": "id"}, "as many other ones"),
        (LONG.sample(frac=1, random_state=0), {}, "different orders"),
        (LONG.assign(imp=LONG.imp.where(LONG.id > 0)), {}, "in no implicate"),
        (EACH[0], {}, "2 to 200 implicates"),
        (LONG, {"imputations": "id"}, "gives more"),
        (WIDE, {"imputations": NAMED | {"y": r"y[12]"}}, "'y' has 2, 'x' has 4"),
        (WIDE, {"imputations": {"y": ["y1", "g1"]}}, "of one kind"),
        (WIDE.assign(y3=WIDE.y3.where(WIDE.id > 4)), {"imputations": NAMED}, "y3 has 595"),
        (WIDE, {"imputations": ["y1", "y2"]}, "side by side"),
    ],
)
def test_unlike_implicates_are_refused(data, options, message):
    with pytest.raises(sfx.SfxError, match=message):
        sfx.fit(FORMULA, data, **OPTIONS | {"imputations": "imp"} | options)


def test_from_sql_and_the_command_line(tmp_path, capsys):
    expected = sfx.spe(FORMULA, WIDE, imputations=NAMED, **OPTIONS)
    assert "4 implicates are pooled" in str(expected)
    con = duckdb.connect()
    con.from_df(WIDE).create("wide")
    sfx.register(con)
    call = "imputations := {y: 'y.', x: ['x1', 'x2', 'x3', 'x4'], g: 'g.'}"
    ape = con.sql(
        f"FROM sfx_ape('wide', '{FORMULA}', var := 'd', weights := 'w', draws := 40, {call})"
    )
    assert ape.df().se[0] == pytest.approx(table(expected, "ape").se[0])
    path = str(tmp_path / "wide.parquet")
    WIDE.to_parquet(path)
    arguments = ["spe", path, FORMULA, "--var", "d", "--weights", "w", "--draws", "40"]
    for imputed in ("y=y.", "x=x1,x2,x3,x4", "g=g."):
        arguments += ["--imputations", imputed]
    assert main(arguments) == 0
    assert str(expected) in capsys.readouterr().out
