"""Rows scored on their own backend, against the macro of a run stored in DuckDB."""

import datetime
import functools

import duckdb
import ibis
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import sfx_duck as sfx
from sfx_duck.errors import DataError, OptionError
from sfx_duck.results.result import analyses_of
from sfx_duck.results.scoring import scored_table, scoring_sql
from tests.engines.comparing import parquet_files, survey
from tests.engines.servers import LOCAL, postgres_server
from tests.release.test_stored_runs import unpack

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def customers():
    rows = survey(300)
    seconds = np.random.default_rng(0).integers(-(10**9), 3 * 10**9, len(rows))
    seen = pd.to_datetime(seconds, unit="s").as_unit("us")
    return rows.assign(
        positive=3 + rows.cost,
        flag=rows.x > 0,
        size=(rows.id % 3 / 10).astype("float32"),
        seen=seen,
        instant=seen.tz_localize("UTC"),
        born=seen.date,
        wave=[datetime.date(2020, 1 + number % 2, 1) for number in rows.id],
        sfx_effect=0.0,
    )


def new_customers():
    """The fitted rows, whose effects tie with the thresholds, and some that are awkward."""
    rows = customers()
    rows.loc[0, "g"] = "unseen"
    rows.loc[1, "g"] = None
    rows.loc[2, "x"] = np.nan
    rows.loc[3:4, "z"] = [-1, 0]
    rows.loc[5:6, "x"] = [-90, 90]
    rows.loc[7, "g"] = "A"
    table = pa.Table.from_pandas(rows, preserve_index=False)
    with_nan = pa.array(rows.gappy, from_pandas=False)
    return table.set_column(table.column_names.index("gappy"), "gappy", with_nan)


LINKS = {
    "logit": ("hit", "logit"),
    "probit": ("hit", "probit"),
    "log": ("visits", "poisson"),
    "cloglog": ("hit", families.Binomial(links.CLogLog())),
    "loglog": ("hit", families.Binomial(links.LogLog())),
    "cauchy": ("hit", families.Binomial(links.Cauchy())),
    "inverse": ("positive", families.Gamma()),
    "inverse square": ("positive", families.InverseGaussian()),
    "sqrt": ("positive", families.Poisson(links.Sqrt())),
    "nbinom": ("visits", families.NegativeBinomial(links.NegativeBinomial(0.5), alpha=0.5)),
}
SUBGROUPS = {
    "it's ${x}": "town IN ('O''Fallon', 'a\\b') OR g LIKE 'a%' OR name ILIKE 'P_rson 1%'",
    "numbers": "1 + id % 3 = 2 AND x / (id % 2) > 0.5 OR round(z) = 3 OR CAST(z AS INT) = 1",
    "nulls": "gappy > 0 IS NOT TRUE AND NOT flag AND least(gappy, x) < 0 OR size = 0.1",
    "dates": "born BETWEEN '1990-01-01' AND DATE '2030-01-01' AND dayofweek(born) < 4",
    "times": "seen > '2001-02-03 04:05:06' AND hour(seen) < 18 AND wave - born < 100",
    "text": "upper(g) || 'x' <> 'Bx' AND substr(name, 8, 1) = '1' OR ends_with(name, '7')",
}
CASES = {
    "linear": ("y ~ d * (x + g)", {"by": "flag", "subgroup": "z > 1"}),
    "ties": ("y ~ d * flag", {}),
    "constant": ("y ~ d + x", {}),
    "qr": ("y ~ d * (x + g)", {"method": "qr", "taus": [0.3, 0.7], "by": "flag"}),
    "factors": ("y ~ d * (town + flag + C(size) + C(wave) + cut(x, 3) + I(g == 'a'))", {}),
    "splines": ("hit ~ d * (ns(x, df=3) + poly(z, 2)) + bs(w, df=4)", {"method": "probit"}),
    "logs": ("y ~ d * (log(z) + sqrt(z) + log2(w) + log10(cost) + log1p(w) + I(1 / z))", {}),
    "curves": ("y ~ d * (tanh(x) + asinh(x) + sin(x) + cos(z) + atan(z) + I(z^w) + exp(x))", {}),
    "steps": ("y ~ d * (pmax(gappy, x) + round(z) + sign(x) + ifelse(x > 0 & flag, z, w))", {}),
    "times": ("y ~ d * (born + seen:x + instant:z)", {}),
    "subgroups": ("y ~ d * x", {"subgroup": SUBGROUPS}),
    "defined var": ("hit ~ old * x", {"var": {"old": "year(born) < 2000"}, "method": "logit"}),
    "exposure": ("visits ~ g * x", {"var": "g", "compare": ("c", "b"), "method": "poisson",
                                    "exposure": "z"}),
    "arms": ("hit ~ town * x", {"var": "town", "method": "probit", "by": "flag"}),
    "imputed": ("hit ~ d * m", {"imputations": {"m": ["z", "w"]}, "method": "logit"}),
}  # fmt: skip
for link, (outcome, method) in LINKS.items():
    CASES[link] = (f"{outcome} ~ d * x + g", {"method": method})
    CASES[f"{link} slope"] = (f"{outcome} ~ d * x + g", {"method": method, "var": "x"})
QUICK_CASES = ["linear", "probit"]


