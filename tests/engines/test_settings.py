"""No setting, collation or time zone of the connection changes a result."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from sfx_duck.engine.tokens import with_explicit_order
from tests.engines.comparing import assert_same
from tests.engines.servers import session_settings
from tests.support import people, table

# Text that differs only in case, and timestamps around 1970 and around a change of the clocks.
DATA = people(400).assign(
    g=lambda f: f.g.replace("c", "A"),
    firm=lambda f: np.where(f.id % 2, "F", "f") + (f.id % 23).astype(str),
    wave=lambda f: pd.Timestamp("1969-12-31 23:00:00.25Z") + pd.to_timedelta(f.id % 3, "h"),
    seen=lambda f: pd.Timestamp("2021-11-07 04:00Z") + pd.to_timedelta(f.id % 40 * 7, "min"),
    ok=lambda f: f.w > 1,
)
DESIGNS = [
    {"row_id": "id", "by": "wave"},
    {"cluster": ["firm", "seen"], "strata": "wave", "by": "ok"},
]
FORMULA = "y ~ d * (g + C(wave) + seen) + x"


def connection(settings=""):
    con = duckdb.connect()
    con.from_df(DATA).create("t")
    return con.execute(f"SET TimeZone = 'UTC'; {settings}")


def fit_store_and_load(con):
    """Data frames from all stages of two runs, whose names differ only in case."""
    frames = []
    for run, design in zip(("Run", "run"), DESIGNS, strict=True):
        fit = sfx.fit(FORMULA, con.table("t"), var="d", draws=5, **design)
        fit.spe().write(run, replace=True, weights=True)
        fit.subpop(variables=["g", "seen"]).write(run, replace=True)
        frames.append(fit.weight_columns().order_by("id").to_pandas().sort_values("id").sfx_w1)
    for run in ("Run", "run"):
        loaded = sfx.load(con, run)
        frames += [table(loaded, name) for name in ("spe", "coefficients", "subpop_stats")]
        frames.append(table(loaded, "runs")[["by", "resampling_units"]].astype(str))
    frames.append(con.sql("SELECT population, estimate FROM sfx.latest_ape").df())
    return [pd.DataFrame(frame).reset_index(drop=True) for frame in frames]


@pytest.fixture(scope="module")
def under_default_settings():
    return fit_store_and_load(connection())


@pytest.mark.extended
@pytest.mark.parametrize(
    "settings",
    [
        "SET default_order = 'desc'; SET default_null_order = 'nulls_first'",
        "SET default_collation = 'nocase'; SET TimeZone = 'Asia/Kolkata'; SET Calendar = 'hebrew'",
        "SET arrow_output_version = '1.5'; SET arrow_output_list_view = true; "
        "SET produce_arrow_string_view = true; SET arrow_lossless_conversion = true",
        "SET integer_division = true; SET ieee_floating_point_ops = false; "
        "SET preserve_insertion_order = false; SET preserve_identifier_case = false; "
        "SET explain_output = 'all'; SET errors_as_json = true; SET lock_configuration = true",
    ],
    ids=["order", "text and time", "arrow", "others"],
)
def test_settings_change_no_result(under_default_settings, settings):
    frames = fit_store_and_load(connection(settings))
    for actual, expected in zip(frames, under_default_settings, strict=True):
        pd.testing.assert_frame_equal(actual, expected)


def test_every_order_is_made_explicit():
    sql = (
        "SELECT sum(a) OVER (ORDER BY f(a, b) DESC, t.rows ROWS 1 PRECEDING), 'ORDER BY a' FROM t "
        "ORDER BY a NULLS FIRST, (SELECT 1 ORDER BY b) LIMIT 1"
    )
    assert " ".join(with_explicit_order(sql).split()) == (
        "SELECT sum(a) OVER (ORDER BY f(a, b) DESC NULLS LAST , t.rows ASC NULLS LAST ROWS 1 "
        "PRECEDING), 'ORDER BY a' FROM t ORDER BY a ASC NULLS FIRST, "
        "(SELECT 1 ORDER BY b ASC NULLS LAST ) ASC NULLS LAST LIMIT 1"
    )


@pytest.mark.parametrize("order", ["m, id", "m DESC NULLS LAST, id", "m ASC, id"])
def test_a_users_window_is_ordered_as_on_their_connection(order):
    con = connection("SET default_order = 'desc'; SET default_null_order = 'nulls_first'")
    con.execute("CREATE TABLE u AS SELECT *, if(id % 4 = 0, NULL, x) AS m FROM t")
    text = f"row_number() OVER (ORDER BY {order}) <= 150"
    units = table(sfx.subpop("y ~ d * x", con.table("u"), var="d", draws=3, subgroup=text), "units")
    assert set(units.id) == set(con.sql(f"FROM u QUALIFY {text}").fetchnumpy()["id"])


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_a_columns_own_collation_splits_no_cluster(role):
    con = connection()
    options = {"var": "d", "draws": 5, "row_id": "id", role: "firm"}
    collated = con.sql("SELECT * REPLACE (firm COLLATE NOCASE AS firm) FROM t")
    actual = sfx.spe("y ~ d * x", collated, **options)
    expected = sfx.spe("y ~ d * x", DATA.assign(firm=DATA.firm.str.upper()), **options)
    pd.testing.assert_frame_equal(table(actual, "spe"), table(expected, "spe"))


@pytest.mark.parametrize(
    "subgroup",
    [
        "hour(seen) = 1",
        "seen < '2021-11-07 02:30'",
        "seen < '2021-11-07 06:30:00+00'",
        "minute(seen::TIMESTAMP) + hour(seen) * 60 > 75",
        "seen BETWEEN DATE '2021-11-07' AND TIMESTAMP '2021-11-07 02:30'",
        "strftime(seen, '%H') = '02'",
    ],
)
def test_a_macro_scores_alike_for_every_reader(subgroup):
    con = connection("SET TimeZone = 'America/New_York'")
    members = set(con.sql(f"FROM t WHERE {subgroup}").fetchnumpy()["id"])
    result = sfx.subpop(FORMULA, con.table("t"), var="d", draws=3, subgroup=subgroup)
    result.write("r")
    con.execute("SET TimeZone = 'Asia/Tokyo'; SET default_collation = 'nocase'")
    scored = con.sql(
        "FROM sfx.score_r('t') WHERE sfx_population IS NOT NULL ORDER BY id"
    ).fetchnumpy()
    assert set(scored["id"]) == members
    np.testing.assert_allclose(
        scored["sfx_effect"], table(result, "units").sort_values("id").sfx_effect
    )


@pytest.mark.spark
def test_sparks_timestamps_and_settings_give_duckdbs_draws(spark, tmp_path):
    con = connection()
    path = str(tmp_path / "t.parquet")
    con.table("t").to_parquet(path)
    settings = {
        "spark.sql.session.timeZone": "America/New_York",
        "spark.sql.parser.quotedRegexColumnNames": "true",
    }
    with session_settings(spark, settings):
        for design in DESIGNS:
            actual = sfx.fit(FORMULA, spark.read.parquet(path), var="d", draws=5, **design)
            expected = sfx.fit(FORMULA, con.table("t"), var="d", draws=5, **design)
            assert_same(actual.spe(), expected.spe())
        actual_chart = actual.subpop().chart("seen", "x").to_dict()
        expected_chart = expected.subpop().chart("seen", "x").to_dict()
        assert len(actual.weight_columns().to_pandas()) == len(DATA)
    assert actual_chart["datasets"] == expected_chart["datasets"]


@pytest.mark.spark
def test_sparks_collation_splits_no_cluster(spark):
    frame = spark.createDataFrame(DATA[["id", "y", "d", "x", "firm"]])
    frame = frame.selectExpr("id", "y", "d", "x", "collate(firm, 'UTF8_LCASE') AS firm")
    result = sfx.spe("y ~ d * x", frame, var="d", draws=5, row_id="id", cluster="firm")
    assert table(result, "runs").resampling_units[0] == 23
