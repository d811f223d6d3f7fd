"""Each engine, on shuffled rows in several files, against R and against one table in memory."""

import numpy as np
import pytest
from ibis import _

import sfx_duck as sfx
from tests.engines.comparing import assert_same, assert_same_rows, shuffled, survey
from tests.golden_checks import CASES, check_case
from tests.support import golden, golden_table, table

DESIGNS = {
    "ols with factors, splines and groups": (
        "y ~ d * (bs(z, df=4) + g) + poly(x, 2) + town + gappy",
        {"weights": "w / 2", "by": "town", "row_id": "name"},
    ),
    "probit with a defined var and Ibis subgroups": (
        "hit ~ old * x + log(z)",
        {
            "method": "probit",
            "var": {"old": _.z > 1.5},
            "subgroup": {"b": _.g.isin(["b"]), "high": "x > avg(x) OVER ()"},
            "bootstrap": "weighted",
        },
    ),
    "poisson with clusters in strata": (
        "visits ~ d * x + z",
        {"method": "poisson", "var": "x", "exposure": "w", "cluster": "school", "strata": "g"},
    ),
    "linear logit with text clusters": (
        "hit ~ g * x + d",
        {
            "method": "logit",
            "var": "g",
            "compare": ("a", "c"),
            "cluster": ["town", "school"],
            "refit": "linear",
        },
    ),
    "exact qr": ("y ~ d * x", {"method": "qr", "taus": [0.3, 0.7], "refit": "exact"}),
    "fay replicates": (
        "y ~ d * x",
        {"weights": "w", "replicate_weights": "rw.*", "replicate_type": "fay", "fay_rho": 0.5},
    ),
}


def both_fits(formula, rows, on_engine, **options):
    """The fit on the engine under test, and the same fit on the rows in memory."""
    options = {"var": "d", "draws": 30, "row_id": "id"} | options
    return sfx.fit(formula, on_engine, **options), sfx.fit(formula, rows, **options)


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_every_value_agrees_with_r(place, name):
    case = golden(name)
    check_case(case, place(golden_table(case), files=2))


@pytest.mark.parametrize("name", DESIGNS)
def test_a_row_id_makes_order_and_engine_irrelevant(place, engine_name, name):
    rows = survey()
    rng = np.random.default_rng(0)
    for replicate in range(12):
        rows[f"rw{replicate}"] = rows.w * rng.choice([0.5, 1.5], len(rows))
    formula, options = DESIGNS[name]
    actual, expected = both_fits(formula, rows, place(shuffled(rows), files=3), **options)
    curve = actual.spe()
    assert table(curve, "runs").engine[0] == engine_name
    assert_same(curve, expected.spe())
    assert_same(actual.ca(), expected.ca())


@pytest.mark.extended
def test_all_analyses_agree_on_many_batches_in_buckets(place):
    rows = survey(270_000)
    actual, expected = both_fits(
        "hit ~ d * x + z + g", rows, place(shuffled(rows), files=5), method="logit", weights="w"
    )
    assert "random buckets" in " ".join(actual.notes)
    for analyse in (
        lambda fit: fit.spe(),
        lambda fit: fit.ca(variables=["gappy", "town"]),
        lambda fit: fit.ca(variables=["x"], interest="dist"),
        lambda fit: fit.subpop(variables=["x"]),
    ):
        assert_same(analyse(actual), analyse(expected))


@pytest.mark.parametrize(
    "row_count, formula, options",
    [
        (140_000, "y ~ d * x", {"method": "qr", "taus": [0.25, 0.5], "row_id": "name"}),
        (140_000, "visits ~ d * x", {"method": "poisson", "refit": "exact", "strata": "g"}),
        (140_000, "hit ~ d * g", {"method": "logit", "weights": "w", "cluster": "town"}),
    ],
    ids=["linear qr by a text key", "exact refits in stratified buckets", "aggregated rows"],
)
def test_large_tables_agree(place, row_count, formula, options):
    rows = survey(row_count)
    actual, expected = both_fits(formula, rows, place(shuffled(rows), files=2), **options)
    assert_same(actual.spe(), expected.spe())


@pytest.mark.extended
def test_without_a_row_id_rows_are_known_by_their_place_in_the_files(place):
    rows = survey(6000)
    actual, expected = both_fits(
        "y ~ d * x + gappy", rows, place(rows, files=3), row_id=None, refit="linear"
    )
    assert "random buckets" in " ".join(actual.notes)
    assert_same(actual.subpop(variables=["z"]), expected.subpop(variables=["z"]))
    assert_same_rows(actual.weight_columns().to_pandas(), expected.weight_columns().to_pandas())


def test_odd_column_names(place):
    names = {"y": "a.b", "x": 'say "x"', "d": "is`d", "g": "my group", "z": "select"}
    rows = survey(200).rename(columns=names)
    actual, expected = both_fits(
        '`a.b` ~ D2 * `say "x"` + `my group` + select',
        rows,
        place(rows),
        var={"D2": '"is`d" = 1'},
        row_id=None,
    )
    assert_same(actual.spe(), expected.spe())


@pytest.mark.parametrize(
    "formula, options, error, message",
    [
        ("y ~ d + log(x)", {}, sfx.DataError, "log.x. is infinite or has no value"),
        ("y ~ d + x", {"subgroup": "no_such(x) > 0"}, sfx.FormulaError, "(?i)no_such"),
        ("y ~ d + x", {"row_id": "school"}, sfx.DataError, "repeats"),
    ],
)
def test_bad_input_gets_the_same_error(place, formula, options, error, message):
    with pytest.raises(error, match=message):
        sfx.fit(formula, place(survey(100)), var="d", **options)