@functools.cache
def result_and_macro_rows(case):
    formula, options = CASES[case]
    result = sfx.spe(formula, customers(), **{"var": "d", "draws": 12, "threads": 1} | options)
    con = duckdb.connect()
    con.register("new", new_customers())
    result.write("r", con)
    return result, con.sql("FROM sfx.score_r(new)").df()


def assert_scored_alike(scored, expected):
    assert list(scored.columns) == list(expected.columns)
    added = ["id", *(name for name in expected if name.startswith("sfx_"))]
    keys = ["id", "sfx_population", "sfx_tau", "sfx_comparison"]
    keys = [name for name in keys if name in expected]
    frames = []
    for frame in (scored.select(added).to_pyarrow().to_pandas(), expected[added]):
        frame = frame.fillna({"sfx_population": "", "sfx_group": ""})
        frame = frame.astype({"sfx_percentile": float})
        frames.append(frame.sort_values(keys, ignore_index=True))
    pd.testing.assert_frame_equal(*frames, check_dtype=False, rtol=1e-9, atol=1e-12)


@pytest.fixture(
    scope="module",
    params=[
        "sqlite",
        pytest.param("postgres", marks=pytest.mark.postgres),
        pytest.param("spark", marks=pytest.mark.spark),
    ],
)
def new_rows(request, tmp_path_factory):
    """The new customers, as a table on each backend."""
    if request.param == "postgres":
        with postgres_server() as (address, _):
            backend = ibis.postgres.connect(**address)
            backend.create_table("new", new_customers())
            backend.raw_sql("UPDATE new SET gappy = 'NaN' WHERE gappy IS NULL").close()
            yield backend.table("new")
            backend.disconnect()
    elif request.param == "spark":
        session = request.getfixturevalue("spark_on")(LOCAL)
        folder = parquet_files(new_customers(), tmp_path_factory.mktemp("new"))
        session.read.parquet(str(folder)).createOrReplaceTempView("new_customers")
        zone = session.conf.get("spark.sql.session.timeZone")
        yield ibis.pyspark.connect(session).table("new_customers")
        session.conf.set("spark.sql.session.timeZone", zone)
    else:
        # SQLite has doubles only, and would widen a float's 0.1 to 0.10000000149.
        rows = new_customers()
        sizes = rows["size"].cast(pa.string()).cast(pa.float64())
        rows = rows.set_column(rows.column_names.index("size"), "size", sizes)
        yield ibis.sqlite.connect().create_table("new", rows)


@pytest.mark.parametrize(
    "case",
    [case if case in QUICK_CASES else pytest.param(case, marks=pytest.mark.slow) for case in CASES],
)
def test_scores_equal_the_macros(new_rows, case):
    result, expected = result_and_macro_rows(case)
    assert expected.sfx_effect.notna().mean() > 0.8
    assert_scored_alike(scored_table(analyses_of(result), new_rows), expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["steps", "times"])
def test_rows_in_memory_are_scored_too(case):
    result, expected = result_and_macro_rows(case)
    assert_scored_alike(scored_table(analyses_of(result), ibis.memtable(new_customers())), expected)


@pytest.mark.slow
@pytest.mark.parametrize("archive", ["85c773e", "eccc047"])
def test_a_run_of_an_earlier_release_scores_without_shrunk_effects(archive, tmp_path):
    unpack(archive, tmp_path)
    rows = pd.DataFrame({"id": [1, 2], "d": 1, "age": [25, 60], "region": ["north", "nowhere"]})
    with duckdb.connect(tmp_path / "runs.duckdb", read_only=True) as con:
        con.register("new", rows)
        expected = con.sql("SELECT *, NULL::DOUBLE AS sfx_shrunk_effect FROM sfx.score_offer(new)")
        expected = expected.df()
    loaded = sfx.load(tmp_path / "runs.duckdb", "offer")
    table = ibis.sqlite.connect().create_table("new", rows)
    assert_scored_alike(scored_table(analyses_of(loaded), table), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dialect",
    ["PostgreSQL", "snowflake", "bigquery", pytest.param("spark", marks=pytest.mark.spark)],
)
def test_the_sql_is_written_without_a_connection(dialect):
    result, _ = result_and_macro_rows("logit")
    table = ibis.table({"X": "float64", "g": "string"}, name="leads")
    assert "leads" in scoring_sql(analyses_of(result), table, dialect)


def test_what_cannot_be_scored_is_named():
    table = ibis.sqlite.connect().create_table("new", new_customers())

    def score(rows=table, **options):
        result = sfx.spe("y ~ d * x", customers(), var="d", draws=2, **options)
        return scored_table(analyses_of(result), rows)

    with pytest.raises(DataError, match="needs the column 'x'"):
        score(table.drop("x"))
    with pytest.raises(DataError, match=r"on sqlite: it needs MD5.*column of both tables"):
        score(subgroup="md5(g) < 'a'")
    with pytest.raises(DataError, match="zone Asia/Tokyo"):
        score(subgroup="hour(instant AT TIME ZONE 'Asia/Tokyo') < 12")
    with pytest.raises(DataError, match="window function"):
        score(subgroup="x > avg(x) OVER ()")
    with pytest.raises(DataError, match=r"ibis\.memtable"):
        score("new.csv")
    with pytest.raises(OptionError, match="'postgres'"):
        scoring_sql([], table, "postgre")
