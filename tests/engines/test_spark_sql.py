"""SQL in DuckDB's dialect has DuckDB's values on Spark, whatever the session's settings."""

import datetime
import decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sfx_duck as sfx
from sfx_duck.columns import Column, joint_identifier
from sfx_duck.engine.sources import open_source
from sfx_duck.engine.workers import Workers
from sfx_duck.sqltext import double, literal, quote, script
from tests.engines.servers import session_settings

pytestmark = pytest.mark.spark

TEXTS = ["plain", "it's", "a\\b", "${x}", "Ås\n", "", "a\0b", None]
ROWS = pa.table(
    {
        "i": pa.array(range(8), pa.int32()),
        "big": [0, -1, 7, 2**40 + 3, -(2**62), 2**63 - 1, 1, None],
        "x": [0.0, -2.5, 3.5, 12345678.5, 1.5e-5, 0.00025, float("nan"), None],
        "far": [1e7, 1e15, 1e16, -1.25e300, 1e-4, float("inf"), -float("inf"), 1e-7],
        "single": pa.array([0.5, 1, 2, 3, 4.25, 5, 6, None], pa.float32()),
        "money": pa.array([decimal.Decimal(k) / 2 for k in range(-3, 5)], pa.decimal128(9, 2)),
        "flag": [True, False, None, True] * 2,
        "a.b `c`": TEXTS,
        "day": [datetime.date(1960 + 9 * k, 1 + k, 3 + k) for k in range(7)] + [None],
        "moment": [datetime.datetime(2021, 3, 14, k, 30, 0, 250_000 * (k % 2)) for k in range(8)],
        "nested": [{"a": k, "b": [1.0]} for k in range(8)],
    }
)
TEXT = quote("a.b `c`")
EXPRESSIONS = [
    "xor(big, big >> 15) & 4294967295",
    "i | 2 & 1",
    "isnan(x)",
    "isinf(far)",
    "isfinite(x)",
    "nullif(greatest(x, 0e0), 0e0)",
    "least(x, single)",
    "ln(nullif(greatest(x, 0e0), 0e0))",
    "log(i + 1) + log2(i + 1) + log10(i + 1)",
    "power(x, 5e-1)",
    "exp(x)",
    "CAST(sign(money) AS DOUBLE)",
    "x / i",
    "i / 2 + money / 3",
    "(-7) // i",
    "(-7) % i",
    "5 + i % 3 * 2 - 7 // 2 * i",
    "CAST(money AS INTEGER)",
    "TRY_CAST(x AS INTEGER)",
    "CAST(flag AS TINYINT) + CAST((x > 0) AS DOUBLE)",
    f"TRY_CAST({TEXT} AS DOUBLE)",
    *(f"CAST({name} AS VARCHAR)" for name in ("x", "far", "single", "money", "flag", "moment")),
    *(f"{TEXT} = {literal(text)}" for text in TEXTS),
    *(double(value) for value in (1, -0.1, 1e-300, 1.7e308, float("-inf"))),
    f"{TEXT} LIKE '%\\b'",
    f"{TEXT} NOT ILIKE 'P%'",
    f"{TEXT} SIMILAR TO 'p|it.s'",
    f"regexp_matches({TEXT}, '^\\w+$')",
    f"regexp_replace({TEXT}, '[ab]', '-', 'g')",
    f"concat({TEXT}, 'x') || strlen({TEXT})",
    "dayofweek(day) * 100 + isodow(day) * 10 + extract(dow FROM day)",
    "date_diff('year', day, DATE '2020-01-01') + date_diff('day', day, moment)",
    "day > '1980-01-01'",
    "nested.a",
    "rank() OVER (ORDER BY single)",
    "quantile_cont(single * 1e0, 3e-1) OVER ()",
    "stddev_samp(single * 1e0) OVER ()",
]
SETTINGS = {
    "ansi": {"spark.sql.ansi.enabled": "true", "spark.sql.ansi.doubleQuotedIdentifiers": "true"},
    "legacy": {
        "spark.sql.ansi.enabled": "false",
        "spark.sql.caseSensitive": "true",
        "spark.sql.parser.escapedStringLiterals": "true",
        "spark.sql.session.timeZone": "America/New_York",
    },
}


@pytest.fixture
def on_spark(spark, tmp_path):
    pq.write_table(ROWS, tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
    return open_source(frame, Workers(1, False), None)


@pytest.fixture
def on_duckdb():
    return open_source(ROWS, Workers(1, False), None)


def expressions_that_we_write(types):
    """All the SQL that the package writes for columns of these types."""
    columns = [Column(name, quote(name), types[name]) for name in types if name != "nested"]
    expressions = []
    for column in columns:
        expressions += [column.missing, column.key, column.identifier]
        if column.type != "VARCHAR":
            expressions.append(column.number)
    expressions.append(joint_identifier(columns[:3]))
    expressions.append(Column("", TEXT, "VARCHAR").code(TEXTS[:-1]))
    return expressions


def up_to_rounding(column):
    """An Arrow column as a list that equals any whose floats differ only by rounding."""
    values = column.to_pylist()
    if not pa.types.is_floating(column.type):
        return values
    return [
        pytest.approx(value, rel=1e-14, abs=0, nan_ok=True) if value else value for value in values
    ]


def test_types_have_duckdbs_names(on_spark, on_duckdb):
    actual = dict(on_spark.source.types)
    expected = dict(on_duckdb.source.types)
    assert actual.pop("nested").replace('"', "") == expected.pop("nested")
    assert actual == expected


@pytest.mark.parametrize("mode", SETTINGS)
def test_expressions_have_duckdbs_values(spark, on_spark, on_duckdb, mode):
    expressions = EXPRESSIONS + expressions_that_we_write(on_duckdb.source.types)
    select_list = ", ".join(f"{sql} AS e{index}" for index, sql in enumerate(expressions))

    def evaluate(engine):
        sql = f"SELECT {select_list} FROM ({engine.source.sql}) AS source ORDER BY i"
        return engine.fetch(sql).columns

    with session_settings(spark, SETTINGS[mode]):
        spark_columns = evaluate(on_spark)
    differing = {}
    for sql, actual, expected in zip(expressions, spark_columns, evaluate(on_duckdb), strict=True):
        if actual.to_pylist() != up_to_rounding(expected):
            differing[sql] = (actual.to_pylist(), expected.to_pylist())
    assert not differing


@pytest.mark.parametrize("mode", SETTINGS)
def test_the_row_hash_and_joins_have_duckdbs_values(spark, on_spark, on_duckdb, mode):
    def query(engine):
        hashed = script("row_hash").format(rows=engine.source.sql, key="big", salt=2**32 - 1)
        return engine.fetch(
            f"SELECT i, sfx_hash, plan.code FROM ({hashed}) AS h "
            f"JOIN (VALUES (1, (-5)), (3, {2**60}), (4, 0), (5, 1)) AS plan(i, code) USING (i) "
            "ORDER BY i"
        ).to_pylist()

    with session_settings(spark, SETTINGS[mode]):
        assert query(on_spark) == query(on_duckdb)


def test_what_spark_would_compute_otherwise_is_refused(on_spark):
    with pytest.raises(sfx.DataError, match=r"needs the option 'g'.*Add it as a column"):
        on_spark.fetch("SELECT regexp_replace('aa', 'a', 'b') AS replaced")
